"""Least-squares multipliers, for float32.

The usual estimates λ + w·c multiply the rounding of c by the penalty's weights. These do not.
"""

import jax.numpy as jnp
from jax import Array

from ttcg_jax._core.control import where, while_loop
from ttcg_jax._core.curvature.linear import Conjugate, System
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State
from ttcg_jax._core.vector import Vector, flat
from ttcg_jax._solve.constraints.merit import parts_of
from ttcg_jax._solve.constraints.penalty import Penalty
from ttcg_jax._solve.constraints.scales import Scales
from ttcg_jax._solve.constraints.stack import Stack

# The iterations of conjugate gradients. Most of the noise is along the Jacobian's strong modes.
_MOST_ITERATIONS = 30
# They end sooner once the squared residual has fallen to this share.
_SHARE_LEFT = 1e-4


def refitted(solver: Solver, stack: Stack, penalty: Penalty, scales: Scales, state: State) -> Array:
    """The multipliers of the active rows at which the Lagrangian's scaled gradient is least."""
    (x, gradient, _), values, geometry = state.descent.best, parts_of(state).values, solver.geometry
    face, is_active = geometry.face(x, gradient), penalty.residuals(values)[1]

    def rows_at(x: Vector, mix: Array) -> tuple[Vector, Array]:
        term = stack.term.given(Penalty.linear(mix))
        _, pull, (_, values) = term.evaluate(solver.layout, x, geometry.manifold)
        return pull, values

    def change_of_rows(pull: Vector) -> Vector:
        """J·D²·pull, by a difference, and each row over its size."""
        move = face(pull * scales.units / scales.energy)
        length = abs(move).max()
        step = stack.eps ** (1 / 3) / where(length > 0, length, 1)
        change = rows_at(geometry.moved(x, move * step * scales.units), values * 0)[1] - values
        return Vector((jnp.where(is_active, change / step / scales.sizes, 0),))

    def as_multipliers(v: Vector) -> Array:
        return flat(v) * (scales.energy / scales.sizes)

    def goes_on(now: Conjugate, count: Array) -> Array:
        is_short = (now.tally.norm > _SHARE_LEFT * first.tally.norm) & ~now.tally.is_down
        return is_short & (count < _MOST_ITERATIONS)

    def step(now: Conjugate, count: Array) -> tuple[Conjugate, Array]:
        return now.stepped(system, change_of_rows(rows_at(x, as_multipliers(now.d))[0])), count + 1

    system = System(Vector((jnp.ones_like(values),)), 0, lambda r: r)
    first = Conjugate.begun(system, -change_of_rows(gradient))
    end, _ = while_loop(goes_on, step, first, jnp.int32(0))
    change = as_multipliers(end.solution)
    return penalty.estimates(values) + jnp.where(jnp.isfinite(change), change, 0)
