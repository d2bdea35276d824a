"""How the curvature has faded since the start, which tells a plateau from a minimum."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ttcg_jax._core.curvature import BasePoint, Curvature
from ttcg_jax._core.descent.state import UNBEGUN
from ttcg_jax._core.descent.trust import SHARE_OF_REACH
from ttcg_jax._core.reduction import largest, reduce_together
from ttcg_jax._core.state import State
from ttcg_jax._core.vector import Vector

# A curvature has faded if it has fallen by this factor, and a variable has run off if it has grown
# by it. Between an ordinary start and its minimum, both change by far less.
_FAR = 1e3
# On a plateau the curvatures have faded on average, and each has fallen by at least this factor.
# Towards a minimum at infinity, some variables keep theirs.
_NOTICEABLY = 10


class Fading(NamedTuple):
    """A solve that does not measure its start has these defaults."""

    move: Any = 0.0  # Newton's longest move of a variable that has faded, as a share of its reach
    is_everywhere: Any = np.False_  # the curvature has faded in all the variables together
    felt: Any = 1.0  # the least share of a variable's stiffness that is f's own, and not damping
    has_run_off: Any = np.False_  # a variable has, and f no longer depends on it
    is_in_a_new_valley: Any = np.False_  # some direction has become flat since the start
    is_lost: Any = np.False_  # a variable has faded until its slope underflowed, and lost its sign
    way_back: Vector | None = None  # a step to where f may depend on those variables again


def fading(state: State, base: BasePoint, found: Curvature) -> Fading:
    first, span = state.round_start.first_diagonal, state.context.span
    if first is None or span is None or found.own is None:
        return Fading()
    change = (found.own / base.unit / first).map(jnp.log)
    has_faded = change.map(jnp.less, -math.log(_FAR))
    # In a valley that has become flat since the start, all the variables run off together.
    has_changed = largest(abs(change).only(change.map(jnp.isfinite))) > math.log(_FAR)
    is_in_a_new_valley = (found.least < base.error**0.5) & has_changed
    is_unfelt = found.own.map(lambda own: (own == 0) | is_in_a_new_valley)
    is_lost = has_faded.map(lambda has, slope: has & (slope == 0), base.gradient)
    way_back = (base.x * -SHARE_OF_REACH).only(is_lost).only(base.free)
    sizes = {
        "flight": (abs(base.x) / span).only(is_unfelt),
        "move": (abs(found.newton) / base.reach).only(has_faded),
        "kept": (base.x.zeros() + 1).only(change.map(lambda c: ~(c < -math.log(_NOTICEABLY)))),
        "damped": abs(found.own * found.weights - 1),
        "lost": abs(way_back),
    }
    most = reduce_together({"fading": change + math.log(_FAR)}, sizes)
    has_begun = state.descent.scalars.ending != UNBEGUN
    return Fading(
        move=most["move"],
        is_everywhere=has_begun & (most["kept"] == 0) & (most["fading"] < 0),
        felt=1 - most["damped"],
        has_run_off=has_begun & (most["flight"] > _FAR),
        is_in_a_new_valley=has_begun & is_in_a_new_valley,
        is_lost=has_begun & (most["lost"] > 0),
        way_back=way_back,
    )
