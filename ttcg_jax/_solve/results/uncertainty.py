"""From a Hessian to its inverse and to standard errors, or to the reason why there are none."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax import _checks

# An eigenvalue below this many roundings of the largest is taken for zero.
_ROUNDINGS = 8
# The Hessian, its eigenvectors, their workspace and the inverse.
_MATRICES_AT_ONCE = 5


class Flaw(enum.IntEnum):
    """Why a Hessian has no inverse."""

    NONE = 0
    NOT_FINITE = 1
    NOT_POSITIVE = 2
    SINGULAR = 3

    @property
    def message(self) -> str:
        """What to add to a result's message."""
        return f" hess_inv and stderr are NaN: the Hessian at x {_WHY[self]}" if self else ""


_WHY = {
    Flaw.NOT_FINITE: "is not finite. Check that fun has second derivatives there.",
    Flaw.NOT_POSITIVE: (
        "is not positive definite, so x is no strict minimum. Solve further, or start elsewhere."
    ),
    Flaw.SINGULAR: (
        "is singular to this precision, so some combination of the variables is not determined. "
        "Remove a redundant one, add a penalty, or use float64."
    ),
}


class Uncertainty(NamedTuple):
    hess_inv: Array
    stderr: Array
    flaw: Array


def invert(
    hessian: Array,
    free: Array,
    eps: float,
    curvature_nearby: Callable[[Array, Array], Array] | None = None,
) -> Uncertainty:
    """Invert the part of a Hessian that belongs to the `free` variables. The rest is NaN.

    Args:
        hessian: As it was computed. Its asymmetry is taken as a measure of its errors.
        free: A mask of the variables.
        eps: The relative error of its entries.
        curvature_nearby: `(inverse, v) -> vᵀHv` one Newton step on. On the floor of a curved valley
            the least eigenvalue is only the solve's own error, which that step removes.
    """
    both = free[:, None] & free[None, :]
    hessian = jnp.where(both, hessian, jnp.eye(free.size, dtype=hessian.dtype))
    is_finite = jnp.all(jnp.isfinite(hessian))

    # With a diagonal of ones, neither the verdict nor the accuracy depends on the variables' units.
    diagonal = jnp.abs(jnp.diagonal(hessian))
    unit = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    scaled = jnp.where(is_finite, hessian * unit[:, None] * unit[None, :], 0)
    values, vectors = jnp.linalg.eigh(scaled)
    asymmetry = jnp.max(jnp.sum(jnp.abs(scaled - scaled.T), axis=0))
    noise = jnp.maximum(_ROUNDINGS * eps * jnp.max(jnp.abs(values)), asymmetry)

    least = values[0]
    weighted = vectors / jnp.where(jnp.abs(values) > noise, values, 1)[None, :]
    inverse = jnp.matmul(weighted, vectors.T, precision="highest")
    stderr = unit * jnp.sqrt(jnp.abs(jnp.diagonal(inverse)))
    inverse = inverse * unit[:, None] * unit[None, :]
    inverse = jnp.where(both, (inverse + inverse.T) / 2, 0)

    is_singular = jnp.abs(least) <= noise
    if curvature_nearby is not None:
        weakest = jnp.where(free, unit * vectors[:, 0], 0)
        change = jnp.abs(curvature_nearby(inverse, weakest) - least)
        # A held variable's own eigenvalue is 1, and says nothing.
        is_free = jnp.sum(jnp.where(free, vectors[:, 0] ** 2, 0)) > 1 - eps**0.5
        is_singular |= is_free & (change > jnp.abs(least) / 2)
    flaw = jnp.select(
        [~is_finite, is_singular, least < 0],
        [jnp.int32(Flaw.NOT_FINITE), jnp.int32(Flaw.SINGULAR), jnp.int32(Flaw.NOT_POSITIVE)],
        jnp.int32(Flaw.NONE),
    )
    is_sound = flaw == jnp.int32(Flaw.NONE)
    return Uncertainty(
        jnp.where(is_sound & both, inverse, jnp.nan),
        jnp.where(is_sound & free, stderr, jnp.nan),
        flaw,
    )


def check_fits(size: Any, dtype: Any, count: Any = 1) -> None:
    """Refuse `count` Hessians of `size` unknowns, if the device cannot hold them."""
    needed = _MATRICES_AT_ONCE * count * size * size * np.dtype(dtype).itemsize
    if isinstance(needed, int) and needed > (available := _checks.device_memory()):
        matrices = "a matrix" if count == 1 else f"{count} matrices"
        raise ValueError(
            f"hess_inv=True needs {needed / 1e9:.3g} GB to invert {matrices} of {size} × {size}, "
            f"and the device has {available / 1e9:.3g} GB. Leave it out. For the error of one "
            "variable, solve H·v = eᵢ with jax.scipy.sparse.linalg.cg and Hessian-vector products."
        )
