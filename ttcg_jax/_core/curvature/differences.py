"""Where to take differences of the gradient, if JAX has no second derivative."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import select, where
from ttcg_jax._core.curvature.interface import BasePoint
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.vector import Vector, flat, shaped

# A difference suits the typical variable, unless one would move by so many times what suits it.
_MOST_EXCESS = 30
# It goes backwards if the bounds leave so many times the room there.
_MORE_ROOM = 1.5


def moves(base: BasePoint, order: int) -> Vector:
    """For each variable, the move at which a difference of that order is most accurate.

    Its errors, from rounding and from higher derivatives, are then alike. Both are measured against
    the span over which f would double, so the move suits a variable in any unit.
    """
    size, eps = jnp.abs(base.value), base.eps

    def move(x: Array, g: Array, weight: Array, reach: Array) -> Array:
        guess = jnp.fmin(jnp.where(x == 0, reach, x), jnp.abs(size / g))
        span = jnp.where(base.has_weights, jnp.sqrt(weight * size), guess)
        best = span * (eps * (1 + x / span)) ** (1 / (order + 1))
        # Where f vanishes or a tail is flat, the span says nothing.
        best = jnp.fmin(jnp.fmax(best, x * eps ** (2 / 3)), reach * eps ** (1 / 4))
        return jnp.where(best > 0, best, reach * eps ** (1 / 2))

    return abs(base.x).map(move, base.g, base.weights, base.reach)


def nearby(base: BasePoint, v: Vector, *, is_an_axis: bool) -> tuple[Vector, Array]:
    """A point within the bounds, and the h for which it is x + h·v."""
    shares = abs(v) / moves(base, order=1)
    found = reduce_together({"sum": shares, "count": shares.map(jnp.sign)}, {"most": shares})
    h = 1 / jnp.maximum(found["sum"] / found["count"], found["most"] / _MOST_EXCESS)
    h = where(h < np.inf, h, 1)
    point = base.geometry.moved(base.x, h * v)
    if base.geometry.box is not None:
        forth, back = point, base.geometry.moved(base.x, -h * v)
        goes_back = abs(back - base.x).sum() > _MORE_ROOM * abs(forth - base.x).sum()
        point, h = select(goes_back, (back, -h), (forth, h))
    # Along an axis, neither rounding nor a bound changes the direction.
    return point, (point - base.x).dot(v) if is_an_axis else h


def central_ends(base: BasePoint, hessian: Array | None) -> Array:
    """For each variable, its two values in a central difference, within the bounds.

    They are a guess; or, given the Hessian that the guess led to, they suit each variable's unit.
    """
    if hessian is not None:
        weights = shaped(1 / jnp.abs(jnp.diagonal(hessian)), base.x)
        base = base._replace(weights=weights, has_weights=True)
    move = moves(base, order=2)
    return jnp.stack([flat(base.geometry.within(end)) for end in (base.x - move, base.x + move)])


def central_column(gradients: Callable[[Any], Any], x: Any, ends: Any, axis: Any) -> Any:
    """A column of the Hessian. `gradients` takes a stack of points. The arrays may be NumPy's."""
    xp = x.__array_namespace__()
    low, high = gradients(
        xp.where((xp.arange(x.size, dtype=np.int32) == axis)[None], ends, x[None])
    )
    return (high - low) / (ends[1, axis] - ends[0, axis])
