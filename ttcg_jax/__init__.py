"""Three-term conjugate gradient optimizers for JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from ttcg_jax import _moved, line_searches, manifolds, methods, preconditioners, restarts
from ttcg_jax._batch import BatchResult, SweepResult, multistart, sweep, sweep_sizes
from ttcg_jax._core.status import Status
from ttcg_jax._numpyro import numpyro_optimizer
from ttcg_jax._scipy import scipy_method
from ttcg_jax._solve.arguments.preconditioner import Preconditioner
from ttcg_jax._solve.constraints.forms import Constraint
from ttcg_jax._solve.minimize import minimize
from ttcg_jax._solve.results.history import History
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.running.watch import Iterate

if TYPE_CHECKING:
    from ttcg_jax import problems
    from ttcg_jax._compare.compare import compare
    from ttcg_jax._compare.comparison import Comparison
    from ttcg_jax._optax import scale_by_ttcg, ttcg, upgrade_state

__version__ = "0.5.0"

_moved.keep_old_names()

__all__ = [
    "BatchResult",
    "Comparison",
    "Constraint",
    "History",
    "Iterate",
    "Preconditioner",
    "Result",
    "Status",
    "SweepResult",
    "compare",
    "line_searches",
    "manifolds",
    "methods",
    "minimize",
    "multistart",
    "numpyro_optimizer",
    "preconditioners",
    "problems",
    "restarts",
    "scale_by_ttcg",
    "scipy_method",
    "sweep",
    "sweep_sizes",
    "ttcg",
    "upgrade_state",
]

# Loaded on first use, so that a program that only solves pays for neither the problems nor optax.
_LOADED_ON_USE = {
    "Comparison": "_compare",
    "compare": "_compare",
    "scale_by_ttcg": "_optax",
    "ttcg": "_optax",
    "upgrade_state": "_optax",
}


def __getattr__(name: str) -> Any:
    if name == "problems":
        return importlib.import_module("ttcg_jax.problems")
    if name in _LOADED_ON_USE:
        return getattr(importlib.import_module(f"ttcg_jax.{_LOADED_ON_USE[name]}"), name)
    raise AttributeError(f"module 'ttcg_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
