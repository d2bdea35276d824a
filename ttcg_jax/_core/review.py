"""Between two descents: whether to measure, and how the next descent sets out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core import criteria, steering, verdict
from ttcg_jax._core.control import any_member, first_of, select, select_members, where
from ttcg_jax._core.curvature import BasePoint, Curvature, Learned
from ttcg_jax._core.curvature.hessian import Hessian
from ttcg_jax._core.curvature.krylov import Krylov
from ttcg_jax._core.curvature.linear import LinearMap
from ttcg_jax._core.curvature.operator import Operator, Oracle
from ttcg_jax._core.descent import start, stopping, trust
from ttcg_jax._core.descent.reading import geometry_of
from ttcg_jax._core.descent.state import (
    BREAKDOWN,
    NEVER,
    SETTLED,
    STALLED,
    UNBEGUN,
    Context,
    Descent,
)
from ttcg_jax._core.metrics import acts_alike, diverted, renewed
from ttcg_jax._core.metrics.dense import Dense
from ttcg_jax._core.reduction import total
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.standing import Standing, first_shift, standing_of
from ttcg_jax._core.state import RoundStart, State
from ttcg_jax._core.status import RUNNING, Status

# A new preconditioner costs a restart, so each serves for as many iterations as all before it.
_FIRST_SETUP = 4
# Polishing may take this many iterations, even after a start that was near the minimum.
_LEAST_POLISH = 30


def _products_wanted(state: State, standing: Standing) -> Array:
    return where(standing.is_measured, state.whole_measurement.wanted(), 0)


def products_due(solver: Solver, state: State, standing: Standing) -> Array:
    """The number of products that the next probe is for, as far as the cap allows."""
    left = solver.products_left(state.descent.scalars.nfev, state.context.nhev)
    return jnp.minimum(_products_wanted(state, standing), left)


def at_cap(solver: Solver, state: State, standing: Standing) -> State:
    """Stop a measurement that the cap has cut short."""
    if solver.measuring is None:
        return state
    is_cut = (_products_wanted(state, standing) > 0) & (products_due(solver, state, standing) <= 0)
    now = state.descent.scalars
    is_a_check = (now.ending == SETTLED) | (now.ending == STALLED) | (now.best.norm == 0)
    cuts = (is_cut & is_a_check, Status.UNVERIFIED), (is_cut, Status.MAX_EVALS)
    return state.with_scalars(status=first_of(*cuts, otherwise=state.status))


def is_due(solver: Solver, state: State, standing: Standing) -> Array:
    if solver.measuring is None:
        return state.is_between_descents
    return state.is_between_descents & (_products_wanted(state, standing) == 0)


def base_point_of(solver: Solver, state: State, standing: Standing) -> BasePoint:
    descent, now, unit = state.descent, state.descent.scalars, standing.unit
    x, geometry = descent.best.x, geometry_of(solver, descent)
    weights, has_weights = descent.metric.diagonal(solver, x) * standing.scale, standing.has_scale
    if isinstance(found := state.measurement and state.whole_measurement, Krylov):
        weights = select(found.probes > 0, found.weights, weights)
        has_weights |= found.has_units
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
        goal=standing.goal * unit,
        shift=standing.forecast.shift,
        futile_gain=standing.forecast.futile_gain * unit,
        precondition=_preconditioner(solver, state),
        learned=_learned(solver, state, standing),
        blur=solver.blur,
        eps=solver.gradient_eps,
        is_exact=solver.product_kind is not None and solver.product_kind.is_exact,
    )


def _preconditioner(solver: Solver, state: State) -> LinearMap | None:
    """For a measurement: the user's, or a metric that was built."""
    if solver.setup is not None and isinstance(metric := state.descent.metric, Dense):
        return metric.apply
    return solver.set_up(state.context.preconditioner).precondition


def _learned(solver: Solver, state: State, standing: Standing) -> Learned | None:
    """Only a matrix serves. Pairs hold too few directions, and make the proof longer."""
    if not (solver.proves_with_its_metric and isinstance(metric := state.descent.metric, Dense)):
        return None
    size = jnp.abs(state.descent.scalars.best.value) * standing.unit
    has_flat_directions = standing.forecast.shift > first_shift(solver)

    def may_serve(rounding: Array) -> Array:
        # With rounding, the verdict asks for H's own least curvature, which a good metric hides.
        may_be_blurred = criteria.shows_rounding(criteria.Facts(size=size, rounding=rounding))
        return standing.has_scale & ~has_flat_directions & ~may_be_blurred

    return Learned(lambda v: metric.apply(v) * standing.scale, may_serve)


def with_blank_setup(solver: Solver, oracle: Oracle, state: State) -> State:
    """A first state, with a place for the state of its preconditioner."""
    if solver.setup is None or solver.precondition is None:
        return state
    build, base = solver.setup.build, base_point_of(solver, state, standing_of(solver, state))
    shapes = jax.eval_shape(lambda: build(Operator.at(oracle, base)))
    blank = jax.tree.map(jnp.zeros_like, shapes)
    return state._replace(context=state.context._replace(preconditioner=blank))


def set_up_again(solver: Solver, oracle: Oracle, stored: State) -> State:
    """A preconditioner's state is not stored. A descent or a measurement begins anew."""
    if solver.setup is None or solver.precondition is None:
        return stored
    if solver.setup.products and solver.measuring is None:  # the review builds before any use
        return steering.build_again(stored, True)
    operator = Operator.at(oracle, base_point_of(solver, stored, standing_of(solver, stored)))
    descent, context, _ = _built(solver, operator, stored.descent, stored.context, np.True_)
    measurement = stored.measurement and stored.measurement.cleared()
    state = State(
        descent.with_scalars(status=stored.status), context, stored.round_start, measurement
    )
    return steering.build_again(state, True)


def next_round(
    solver: Solver, state: State, standing: Standing, oracle: Oracle | None = None
) -> State:
    """Give the verdict on a descent that has ended, and set out on the next.

    Only a solver that builds its metric needs the `oracle`.
    """
    descent, context, now = state.descent, state.context, state.descent.scalars
    measured, base = standing.is_measured, base_point_of(solver, state, standing)
    is_first = now.ending == UNBEGUN
    found = solver.measuring and _curvature(solver, state, base, measured)
    status, round_start, first_step = verdict.judge(solver, state, standing, base, found)
    if found is not None and context.span is not None and found.own is not None:
        span = (found.weights * where(measured, -total(base.g * found.newton), 0)).map(jnp.sqrt)
        span = select(is_first, span.map(jnp.fmax, base.reach), context.span)
        diagonal = select(is_first, found.own / base.unit, round_start.first_diagonal)
        context = context._replace(span=span)
        round_start = round_start._replace(first_diagonal=diagonal)
    is_start = is_first & (context.start_norm == np.inf)
    context = context._replace(
        unit=base.unit,
        budget=_budget(solver, round_start),
        most_growth=where(measured & ~is_first, 1.0, solver.scalar(start.MOST_GROWTH)),
        start_value=where(is_start, now.best.value, context.start_value),
        start_norm=where(is_start, now.best.norm, context.start_norm),
    )
    status = where(status == RUNNING, stopping.cap_reached(solver, context, now), status)

    # After an interpolation that misled, all that was learned still holds.
    goes_on = (now.ending == BREAKDOWN) & base.has_weights & solver.interpolates
    metric = renewed(solver, descent.metric, base.weights, goes_on, found, measured)
    descent = descent._replace(metric=metric).with_scalars(status=status)
    if round_start.forecast is not None:
        noise = where(
            measured, verdict.noise_to_keep(state, round_start.forecast), now.progress.noise
        )
        descent = descent.with_scalars(progress=now.progress._replace(noise=noise))
    if solver.setup is not None:
        assert oracle is not None
        # A whole Hessian that was just measured is itself the new metric.
        has_metric = found is not None and found.factor is not None and isinstance(metric, Dense)
        is_due = (status == RUNNING) & jnp.logical_not(measured & has_metric)
        descent, context, is_built = _built(
            solver, Operator.at(oracle, base), descent, context, is_due
        )
        goes_on |= is_built
    descent = start.set_out(
        solver, context, descent, where(goes_on, solver.scalar(1), 0), first_step
    )
    if found is not None:
        descent = descent._replace(metric=diverted(descent.metric, found, measured))
    if solver.setup is not None and solver.setup.products and solver.setup.period is None:
        # While new builds change little, their restarts only hurt, so each serves twice as long.
        longer = jnp.minimum(now.nit + 2 * (now.nit - state.round_start.nit), NEVER)
        is_alike = acts_alike(state.descent.metric, descent.metric, base.free_g)
        context = context._replace(budget=jnp.maximum(context.budget, where(is_alike, longer, 0)))
    if found is not None and solver.setup is not None:
        # The measurement that had to wait for the preconditioner is now due.
        ending = where(is_first & (now.best.norm == 0), jnp.int32(SETTLED), descent.scalars.ending)
        descent = descent.with_scalars(ending=ending)
    return State(descent, context, round_start, state.measurement and state.measurement.cleared())


def _built(
    solver: Solver, operator: Operator, descent: Descent, context: Context, is_due: Any
) -> tuple[Descent, Context, Any]:
    """With a metric that is built at the best point. Also whether it has Newton's scale."""
    assert solver.setup is not None
    (build, products, _), now, metric = solver.setup, descent.scalars, descent.metric
    if not products:
        return descent, context._replace(preconditioner=build(operator)), False

    has_room = solver.products_left(now.nfev, context.nhev) >= products
    builds = is_due & has_room
    old = metric if isinstance(metric, Dense) else context.preconditioner

    def built() -> Any:
        new = build(operator)
        if isinstance(old, Dense):
            new = Dense.new(solver, *new).apart_from(operator.base.free)
        return select_members(builds, new, old)

    new = lax.cond(any_member(builds), built, lambda: old)
    nfev, nhev = solver.counted(now.nfev, context.nhev, where(builds, jnp.int32(products), 0))
    descent, context = descent.with_scalars(nfev=nfev), context._replace(nhev=nhev)
    status = first_of(
        (is_due, stopping.cap_reached(solver, context, descent.scalars)), otherwise=now.status
    )
    if isinstance(metric, Dense):
        descent = descent._replace(metric=new)
        context = context._replace(most_growth=where(builds, 1.0, context.most_growth))
    else:
        context = context._replace(preconditioner=new)
    return descent.with_scalars(status=status), context, builds


def _curvature(solver: Solver, state: State, base: BasePoint, measured: Array) -> Curvature:
    found = state.whole_measurement
    if not isinstance(found, Hessian) or found.passes is not None or solver.measures_start:
        return found.curvature(base)
    # An eigendecomposition is worth a branch.
    read = jax.jit(lambda: found.curvature(base))
    return lax.cond(
        any_member(measured), read, lambda: jax.tree.map(jnp.zeros_like, read.eval_shape())
    )


def _budget(solver: Solver, following: RoundStart) -> Array:
    """A learned metric goes stale, and a new one is worth a share of the work so far."""
    nit = following.nit
    if solver.polishes:  # that may converge slowly, so it gets such a share too
        most = jnp.minimum(nit + (nit >> 1) + _LEAST_POLISH, NEVER)
        return where(verdict.suspects_a_symmetry(following), most, NEVER)
    if solver.setup is not None:
        _, products, period = solver.setup
        if period is None and not products:
            return jnp.clip(2 * nit, _FIRST_SETUP, NEVER)
        # A build costs about as much as an iteration for each of its products.
        return jnp.minimum(nit + (period or products), NEVER)
    if solver.measuring is None or solver.measuring.period is None:
        return jnp.int32(NEVER)
    return where(
        following.escapes,
        0,
        jnp.minimum(nit + jnp.maximum(solver.measuring.period, nit >> 1), NEVER),
    )
