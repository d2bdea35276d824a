"""Hock and Schittkowski's constrained problems with a published value, as sif2jax ports them."""

import functools
import importlib
import re
import sys
import types
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.problems.constrained import Constrained
from benchmarks.problems.cutest import sif2jax_root

_PACKAGE = "sif2jax.cutest._constrained_minimisation"
# Its port unrolls a loop into 8200 operations. Our solve of it did not compile in ten minutes.
LEFT_OUT = ("HS105",)


def _problems() -> list[Any]:
    """Import their modules alone, since the package's own code builds every other problem too."""
    folder = sif2jax_root() / "cutest" / _PACKAGE.rpartition(".")[2]
    sys.modules.setdefault(_PACKAGE, types.ModuleType(_PACKAGE)).__path__ = [str(folder)]
    # Its other files hold ports that it has withdrawn.
    ports = re.findall(r"(?m)^from \.(hs\w+) import", (folder / "__init__.py").read_text("utf-8"))
    modules = {name: importlib.import_module(f"{_PACKAGE}.{name}") for name in ports}
    return [getattr(module, name.upper())() for name, module in modules.items()]


def _as_constrained(problem: Any) -> Constrained:
    def part(index: int) -> Any:
        return lambda x: ravel_pytree(problem.constraint(x)[index])[0].astype(x.dtype)

    x0 = np.asarray(problem.y0, float)
    given = zip(problem.constraint(jnp.asarray(x0)), (0.0, np.inf), strict=True)
    return Constrained(
        lambda x: problem.objective(x, problem.args),
        x0,
        tuple(np.asarray(side, float) for side in problem.bounds or (-np.inf, np.inf)),
        [(part(i), 0.0, upper) for i, (rows, upper) in enumerate(given) if rows is not None],
        float(problem.expected_objective_value),
    )


@functools.cache
def cases() -> dict[str, Constrained]:
    known = (problem for problem in _problems() if problem.expected_objective_value is not None)
    return {
        problem.name: _as_constrained(problem) for problem in known if problem.name not in LEFT_OUT
    }
