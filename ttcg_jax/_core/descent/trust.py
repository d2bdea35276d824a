"""How long a step may be."""

import jax.numpy as jnp
import numpy as np

from ttcg_jax._core.control import where
from ttcg_jax._core.descent.state import Context, Descent
from ttcg_jax._core.descent.stopping import is_coarse, on_a_tail
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector

# Where f is nearly flat, one search could leap over every basin. So a step that promises less than
# this share of |f| moves no variable by more than that share of its reach.
_FLAT, _SHARE_OF_REACH = 0.01, 0.9
# Far out on a tail, noise in the slopes can ask for a leap to where f has lost all its digits. So a
# step that promises no more than a tail may leave keeps to this share.
_SHARE_ON_A_TAIL = 0.05


def reach(solver: Solver, context: Context, x: Vector) -> Vector:
    """A long move of each variable."""
    return abs(x).map(jnp.maximum, solver.x_scale or 1).map(jnp.maximum, context.span or 0)


def is_limited(solver: Solver) -> bool:
    return solver.measures_start or solver.geometry.manifold is not None


def limited(solver: Solver, context: Context, descent: Descent) -> Descent:
    """With its direction's pace and longest step measured, and its next trial within that."""
    now = descent.scalars
    if not is_limited(solver):
        return descent
    if (manifold := solver.geometry.manifold) is not None:
        # No part turns by more than 45°, beyond which a retraction flattens the line.
        pace = manifold.pace(descent.d)
        longest = 1 / pace
    else:
        pace = (abs(descent.d) / reach(solver, context, descent.x)).max()
        longest, size = _SHARE_OF_REACH / pace, jnp.abs(now.origin.value) * context.unit
        fall = -descent.g.dot(descent.d)
        longest = where(fall * longest < _FLAT * size, longest, np.inf)
        if not is_coarse(solver):
            short, left = _SHARE_ON_A_TAIL / pace, on_a_tail(solver, context, now.origin.value)
            # A descent with no budget is one step out of a trap, which may have to be long.
            is_far_out = (fall * short < left * context.unit) & (context.budget > 0)
            longest = where(is_far_out, short, longest)
    bracket = now.bracket._replace(step=jnp.fmin(now.bracket.step, longest))
    return descent.with_scalars(pace=pace, longest=longest, bracket=bracket)
