"""Steps that the gradient does not suggest. Each comes with a gradient for the search to assume."""

import jax.numpy as jnp
from jax import Array

from ttcg_jax._core.control import select, where
from ttcg_jax._core.curvature import cone
from ttcg_jax._core.curvature.interface import BasePoint, Curvature
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.vector import Vector

# The first trial from a saddle moves a variable by this share of its reach. A short step would gain
# less than the noise in f, which may be unknown.
_SHARE_OF_REACH = 0.1
# A concave variable aims to gain this many times the goal, so that the gain clearly counts.
_GOALS = 100


def escape(base: BasePoint, found: Curvature) -> tuple[Vector, Vector]:
    """The step along negative curvature: that of the concave variables, or else from a saddle."""
    target = _GOALS * base.goal

    def inward(step: Array, g: Array) -> Array:
        # Where f falls exponentially, each of Newton's steps multiplies the gain by e.
        return jnp.where(step * g < 0, step * jnp.maximum(1, jnp.log(target / -(step * g))), 0)

    concave, weakest = found.inward.map(inward, base.free_g), found.weakest
    sums = {"slope": base.free_g * weakest}
    if base.geometry.box is not None:
        sums["room"] = cone.room(base, found.weights, weakest)
    totals = reduce_together(sums, {"pace": abs(weakest) / base.reach, "concave": abs(concave)})
    goes_back, length = totals["slope"] > 0, _SHARE_OF_REACH / totals["pace"]
    if base.geometry.box is not None:
        goes_back = where(totals["room"] == 0, goes_back, totals["room"] < 0)
    down = base.geometry.mirrored(base.x, weakest * where(goes_back, -length, length))
    # A saddle has no slope, so the search is given that of the quadratic model, half way along.
    from_saddle = base.g + down / found.weights * (found.least / 2), down
    along_concave = base.g.only(concave.map(jnp.not_equal, 0)), concave
    return select(totals["concave"] > 0, along_concave, from_saddle)


def without_a_slope(base: BasePoint, step: Vector) -> tuple[Vector, Vector]:
    """A step that promises one rounding of f, so that the search accepts it unless f rises."""
    return step * (-base.eps * jnp.abs(base.value) / step.dot(step)), step
