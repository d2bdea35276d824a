"""The search for negative curvature on bounds whose multipliers are zero.

A variable on such a bound may move one way only, so the feasible directions form a cone, and an
indefinite Hessian need not curve down along any of them. To decide that is NP-hard. The search
minimizes dᵀHd over the cone by projected gradient steps of Barzilai and Borwein's length. It either
reaches negative curvature, or shrinks d towards zero.
"""

from typing import Any

from ttcg_jax._core.control import select, where
from ttcg_jax._core.curvature.interface import BasePoint
from ttcg_jax._core.curvature.linear import MISSED_PART, Conjugate
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.vector import Vector

# The search gives up after this many products, since d does not shrink along a flat direction.
_MOST_STEPS = 200


def is_on_a_bound(base: BasePoint) -> Vector:
    """The mask of the variables that lie on a bound, though the gradient does not hold them."""
    assert base.geometry.box is not None
    lower, upper = base.geometry.box
    return base.x.map(lambda x, a, b, free: ((x <= a) | (x >= b)) & free, lower, upper, base.free)


def room(base: BasePoint, weights: Vector, d: Vector) -> Vector:
    """Terms whose sum is positive if more of d is feasible than of −d."""
    forth, back = _feasible(base, d), _feasible(base, -d)
    return forth * (forth / weights) - back * (back / weights)


def begun(base: BasePoint, start: Vector) -> Conjugate:
    """The search keeps its last d in `p`, the product of that in `r`, and counts in `growth`."""
    return Conjugate.blank(start)._replace(d=_feasible(base, start))


def stepped(base: BasePoint, weights: Vector, now: Conjugate, product: Vector) -> Conjugate:
    """After H·d. A direction of negative curvature is kept."""
    tally, d, s = now.tally, now.d, now.d - now.p
    terms = {"energy": d * product, "length": d * (d / weights)}
    found = reduce_together(terms | {"sy": s * (product - now.r), "ss": s * (s / weights)})
    curvature = found["energy"] / found["length"]
    step = where(found["sy"] > 0, found["ss"] / found["sy"], 1)
    is_down = curvature < -base.shift
    following = select(is_down, d, _feasible(base, d - step * (weights * product)))
    tally = tally._replace(
        growth=tally.growth + 1, curvature=curvature, length=found["length"], is_down=is_down
    )
    return Conjugate(tally, d, product, following)


def has_given_up(now: Conjugate) -> Any:
    is_over = ~(now.tally.length > MISSED_PART**2) | (now.tally.growth > _MOST_STEPS)
    return is_over & ~now.tally.is_down


def _feasible(base: BasePoint, v: Vector) -> Vector:
    return base.geometry.feasible(base.x, v).only(base.free)
