"""CUTEst's unconstrained problems, as sif2jax ports them."""

import functools
import importlib
import importlib.metadata
import importlib.util
import os
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import cache
from benchmarks.protocol import Case

MAX_VARIABLES = 10_000
MAX_OPERATIONS = 1_000_000
MAX_PROGRAM_LINES = 2000
SELECTION_RULE = (
    f"Problems are left out if they have over {MAX_VARIABLES:,} variables, or if a gradient takes "
    f"over {MAX_OPERATIONS:,} operations by XLA's estimate or over {MAX_PROGRAM_LINES:,} lines of "
    "StableHLO."
)


def sif2jax_root() -> Path:
    """Its folder, made ready for importing a part: a second, where all of it takes minutes."""
    if "sif2jax" not in sys.modules:
        spec = importlib.util.find_spec("sif2jax")
        if spec is None or spec.origin is None:
            raise ImportError("CUTEst needs sif2jax: pip install -r benchmarks/requirements.txt")
        root = Path(spec.origin).parent
        # Empty stand-ins for the two parent packages, whose own code builds every problem.
        for name, folder in [("sif2jax", root), ("sif2jax.cutest", root / "cutest")]:
            sys.modules[name] = types.ModuleType(name)
            sys.modules[name].__path__ = [str(folder)]
    return Path(sys.modules["sif2jax"].__path__[0])


def _import_unconstrained() -> dict[str, Any]:
    sif2jax_root()
    module = importlib.import_module("sif2jax.cutest._unconstrained_minimisation")
    # Keyed by name, because sif2jax lists a few problems twice.
    return {problem.name: problem for problem in module.unconstrained_minimisation_problems}


def _objective(problem: Any) -> Callable[[jax.Array], jax.Array]:
    args = problem.args
    return lambda x: problem.objective(x, args)


def _is_affordable(problem: Any, x0: jax.Array) -> bool:
    if x0.size > MAX_VARIABLES:
        return False
    # For the CPU on any machine: every device gets the same problems, and not all give estimates.
    on_cpu = jax.device_put(x0, jax.devices("cpu")[0])
    lowered = jax.jit(jax.value_and_grad(_objective(problem))).lower(on_cpu)
    cost = lowered.cost_analysis()
    operations = cost.get("flops", 0) + cost.get("transcendentals", 0)
    return operations <= MAX_OPERATIONS and lowered.as_text().count("\n") <= MAX_PROGRAM_LINES


def _selected_starts(problems: dict[str, Any]) -> dict[str, np.ndarray]:
    """The starts of the problems that pass the rule, kept on disk since it lowers each one."""
    version = importlib.metadata.version("sif2jax")
    rule = f"{MAX_VARIABLES}-{MAX_OPERATIONS}-{MAX_PROGRAM_LINES}"
    path = cache.FOLDER / f"cutest-{version}-jax{jax.__version__}-{rule}.npz"
    if not path.exists():
        starts = {name: problem.y0 for name, problem in problems.items()}
        kept = {name: x0 for name, x0 in starts.items() if _is_affordable(problems[name], x0)}
        cache.FOLDER.mkdir(exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(unfinished, **kept)
        unfinished.replace(path)
    with np.load(path) as stored:
        return dict(stored)


@functools.cache
def cases() -> list[Case]:
    problems = _import_unconstrained()
    return [
        Case(name, _objective(problems[name]), jax.device_put(np.asarray(x0, jnp.float64)))
        for name, x0 in sorted(_selected_starts(problems).items())
    ]
