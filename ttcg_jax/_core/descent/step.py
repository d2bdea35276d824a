"""Where a trial leads: nowhere yet, to itself, or to the secant minimiser along its line."""

import jax.numpy as jnp
from jax import Array

from ttcg_jax._core.control import select, where
from ttcg_jax._core.descent import interpolation, stopping
from ttcg_jax._core.descent.direction import Step
from ttcg_jax._core.descent.reading import Reading
from ttcg_jax._core.descent.state import Context, Origin, Scalars
from ttcg_jax._core.method.search import Bracket, Line, longest_step
from ttcg_jax._core.solver import Solver

# On a quadratic line, a step that misses the minimiser by more than this share spoils conjugacy.
_MOST_MISS = 0.02
# The step to a bound must be shorter than this share of a refused one, or it would be tried again.
_SHORTER = 0.99
# This share of f's digits is trusted, since a sum of many terms loses the rest.
_SOUND_DIGITS = 0.75


def step_from(
    solver: Solver, context: Context, now: Scalars, seen: Reading, has_passed: Array
) -> Step:
    """Let the line search judge the trial. One that passes the user's test is taken as it is."""
    search, trial, (_, low, *_) = solver.method.line_search, seen.trial, now.bracket
    low = low._replace(slope=where(low.step == 0, seen.origin_slope, low.slope))
    line = Line(seen.origin_slope, now.heading.length_squared, context.unit, now.longest)
    is_accepted, bracket, is_exhausted = search.judge(now.bracket._replace(low=low), trial, line)
    step = Step(
        is_taken=is_accepted,
        fraction=solver.scalar(1),
        change=trial.point.value,
        products=seen.products,
        kept=seen.kept,
        bracket=bracket,
        has_failed=is_exhausted | ~(seen.origin_slope < 0),
        is_dropped=seen.is_dropped,
    )
    if search.interpolate and solver.box:
        step = step._replace(bracket=_up_to_a_bound(solver, step.bracket, seen.closeness))
    is_searching = now.is_searching & ~seen.is_void
    may_go_on = is_searching & ~has_passed
    if solver.interpolates:
        step = _interpolated(solver, context, now, seen, step, may_go_on)
    elif search.accelerate:
        step = _accelerated(now, seen, step, may_go_on)
    is_taken = is_searching & (step.is_taken | has_passed)
    return step._replace(is_taken=is_taken, has_failed=is_searching & ~is_taken & step.has_failed)


def _up_to_a_bound(solver: Solver, bracket: Bracket, closeness: Array) -> Bracket:
    """Retreat no further than to the first bound, or the iterates would only creep towards it."""
    to_bound = (1 + solver.eps**0.5) / closeness
    is_ahead = (bracket.step < to_bound) & (to_bound < _SHORTER * bracket.high.step)
    return bracket._replace(step=where(is_ahead, to_bound, bracket.step))


def arrival(context: Context, now: Scalars, seen: Reading, step: Step) -> Origin:
    estimate = now.origin.value + step.change * context.per_unit
    value = where((step.fraction == 1) & ~step.is_interpolated, seen.value, estimate)
    of_value, of_gradient = (jnp.asarray(error, value.dtype) for error in step.errors)
    return Origin(value, step.is_interpolated, of_value, of_gradient, step.is_interpolated)


def _interpolated(
    solver: Solver, context: Context, now: Scalars, seen: Reading, step: Step, may_go_on: Array
) -> Step:
    """Step to the secant minimiser, unevaluated, where that is safe; or else try it next."""
    origin, trial, probe, slope = now.origin, seen.trial, seen.trial.point, seen.origin_slope
    secant = interpolation.estimate(probe, slope, seen.products, origin.gradient_error, solver.eps)
    is_usable = may_go_on & trial.finite & (slope < 0)
    if solver.box:
        is_usable &= ~trial.bent & (secant.fraction * probe.step * seen.closeness < 1)
    if now.longest is not None:
        is_usable &= secant.fraction * probe.step < now.longest
    is_first = is_usable & (now.bracket.trials == 0)
    farther = interpolation.power_law_fraction(probe, slope)
    leaps = is_first & (farther > 0)
    bracket = step.bracket._replace(step=where(leaps, farther * probe.step, step.bracket.step))

    jumps = is_usable & secant.trusted
    jumps &= ~stopping.may_pass(solver, context, now, seen, secant.gradient_ratio)
    if solver.traits.keeps_pairs:
        # Pairs make up for an inexact step, but not for an inexact gradient.
        jumps &= secant.quadratic | ~step.is_taken
    is_inexact = is_first & secant.quadratic & (jnp.abs(1 - secant.fraction) > _MOST_MISS)
    # A misfit that may be f's rounding must not end a run of quadratic lines, and cost a restart.
    is_rounded = (
        jnp.abs(secant.cubic_part)
        < solver.eps**_SOUND_DIGITS * jnp.abs(origin.value) * context.unit
    )
    is_misled = origin.interpolated & (bracket.trials >= interpolation.MOST_TRIALS)
    t = where(jumps, secant.fraction, 1)
    return step._replace(
        is_taken=jumps | (step.is_taken & ~leaps & ~is_inexact),
        fraction=t,
        change=where(jumps, secant.value, probe.value),
        products=interpolation.products_at(t, seen.products),
        kept=seen.kept and interpolation.kept_products_at(t, seen.kept),
        bracket=bracket,
        has_failed=step.has_failed | (is_misled & (bracket.low.step == 0)),
        is_interpolated=jumps,
        errors=(where(jumps, secant.value_error, 0), where(jumps, secant.gradient_error, 0)),
        is_quadratic=(secant.quadratic | is_rounded) & jnp.logical_not(trial.bent),
    )


def _accelerated(now: Scalars, seen: Reading, step: Step, may_go_on: Array) -> Step:
    """Andrei's acceleration: hold an accepted trial, try the secant step, and keep the lower."""
    (held, *held_products), trial, slope = now.held, seen.trial, seen.origin_slope
    point = trial.point
    is_holding, is_straight = may_go_on & (held.step > 0), jnp.logical_not(trial.bent)
    secant_step = point.step * (slope / (slope - point.slope))
    holds = may_go_on & step.is_taken & ~is_holding & is_straight & (point.slope > slope)
    holds &= (secant_step != point.step) & (secant_step < longest_step(slope.dtype))
    falls_back = is_holding & ~(trial.finite & is_straight & (point.value <= held.value))
    products, kept = select(falls_back, tuple(held_products), (seen.products, seen.kept))
    released = held._replace(step=where(now.is_searching & ~seen.is_void, 0, held.step))
    return step._replace(
        is_taken=is_holding | (step.is_taken & ~holds),
        fraction=where(falls_back, held.step / point.step, 1),
        change=where(falls_back, held.value, point.value),
        products=products,
        kept=kept,
        bracket=step.bracket._replace(step=where(holds, secant_step, step.bracket.step)),
        has_failed=step.has_failed & ~holds,
        held=select(holds, (point, seen.products, seen.kept), (released, *held_products)),
        holds=holds,
        falls_back=falls_back,
    )
