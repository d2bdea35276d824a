"""A solution as a point to measure at, with the units and the held variables that it has there."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ttcg_jax._core import manual_axes
from ttcg_jax._core.control import any_member, while_loop
from ttcg_jax._core.curvature import BasePoint
from ttcg_jax._core.curvature.krylov import Krylov
from ttcg_jax._core.curvature.linear import LinearMap
from ttcg_jax._core.curvature.operator import Operator
from ttcg_jax._core.geometry import Box
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.running.problem import as_geometry, as_scale, as_setup


def base_point_at(layout: Layout, solution: Any, options: Any) -> BasePoint:
    """`solution` has the `x`, `fun` and `jac` of a result."""
    x, value = layout.pack(solution.x), jnp.asarray(solution.fun)
    return BasePoint(
        x=x,
        value=value.astype(layout.dtype),
        gradient=layout.pack(solution.jac, conjugate=True),
        unit=manual_axes.varying(jnp.ones((), layout.dtype), manual_axes.axes_of(x)),
        geometry=as_geometry(options, layout),
        weights=x.zeros() + 1,
        has_weights=False,
        reach=abs(x).map(jnp.maximum, as_scale(options, layout) or 1),
        is_start=False,
        goal=jnp.zeros((), layout.dtype),
        shift=0,
        futile_gain=0,
        precondition=None,
        blur=layout.blur,
        eps=max(layout.eps, float(jnp.finfo(value.dtype).eps)),
        is_exact=True,
    )


def preconditioner_at(layout: Layout, operator: Operator, options: Any) -> LinearMap | None:
    """The user's, if there is one."""
    if not callable(apply := options.preconditioner):
        return None
    setup = as_setup(options, layout)
    state = () if setup is None else (setup.build(operator),)
    return lambda v: layout.pack(apply(*state, layout.unpack(v)))


def weights_at(operator: Operator) -> Vector:
    """About 1/|Hᵢᵢ| for every variable, held or not, from a few random products."""
    base = operator.base._replace(geometry=operator.base.geometry._replace(box=None))

    def sample(found: Krylov) -> tuple[Krylov]:
        product = operator.multiply(found.probe(base))
        return (found.surveyed(base, base.face(product.only(product.map(jnp.isfinite)))),)

    (found,) = while_loop(lambda found: any_member(~found.has_units), sample, Krylov.new(base.x))
    return found.weights


def holding(operator: Operator, is_held: Vector) -> Operator:
    """The operator on the other variables: those that are held get equal bounds."""
    base = operator.base
    assert base.geometry.box is not None
    box = Box(*(is_held.map(jnp.where, base.x, side) for side in base.geometry.box))
    return operator._replace(base=base._replace(geometry=base.geometry._replace(box=box)))


def held(base: BasePoint, weights: Vector) -> tuple[Vector, Vector]:
    """The masks of the variables that the lower and the upper bound hold.

    A tolerance lets a variable stop just short of a bound. Its own Newton step then reaches it.
    """
    box = base.geometry.box
    assert box is not None

    def holds(gap: Array, push: Array, weight: Array) -> Array:
        return (push >= 0) & (gap < jnp.inf) & (gap <= jnp.fmax(push * weight, 0))

    fixed = box.has_room().map(jnp.logical_not)
    at_lower = (base.x - box.lower).map(holds, base.g, weights).map(jnp.logical_or, fixed)
    return at_lower, (box.upper - base.x).map(holds, -base.g, weights)
