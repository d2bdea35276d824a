"""The terms that every solver is held to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

jax.config.update("jax_enable_x64", True)

GTOL = 1e-6
MAX_GRADIENTS = 5000
# A value without its gradient, in gradients: reverse mode costs about three forward passes.
VALUE_COST = 1 / 3


class Case(NamedTuple):
    """Minimise ``fun(x, *args)`` from the flat float64 vector ``x0``, until max|g| ≤ ``gtol``."""

    name: str
    fun: Callable[..., jax.Array]
    x0: jax.Array
    args: tuple[Any, ...] = ()
    gtol: float | None = GTOL  # None, for ttcg alone, leaves the test to the solver


def gradients_of(result: Any) -> jax.Array:
    """What a result of ttcg cost. A product with the Hessian counts as a gradient."""
    return result.nfev + result.nhev
