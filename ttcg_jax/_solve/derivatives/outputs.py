"""The errors of a function of the solution, by one linear solve for each output.

With a the output's gradient, its variance is aᵀH⁻¹a. Conjugate gradients approach that from below,
so they stop by the bound on the eigenvalues that a measurement proves.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ttcg_jax._core import manual_axes
from ttcg_jax._core.control import first_of, select, where
from ttcg_jax._core.curvature.krylov import Krylov
from ttcg_jax._core.curvature.linear import Conjugate
from ttcg_jax._core.curvature.operator import Operator
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.vector import Vector, flattened
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.derivatives.base_point import held, holding, preconditioner_at, weights_at
from ttcg_jax._solve.results.uncertainty import OPEN_SHARE, Errors, Flaw, masked

# A measurement or a linear solve gives up after this many products, so that it cannot hang.
_MOST_PRODUCTS = 50_000
# A variance may lack this many roundings of itself, which is about what a long solve can reach.
_ROUNDINGS_MISSING = 1000
# It may always lack this share, whose square root bounds the error of a correlation.
_LEAST_MISSING = 1e-7
# The scaled Hessian is first shifted by this many roundings, so that a symmetry is not negative.
_ROUNDINGS = 8
# The shift is at least this, or a proof in float64 would have to resolve mere rounding.
_LEAST_SHIFT = 1e-13
# It is raised to this many times a negative curvature, since the first that is met is seldom worst.
_SHIFT_GROWTH = 8
# Negative curvature beyond this is more than a curved valley explains, so there are no errors.
_MOST_SHIFT = 1e-3


def errors_of(
    function: Any, operator: Operator, options: Options, layout: Layout, is_near: Array
) -> Errors:
    operator, found = measured(operator, options, layout)
    oracle, base, _ = operator
    there = base.geometry.moved(base.x, found.iteration.solution)
    gradient = base.gradient if base.is_exact else oracle.evaluate(there)[1]
    nearby = Operator.at(oracle, base._replace(x=there, gradient=gradient))

    value = function(layout.unpack(base.x))
    places = jnp.arange(flattened(value, layout.dtype).size, dtype=jnp.int32)

    def row(place: Array) -> tuple[Array, Array]:
        is_own = places == place
        _, pull_back = jax.vjp(lambda x: flattened(function(layout.unpack(x)), x.dtype), base.x)
        # The transpose of the pullback needs no forward mode.
        seed = manual_axes.varying(is_own.astype(layout.dtype), manual_axes.axes_of(value))
        (slope,), push = jax.vjp(pull_back, seed)
        u, bias, flaw = _solved(operator, nearby, is_near, found, base.face(slope))
        return push((u,))[0] + jnp.where(is_own, bias, 0), flaw

    return as_errors(value, *lax.map(row, places))


def as_errors(value: Any, rows: Array, flaws: Array) -> Errors:
    """From the rows of the covariance of the flattened outputs, and the flaw of each."""
    _, as_value = ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(rows.dtype), value))
    covariance = masked((rows + rows.T) / 2, flaws == int(Flaw.NONE))
    stderr = as_value(jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 0)))
    codes = as_value(flaws.astype(rows.dtype))
    return Errors(
        value=value,
        stderr=jax.tree.map(lambda error, leaf: error.astype(leaf.dtype), stderr, value),
        covariance=covariance,
        _flaws=jax.tree.map(lambda code: code.astype(jnp.int32), codes),
    )


def measured(operator: Operator, options: Options, layout: Layout) -> tuple[Operator, Krylov]:
    """A complete measurement, and the operator on the free variables, with the shift it needed."""
    if operator.base.geometry.box is not None:
        at_lower, at_upper = held(operator.base, weights_at(operator))
        operator = holding(operator, at_lower.map(jnp.logical_or, at_upper))
    base = operator.base._replace(precondition=preconditioner_at(layout, operator, options))

    def goes_on(carry: tuple[Krylov, Array, Array]) -> Array:
        return (carry[0].wanted() > 0) & (carry[2] < _MOST_PRODUCTS)

    def step(carry: tuple[Krylov, Array, Array]) -> tuple[Krylov, Array, Array]:
        found, shift, count = carry
        here = base._replace(shift=shift, weights=found.weights, has_weights=found.has_units)
        found = found.taken(here, operator._replace(base=here).multiply(found.probe(here)), count)
        raised = -_SHIFT_GROWTH * found.iteration.tally.curvature
        is_again = (found.wanted() == 0) & found.iteration.tally.is_down
        is_again &= (raised > shift) & (raised < _MOST_SHIFT)
        return select(is_again, found.cleared(), found), where(is_again, raised, shift), count + 1

    first = jnp.asarray(max(_ROUNDINGS * base.eps, _LEAST_SHIFT), base.x.dtype)
    start = manual_axes.varying(
        (Krylov.new(base.x), first, jnp.int32(0)), manual_axes.axes_of(base.x)
    )
    found, shift, _ = lax.while_loop(goes_on, step, start)
    base = base._replace(shift=shift, weights=found.weights, has_weights=True)
    return operator._replace(base=base), found


def _solved(
    operator: Operator,
    nearby: Operator,
    is_near: Array,
    found: Krylov,
    slope: Vector,
) -> tuple[Vector, Array, Array]:
    """H⁻¹·slope; what the shift takes from its variance; and its flaw."""
    base = operator.base
    system, share = found.system(base), max(_ROUNDINGS_MISSING * base.eps, _LEAST_MISSING)
    is_concave = found.iteration.tally.is_down
    is_proved = (found.wanted() == 0) & ~is_concave

    def is_short(now: Conjugate) -> Array:
        return now.gain_left(found.least) > share * now.gain

    def goes_on(carry: tuple[Conjugate, Array]) -> Array:
        now, count = carry
        return is_proved & is_short(now) & ~now.tally.is_down & (count < _MOST_PRODUCTS)

    def step(carry: tuple[Conjugate, Array]) -> tuple[Conjugate, Array]:
        now, count = carry
        return now.stepped(system, found.coupled(base, operator.multiply(now.d))), count + 1

    start = Conjugate.begun(system, found.coupled(base, slope)), jnp.int32(0)
    end, _ = lax.while_loop(goes_on, step, manual_axes.alike(start))
    u, variance = end.solution, 2 * end.gain
    # Along a direction that is left open, the curvature is the shift's, or the solve's own error.
    bias = base.shift * (u / found.weights).dot(u)
    change = jnp.abs(u.dot(nearby.multiply(u)) + bias - variance)
    is_open = bias + where(is_near & (change < jnp.inf), change, 0) > OPEN_SHARE * variance
    unfelt = (found.weights * slope).only(found.is_apart).dot(slope)
    flaw = first_of(
        (~jnp.isfinite(base.g.dot(base.g) + abs(slope).sum() + variance), Flaw.NOT_FINITE),
        (is_concave, Flaw.NOT_POSITIVE),
        (is_open | (unfelt > base.eps * variance), Flaw.SINGULAR),
        (~is_proved | is_short(end), Flaw.UNSOLVED),
        otherwise=int(Flaw.NONE),
    )
    return u, bias, flaw
