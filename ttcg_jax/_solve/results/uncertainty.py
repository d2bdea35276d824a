"""Standard errors as a result holds them, and the reasons why one may be NaN."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# A quantity is undetermined if more than this share of its variance comes from directions whose
# curvature is unknown.
OPEN_SHARE = 0.05


class Flaw(enum.IntEnum):
    """Why an error is NaN."""

    NONE = 0
    NOT_FINITE = 1
    NOT_POSITIVE = 2
    SINGULAR = 3
    UNSOLVED = 4

    def message(self, names: str | None = None) -> str:
        """What to add to a result's message, if it strikes these `names`, or else all."""
        what = f"The errors of {names}" if names else "hess_inv and stderr"
        return f" {what} are NaN: {_WHY[self]}" if self else ""


_WHY = {
    Flaw.NOT_FINITE: "the Hessian at x is not finite. Check that second derivatives exist.",
    Flaw.NOT_POSITIVE: (
        "the Hessian at x is not positive definite, so x is no strict minimum. Solve further, or "
        "start elsewhere."
    ),
    Flaw.SINGULAR: (
        "the Hessian at x is singular to this precision, or the minimum lies at infinity, so they "
        "are not determined. Remove a redundant variable, add a penalty or a bound, or use float64."
    ),
    Flaw.UNSOLVED: "their linear solves did not converge. Give a preconditioner, or use float64.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Errors:
    """A function of the solution, with its errors if `fun` is a negative log-likelihood.

    Attributes:
        value: The function at `Result.x`.
        stderr: Its standard errors, laid out as `value` is. `Result.message` explains any NaN.
        covariance: A matrix, in the order of `ravel_pytree(value)`.
    """

    value: Any
    stderr: Any
    covariance: Array
    _flaws: Any  # laid out as `value` is


def masked(covariance: Array, is_sound: Array) -> Array:
    return jnp.where(is_sound[:, None] & is_sound[None, :], covariance, jnp.nan)
