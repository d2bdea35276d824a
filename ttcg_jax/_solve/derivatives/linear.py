"""A linear solve that says when it fails, as `jax.scipy.sparse.linalg.cg` does not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ttcg_jax._core import manual_axes
from ttcg_jax._core.control import select
from ttcg_jax._core.curvature.linear import Conjugate, LinearMap, System
from ttcg_jax._core.vector import Vector

# However large the system, the solve gives up after this many iterations, so that it cannot hang.
_MOST_ITERATIONS = 50_000
# Residuals and curvatures below this many roundings of their scale are taken for zero.
_ROUNDINGS = 8
# x is a minimum only to within the solve's tolerance, so a system with a symmetry is consistent
# only to within about this share of its right side.
_INCONSISTENT = 1e-4


class _Search(NamedTuple):
    iteration: Conjugate
    best: Vector
    least_norm: Array
    most_curvature: Array
    is_broken: Array
    number: Array


def solve_or_nan(
    multiply: LinearMap, system: System, b: Vector, *, eps: float, size: int
) -> Vector:
    """A solution of Hx = b for a positive semi-definite H, or NaN if none is found.

    The iteration ends at curvature that is negative or lost in rounding. By then it has solved a
    singular system that is consistent, and that solution is kept.
    """
    begun, most_iterations = Conjugate.begun(system, b), min(1000 + 10 * size, _MOST_ITERATIONS)
    scale, first_norm = begun.tally.size, begun.tally.norm

    def goes_on(now: _Search) -> Array:
        is_unsolved = now.least_norm > (_ROUNDINGS * eps) ** 2 * first_norm
        return is_unsolved & ~now.is_broken & (now.number < most_iterations)

    def iterate(now: _Search) -> _Search:
        iteration = now.iteration.stepped(system, multiply(now.iteration.d))
        norm, curvature = iteration.tally.norm, iteration.tally.curvature
        is_sound = curvature > _ROUNDINGS * eps * now.most_curvature
        is_sound &= now.iteration.tally.residual > 0
        best = select(is_sound & (norm < now.least_norm), (iteration.p, norm), now[1:3])
        most = jnp.maximum(curvature, now.most_curvature)
        return _Search(iteration, *best, most, ~is_sound, now.number + 1)

    zero = jnp.zeros_like(scale)
    start = _Search(begun, b.zeros(), first_norm, zero, zero != 0, jnp.int32(0))
    end = lax.while_loop(goes_on, iterate, manual_axes.alike(start))
    # The recurrence's residual drifts from the true one, which rounding holds higher.
    true_residual = (abs(begun.r - multiply(end.best)) * system.weights.map(jnp.sqrt)).max()
    slack = jnp.where(end.is_broken, _INCONSISTENT, zero)
    is_solved = end.least_norm <= jnp.maximum(eps, slack * slack) * first_norm
    is_solved &= true_residual <= jnp.maximum(eps ** (1 / 3), slack)
    x = (scale * end.best).map(lambda block: jnp.where(is_solved, block, jnp.nan))
    return select(scale == 0, b.zeros(), x)
