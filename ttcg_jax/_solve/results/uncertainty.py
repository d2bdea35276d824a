"""From a Hessian to its inverse and to standard errors, or to the reason why there are none."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax import _checks
from ttcg_jax._core.control import first_of
from ttcg_jax._core.vector import times

# An eigenvalue below this many roundings of the largest is taken for zero.
_ROUNDINGS = 8
# The Hessian, its eigenvectors, their workspace and the inverse.
_MATRICES_AT_ONCE = 5
# Of a curvature, over Newton's step. On an exponential tail it is 0.63.
_MOST_CHANGE = 0.5
# What has more than this share of its variance from directions that are left open is undetermined.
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


class Uncertainty(NamedTuple):
    hess_inv: Array
    stderr: Any
    undetermined: Any
    flaw: Array


def invert(
    hessian: Array,
    free: Array,
    eps: float,
    change_nearby: Callable[[Array], Array] | None = None,
    tangent: Callable[[Array], Array] | None = None,
) -> Uncertainty:
    """Invert the part of a Hessian that belongs to the `free` variables that it determines.

    Args:
        hessian: As it was computed. Its asymmetry is taken as a measure of its errors.
        free: A mask of the variables.
        eps: The relative error of its entries.
        change_nearby: From the inverse, the Hessian's change over Newton's step. That is large only
            where the curvature is the solve's own error: on the floor of a curved valley, or on the
            way to infinity.
        tangent: Projects each column of a matrix onto a manifold's tangent space.
    """
    both, identity = free[:, None] & free[None, :], jnp.eye(free.size, dtype=hessian.dtype)
    hessian = jnp.where(both, hessian, identity)
    is_finite = jnp.all(jnp.isfinite(hessian))

    # With a diagonal of ones, neither the verdict nor the accuracy depends on the variables' units.
    diagonal = jnp.abs(jnp.diagonal(hessian))
    unit = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    scaled = jnp.where(is_finite, hessian * unit[:, None] * unit[None, :], 0)
    values, vectors = jnp.linalg.eigh(scaled)
    asymmetry = jnp.max(jnp.sum(jnp.abs(scaled - scaled.T), axis=0))
    noise = jnp.maximum(_ROUNDINGS * eps * jnp.maximum(jnp.max(jnp.abs(values)), 1), asymmetry)

    # Each column is a move of one standard deviation, independent of the others.
    is_open, signs = jnp.abs(values) <= noise, jnp.sign(values)
    axes = vectors * jax.lax.rsqrt(jnp.maximum(jnp.abs(values), noise))[None, :]
    axes = jnp.where(free[:, None], unit[:, None] * axes, 0)
    if change_nearby is not None:
        known = jnp.where(is_open[None, :], 0, axes)
        change = jnp.where(both, change_nearby(times(known * signs[None, :], known.T)), 0)
        change = times(known.T, times(jnp.where(jnp.isfinite(change), change, 0), known))
        shares, turn = jnp.linalg.eigh(change + jnp.where(is_open[None, :], identity, 0))
        axes, signs = times(axes, turn), jnp.sum(signs[:, None] * turn * turn, axis=0)
        is_open = jnp.abs(shares) > _MOST_CHANGE

    axes = axes if tangent is None else tangent(axes)
    known = jnp.where(is_open[None, :], 0, axes)
    variance, unknown = (jnp.sum((a / unit[:, None]) ** 2, axis=1) for a in (known, axes - known))
    is_concave = jnp.any(~is_open & (signs < 0))
    undetermined = is_finite & ~is_concave & free & (unknown > OPEN_SHARE * variance)
    flaw = first_of(
        (~is_finite, Flaw.NOT_FINITE),
        (is_concave, Flaw.NOT_POSITIVE),
        (undetermined.any(), Flaw.SINGULAR),
        otherwise=int(Flaw.NONE),
    )
    is_sound = is_finite & ~is_concave & free & ~undetermined
    inverse = times(known, known.T)
    return Uncertainty(
        masked((inverse + inverse.T) / 2, is_sound),
        jnp.where(is_sound, unit * jnp.sqrt(variance), jnp.nan),
        undetermined,
        flaw,
    )


def masked(covariance: Array, is_sound: Array) -> Array:
    return jnp.where(is_sound[:, None] & is_sound[None, :], covariance, jnp.nan)


def check_fits(size: Any, dtype: Any, count: Any = 1) -> None:
    """Refuse `count` Hessians of `size` unknowns, if the device cannot hold them."""
    _checks.check_fits(
        "hess_inv=True",
        _MATRICES_AT_ONCE * count * size * size * np.dtype(dtype).itemsize,
        "Leave it out. For the errors of a few numbers, give errors_of, such as lambda x: x[:5].",
        f" to invert {'a matrix' if count == 1 else f'{count} matrices'} of {size} × {size}",
    )
