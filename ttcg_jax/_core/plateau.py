"""How the curvature has faded since the start: on the way to infinity, or onto a plateau."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ttcg_jax._core.curvature import BasePoint, Curvature
from ttcg_jax._core.descent.state import UNBEGUN
from ttcg_jax._core.descent.stopping import LONG_MOVE
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.state import State

# A curvature that is so many times less than at the start has faded. A variable that is so many
# times its first reach, and no longer felt, has run off.
_FAR = 1e3


class Fading(NamedTuple):
    """Where the start is not measured, none is known."""

    is_on_a_tail: Any = np.False_  # some variable still moves far, but not all have faded
    is_everywhere: Any = np.False_
    has_fled: Any = np.False_


def fading(state: State, base: BasePoint, found: Curvature) -> Fading:
    first, span = state.round_start.first_diagonal, state.context.span
    if first is None or span is None or found.own is None:
        return Fading()
    change = (found.own / base.unit / first).map(jnp.log)
    has_faded = change.map(jnp.less, -math.log(_FAR))
    # In a valley that is flat only since the solve began, all the variables run off together.
    has_changed = abs(change).only(change.map(jnp.isfinite)).max() > math.log(_FAR)
    is_in_a_new_valley = (found.least < base.error**0.5) & has_changed
    is_unfelt = found.own.map(lambda own: (own == 0) | is_in_a_new_valley)
    sizes = {
        "flight": (abs(base.x) / span).only(is_unfelt),
        "tail": (abs(found.newton) / base.reach).only(has_faded),
        "felt": (base.x.zeros() + 1).only(has_faded.map(jnp.logical_not)),
    }
    most, has_begun = reduce_together({}, sizes), state.descent.scalars.ending != UNBEGUN
    return Fading(
        is_on_a_tail=has_begun & (most["tail"] > LONG_MOVE) & (most["felt"] > 0),
        is_everywhere=has_begun & (most["felt"] == 0),
        has_fled=has_begun & (most["flight"] > _FAR),
    )
