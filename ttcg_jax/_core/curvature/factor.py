"""A dense metric, built from the operator: Z, with ZZᵀ the inverse of a positive definite model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.control import where
from ttcg_jax._core.curvature.operator import Operator
from ttcg_jax._core.vector import Vector, flat, shaped

# Levenberg and Marquardt's damping. Where the function is linear, as in a linear program, a step
# then moves no variable by more than about its reach over this number.
_DAMPING = 0.1
# The first multiple of the diagonal that is added to the matrix, in rounding units.
_FIRST_SHIFT = 4
# That multiple grows by this factor until the matrix is positive definite.
_SHIFT_GROWTH = 16


def dense_factor(operator: Operator, slope: Any = np.inf) -> tuple[Vector, Array]:
    """About 1/Hᵢᵢ, and Z.

    By Cholesky with an added multiple of the identity (Nocedal and Wright, Algorithm 3.3). `slope`
    is f's own change over a reach, which a penalty's must not pass for.
    """
    base, matrix = operator.base, operator.matrix()
    reach, is_own = flat(base.reach), jnp.eye(len(matrix), dtype=bool)
    # A second derivative that is not finite tells nothing.
    matrix = jnp.where(jnp.isfinite(matrix + matrix.T), matrix / 2 + matrix.T / 2, 0)
    damping = (
        _DAMPING
        * jnp.minimum((abs(base.free_g) * base.reach).max(), slope * base.unit)
        / reach
        / reach
    )
    stiffness = jnp.abs(jnp.diagonal(matrix)) + damping
    unit = jnp.where(stiffness > 0, lax.rsqrt(stiffness), reach)
    scaled = (matrix + jnp.where(is_own, damping[None], 0)) * unit[None] * unit[:, None]
    identity = is_own.astype(scaled.dtype)
    if base.free is not None:
        is_free = flat(base.free)
        scaled = jnp.where(is_free[None] & is_free[:, None], scaled, identity)

    def has_failed(attempt: tuple[Array, Array]) -> Array:
        return ~(attempt[1][-1, -1] > 0) & (attempt[0] < jnp.inf)

    def again(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = attempt[0]
        lower = lax.linalg.cholesky(scaled + shift * identity, symmetrize_input=False)
        return _SHIFT_GROWTH * shift, lower

    first = scaled[0, 0] * 0 + _FIRST_SHIFT * base.eps, scaled * 0
    _, lower = lax.while_loop(has_failed, again, first)
    inverse = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    factor = unit[:, None] * where(jnp.isfinite(jnp.sum(inverse)), inverse.T, identity)
    return shaped(unit * unit, base.x), factor
