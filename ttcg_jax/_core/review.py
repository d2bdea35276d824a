"""Between two descents: whether to measure, and how the next descent sets out."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttcg_jax._core import verdict
from ttcg_jax._core.control import any_member, first_of, select, where
from ttcg_jax._core.curvature import BasePoint, Curvature
from ttcg_jax._core.curvature.escape import escape
from ttcg_jax._core.curvature.krylov import Krylov
from ttcg_jax._core.descent import start, stopping, trust
from ttcg_jax._core.descent.reading import geometry_of
from ttcg_jax._core.descent.state import BREAKDOWN, NEVER, SETTLED, SPENT, STALLED, UNBEGUN
from ttcg_jax._core.floats import unit_for
from ttcg_jax._core.metrics import diverted, renewed
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State
from ttcg_jax._core.status import RUNNING, Status

# A new preconditioner costs a restart, so each serves for as many iterations as all before it.
_FIRST_SETUP = 4


def is_measured(solver: Solver, state: State) -> Any:
    """Whether the way in which the descent ended calls for a measurement."""
    now, measuring = state.descent.scalars, solver.measuring
    if measuring is None:
        return False
    skips = (now.ending == UNBEGUN) & (measuring.skips_start if measuring.at_start else True)
    if measuring.period is None:  # only a preconditioner was due
        skips |= now.ending == SPENT
    if solver.interpolates:
        skips |= (now.ending == BREAKDOWN) & verdict.has_gained(solver, state)
    return (~skips | (now.best.norm == 0)) & ~verdict.is_confirmed(solver, state)


def _products_wanted(solver: Solver, state: State) -> Array:
    is_measuring = state.is_between_descents & is_measured(solver, state)
    return where(is_measuring, state.whole_measurement.wanted(), 0)


def products_due(solver: Solver, state: State) -> Array:
    """The number of products that the next probe is for, as far as the cap allows."""
    assert solver.measuring is not None
    limits, nfev, nhev = solver.limits, state.descent.scalars.nfev, state.context.nhev
    shared = limits.max_evals - (nfev + nhev + int(solver.measuring.is_call))
    left = where(limits.max_products > 0, limits.max_products - nhev, shared)
    return jnp.minimum(_products_wanted(solver, state), left)


def at_cap(solver: Solver, state: State) -> State:
    """Stop a measurement that the cap has cut short."""
    if solver.measuring is None:
        return state
    is_cut = (_products_wanted(solver, state) > 0) & (products_due(solver, state) <= 0)
    now = state.descent.scalars
    is_a_check = (now.ending == SETTLED) | (now.ending == STALLED) | (now.best.norm == 0)
    cuts = (is_cut & is_a_check, Status.UNVERIFIED), (is_cut, Status.MAX_EVALS)
    return state.with_scalars(status=first_of(*cuts, otherwise=state.status))


def is_due(solver: Solver, state: State) -> Array:
    if solver.measuring is None:
        return state.is_between_descents
    return state.is_between_descents & (_products_wanted(solver, state) == 0)


def _unit(solver: Solver, state: State) -> Array:
    """At a minimum the gradient says nothing of the curvature's size, so the last unit stays."""
    now = state.descent.scalars
    stays = (now.ending != UNBEGUN) & (now.ending != BREAKDOWN) & is_measured(solver, state)
    return where(stays, state.context.unit, unit_for(now.best.norm))


def base_point_of(solver: Solver, state: State) -> BasePoint:
    descent, now, unit = state.descent, state.descent.scalars, _unit(solver, state)
    x, scale = descent.best.x, now.heading.secant_step
    weights = descent.metric.diagonal(solver, x) * where(scale > 0, scale, now.bracket.step)
    has_weights = (scale > 0) & (unit == state.context.unit)
    if isinstance(found := state.measurement and state.whole_measurement, Krylov):
        weights = select(found.probes > 0, found.weights, weights)
        has_weights |= found.has_units
    forecast, geometry = verdict.standing_forecast(solver, state), geometry_of(solver, descent)
    return BasePoint(
        x=x,
        value=now.best.value * unit,
        gradient=geometry.needed(descent.best.gradient),
        unit=unit,
        geometry=geometry,
        weights=weights,
        has_weights=has_weights,
        reach=trust.reach(solver, state.context, x),
        is_start=now.ending == UNBEGUN,
        goal=verdict.goal(solver, state) * unit,
        shift=forecast.shift,
        futile_gain=forecast.futile_gain * unit,
        precondition=solver.set_up(state.context.preconditioner).precondition,
        blur=solver.blur,
        eps=solver.gradient_eps,
        is_exact=solver.measuring is not None and solver.measuring.is_exact,
    )


def next_round(solver: Solver, state: State) -> State:
    """Give the verdict on a descent that has ended, and set out on the next."""
    descent, context, now = state.descent, state.context, state.descent.scalars
    measured, base = is_measured(solver, state), base_point_of(solver, state)
    is_first, first_step = now.ending == UNBEGUN, None
    found = solver.measuring and _curvature(solver, state, base, measured)
    status, round_start = verdict.judge(solver, state, base, found, measured)
    if found is not None:
        first = select(round_start.escapes, escape(base, found), (base.g, found.newton))
        first_step = measured, *first
    if found is not None and context.span is not None and found.own is not None:
        span = (found.weights * where(measured, -base.g.dot(found.newton), 0)).map(jnp.sqrt)
        span = select(is_first, span.map(jnp.fmax, base.reach), context.span)
        diagonal = select(is_first, found.own / base.unit, round_start.first_diagonal)
        context = context._replace(span=span)
        round_start = round_start._replace(first_diagonal=diagonal)
    context = context._replace(
        unit=base.unit,
        budget=_budget(solver, now.nit, round_start.escapes),
        most_growth=where(measured & ~is_first, 1.0, solver.scalar(start.MOST_GROWTH)),
        start_value=where(is_first, now.best.value, context.start_value),
        start_norm=where(is_first, now.best.norm, context.start_norm),
        preconditioner=solver.setup and solver.setup(base.x),
    )
    status = where(status == RUNNING, stopping.cap_reached(solver, context, now), status)

    # After an interpolation that misled, all that was learned still holds.
    goes_on = (now.ending == BREAKDOWN) & base.has_weights & solver.interpolates
    metric = renewed(solver, descent.metric, base.weights, goes_on, found, measured)
    descent = descent._replace(metric=metric).with_scalars(status=status)
    descent = start.set_out(
        solver, context, descent, where(goes_on, solver.scalar(1), 0), first_step
    )
    if found is not None:
        descent = descent._replace(metric=diverted(descent.metric, found, measured))
    return State(descent, context, round_start, state.measurement and state.measurement.cleared())


def _curvature(solver: Solver, state: State, base: BasePoint, measured: Array) -> Curvature:
    assert solver.measuring is not None
    if solver.measuring.by != "hessian" or solver.measuring.at_start:
        return state.whole_measurement.curvature(base)
    # An eigendecomposition is worth a branch.
    read = jax.jit(lambda: state.whole_measurement.curvature(base))
    return lax.cond(
        any_member(measured), read, lambda: jax.tree.map(jnp.zeros_like, read.eval_shape())
    )


def _budget(solver: Solver, nit: Array, escapes: Any) -> Array:
    """A learned metric goes stale, and a new one is worth a share of the work so far."""
    if solver.setup is not None:
        return jnp.clip(2 * nit, _FIRST_SETUP, NEVER)
    if solver.measuring is None or solver.measuring.period is None:
        return jnp.int32(NEVER)
    return where(
        escapes, 0, jnp.minimum(nit + jnp.maximum(solver.measuring.period, nit >> 1), NEVER)
    )
