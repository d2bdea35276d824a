"""The way down from a saddle, or from a flat trap, where the gradient shows next to nothing."""

import jax.numpy as jnp
from jax import Array

from ttcg_jax._core.control import select, where
from ttcg_jax._core.curvature.interface import BasePoint, Curvature
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.vector import Vector

# The first trial from a saddle; and from a trap, the gain to aim at, in goals.
_SHARE_OF_REACH, _GOALS = 0.1, 100


def escape(base: BasePoint, found: Curvature) -> tuple[Vector, Vector]:
    """A way down along negative curvature: the gradient to assume, and the step."""
    target = _GOALS * base.goal

    def inward(step: Array, g: Array) -> Array:
        # On an exponential tail, each of Newton's steps multiplies the gain by e.
        return jnp.where(step * g < 0, step * jnp.maximum(1, jnp.log(target / -(step * g))), 0)

    up_the_tails, weakest = found.inward.map(inward, base.free_g), found.weakest
    sizes = {"pace": abs(weakest) / base.reach, "inward": abs(up_the_tails)}
    totals = reduce_together({"slope": base.free_g * weakest}, sizes)
    # A short step would gain less than the noise in f, which may be unknown.
    length = _SHARE_OF_REACH / totals["pace"]
    down = base.geometry.mirrored(base.x, weakest * where(totals["slope"] > 0, -length, length))
    # A saddle has no slope, so the search is given that of the model, half way along.
    from_saddle = base.g + down / found.weights * (found.least / 2), down
    from_trap = base.g.only(up_the_tails.map(jnp.not_equal, 0)), up_the_tails
    return select(totals["inward"] > 0, from_trap, from_saddle)
