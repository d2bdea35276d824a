"""How long a step may be."""

import jax.numpy as jnp
import numpy as np

from ttcg_jax._core.control import where
from ttcg_jax._core.descent import infinity
from ttcg_jax._core.descent.state import Context, Descent
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector

# f is nearly flat along a step that promises less than this share of |f|. One search could then
# leap over every basin.
_FLAT = 0.01
# Such a step moves no variable by more than this share of its reach. It is less than 1, so that no
# variable lands on exactly zero.
SHARE_OF_REACH = 0.9


def reach(solver: Solver, context: Context, x: Vector) -> Vector:
    """For each variable, the size of a long move: |x|, its scale or its span, if that is more."""
    return abs(x).map(jnp.maximum, solver.x_scale or 1).map(jnp.maximum, context.span or 0)


def is_limited(solver: Solver) -> bool:
    return solver.measures_start or solver.geometry.manifold is not None


def limited(solver: Solver, context: Context, descent: Descent) -> Descent:
    """Find the longest step along the descent's direction, and keep its next trial within that."""
    now = descent.scalars
    if not is_limited(solver):
        return descent
    if (manifold := solver.geometry.manifold) is not None:
        # No part turns by more than 45°, beyond which a retraction flattens the line.
        pace = manifold.pace(descent.d)
        longest = 1 / pace
    else:
        shares = abs(descent.d) / reach(solver, context, descent.x)
        found = reduce_together({"slope": descent.g * descent.d}, {"pace": shares})
        pace, value, fall = found["pace"], now.origin.value, -found["slope"]
        longest = SHARE_OF_REACH / pace
        longest = where(fall * longest < _FLAT * jnp.abs(value) * context.unit, longest, np.inf)
        longest = jnp.minimum(longest, infinity.longest_step(solver, context, value, pace, fall))
    bracket = now.bracket._replace(step=jnp.fmin(now.bracket.step, longest))
    return descent.with_scalars(pace=pace, longest=longest, bracket=bracket)
