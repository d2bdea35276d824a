"""Linear conjugate gradients that say when they fail, as `jax.scipy.sparse.linalg.cg` does not."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ttcg_jax._core.control import select
from ttcg_jax._core.vector import Vector

Operator = Callable[[Vector], Vector]

_MOST_ITERATIONS = 50_000
# Residuals and curvatures below this many roundings of their scale are taken for zero.
_ROUNDINGS = 8


class _Iteration(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    product: Array  # rᵀM⁻¹r
    length_squared: Array  # pᵀMp
    most_curvature: Array
    best: Vector
    least_residual: Array
    broken: Array
    number: Array


def solve_or_nan(
    multiply: Operator, precondition: Operator, b: Vector, *, eps: float, size: int
) -> Vector:
    """A solution of Hx = b for a positive semi-definite H, or NaN if none is found.

    The iteration ends at curvature that is negative or lost in rounding. By then it has solved a
    singular system that is consistent, and that solution is kept.
    """
    scale = abs(b).max()
    b = b / jnp.where(scale > 0, scale, 1)
    most_iterations = min(1000 + 10 * size, _MOST_ITERATIONS)

    def goes_on(now: _Iteration) -> Array:
        return (
            (now.least_residual > _ROUNDINGS * eps) & ~now.broken & (now.number < most_iterations)
        )

    def iterate(now: _Iteration) -> _Iteration:
        preconditioned = precondition(now.residual)
        product = now.residual.dot(preconditioned)
        beta = product / now.product
        direction = preconditioned + beta * now.direction
        length_squared = product + beta * beta * now.length_squared
        # H meets a vector of size 1, so that its own scale has the whole range of the dtype.
        reach = abs(direction).max()
        unit_direction = direction / reach
        image = multiply(unit_direction)
        bend = unit_direction.dot(image)
        curvature = (bend * reach) * (reach / length_squared)
        broken = ~((curvature > _ROUNDINGS * eps * now.most_curvature) & (product > 0))
        step = (product / reach) / bend
        x, residual = now.x + step * unit_direction, now.residual - step * image
        norm = abs(residual).max()
        is_best = ~broken & (norm < now.least_residual)
        return _Iteration(
            x,
            residual,
            direction,
            product,
            length_squared,
            jnp.maximum(curvature, now.most_curvature),
            *select(is_best, (x, norm), (now.best, now.least_residual)),
            broken,
            now.number + 1,
        )

    zeros, zero = b.zeros(), jnp.zeros_like(scale)
    start = _Iteration(
        zeros, b, zeros, zero + 1, zero, zero, zeros, abs(b).max(), zero != 0, jnp.int32(0)
    )
    end = lax.while_loop(goes_on, iterate, start)
    # The recurrence's residual drifts from the true one, which rounding holds higher.
    true_residual = abs(b - multiply(end.best)).max()
    solved = (end.least_residual <= eps**0.5) & (true_residual <= eps ** (1 / 3))
    x = (scale * end.best).map(lambda block: jnp.where(solved, block, jnp.nan))
    return select(scale == 0, zeros, x)
