"""Whether a point is a minimum, by its measured curvature; and whether a solve is stuck.

A minimum has no way down, and leaves Newton's step little to gain. Whatever a measurement finds
instead, the next round tries it. If that gains nothing, it was rounding or a symmetry: a way down
then raises the shift of the next measurement, and a small gain is forgiven.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core import plateau
from ttcg_jax._core.control import first_of, select, where
from ttcg_jax._core.curvature import BasePoint, Curvature
from ttcg_jax._core.descent import stopping
from ttcg_jax._core.descent.noise import is_out_of_patience
from ttcg_jax._core.descent.state import BREAKDOWN, SPENT, STALLED, UNBEGUN
from ttcg_jax._core.descent.stopping import LEEWAY
from ttcg_jax._core.floats import from_range
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import Forecast, RoundStart, State
from ttcg_jax._core.status import RUNNING, Status

# Shares of |f|: what a round from fresh curvature may fail to get, and the most noise to believe.
_FORGIVEN, _MOST_NOISE = 1e-6, 1e-4
# Slopes lead far below the noise in f. A wrong gradient, whose error passes for noise, does not.
_SHARE_OF_NOISE = 0.01
# An f that is under so many times its noise has reached zero, if that noise is under so many
# roundings of its fall.
_ALL_NOISE, _ROUNDINGS_OF_THE_FALL = 100, 1000
# Where each operation in f rounds as x does, f is this much noisier than x's rounding makes it.
_NOISY_ROUNDING = 32
# A fall that dwarfs the start's value, with this share of its gradient left, has no end.
_UNDIMINISHED = 1e-3
# Nor has one that has used up this share of the dtype's exponents.
_SHARE_OF_RANGE = 0.9
# What a stalled round and an idle one count, and the most. Each step of a gainful round undoes one.
_STALL, _IDLE, _MOST_FAILURES = 4, 2, 16
# Curvatures, in the variables' own units. The first shift: a share of a rounding, and no less than.
_SHARE_OF_A_ROUNDING, _LEAST_SHIFT = 0.1, 1e-13
# More negative than a symmetry explains; and than any rounding does.
_STEEP, _CLEARLY_CONCAVE = 1e-3, 0.02
# The first way down that a measurement meets is seldom the steepest.
_SHIFT_GROWTH, _MOST_SHIFT = 16, 0.5
# The most that rounding x raises f by, over what it does on average.
_WORST_ROUNDING = 3
# A curvature under so many times a product's error is not resolved.
_RESOLVED = 3


class Findings(NamedTuple):
    """What a measurement shows. Without one, nothing."""

    rounding: Any = 0.0  # the noise in f at a minimum, from the rounding of x
    margin: Any = 0.0  # a fall of f that means nothing
    is_least: Any = np.False_  # little is left to gain, and no curvature is negative
    is_trapped: Any = np.False_  # little seems left, but some curvature is negative
    is_near: Any = np.False_  # what is left would hide in rounding or noise
    is_unproven: Any = np.False_  # a way down, which may be a symmetry, cut the measurement short
    is_misled: Any = np.False_  # the preconditioner did
    status: Any = Status.CONVERGED  # of a solve that ends here


def goal(solver: Solver, state: State) -> Array:
    """The gain that a minimum may leave. It scales with f, and with no variable."""
    value, norm = state.descent.scalars.best
    return (
        LEEWAY * stopping.little(solver, state.context, value, norm) + solver.last_digits(value) / 2
    )


def _noise(solver: Solver, state: State) -> Array:
    now = state.descent.scalars
    noise, size = now.progress.noise, jnp.abs(now.best.value)
    cancelled = _ROUNDINGS_OF_THE_FALL * solver.eps * (state.context.start_value - now.best.value)
    is_all_noise = (size <= _ALL_NOISE * noise) & (noise <= cancelled)
    return where(is_all_noise, noise, jnp.minimum(noise, _MOST_NOISE * size))


def has_gained(solver: Solver, state: State) -> Array:
    """Whether the round that has just ended did."""
    now, round_start = state.descent.scalars, state.round_start
    best = now.best
    noise = jnp.minimum(now.progress.noise, _MOST_NOISE * jnp.abs(best.value))
    fall = round_start.value - best.value - solver.last_digits(best.value) - noise
    if solver.has_tolerance:
        return (fall > 0) | (best.norm < round_start.norm / 2)
    # An escape has only to show that there is a way down.
    return fall > where(round_start.escapes, 0, goal(solver, state))


def standing_forecast(solver: Solver, state: State) -> Forecast:
    """That of the last measurement, unless f has since fallen by more than its margin."""
    forecast, fall = (
        state.round_start.forecast,
        state.round_start.value - state.descent.scalars.best.value,
    )
    least = solver.scalar(max(_SHARE_OF_A_ROUNDING * solver.eps, _LEAST_SHIFT))
    blank = Forecast.blank(solver.dtype)._replace(shift=least)
    if forecast is None:
        return blank
    forecast = forecast._replace(shift=jnp.maximum(forecast.shift, least))
    return select(fall <= 2 * forecast.margin, forecast, blank)


def is_confirmed(solver: Solver, state: State) -> Any:
    """Whether a proof of next to nothing has held, and is too costly to repeat."""
    if solver.measuring is None or solver.measuring.by == "hessian":
        return np.False_
    return standing_forecast(solver, state).is_near


def judge(
    solver: Solver, state: State, base: BasePoint, curvature: Curvature | None, is_measured: Any
) -> tuple[Array, RoundStart]:
    """The solve's status, and the start of the next round."""
    now, round_start, found, forecast = state.descent.scalars, state.round_start, Findings(), None
    if curvature is not None:
        found = _findings(solver, state, base, curvature, is_measured)
        forecast = _forecast(standing_forecast(solver, state), found, curvature.least)
    is_idle = ~has_gained(solver, state)
    failures = jnp.maximum(round_start.failures - where(is_idle, 0, now.nit - round_start.nit), 0)
    failures += first_of((now.ending == STALLED, _STALL), (is_idle, _IDLE), otherwise=0)

    # A round that set out with all that can be known, and gained nothing, is the last.
    had_its_chance = round_start.was_measured | (solver.measuring is None)
    is_at_the_floor = found.is_near if solver.measuring else is_out_of_patience(now)
    had_its_chance &= (now.ending != BREAKDOWN) | is_at_the_floor | round_start.escapes
    if solver.setup is not None:
        had_its_chance &= now.ending != SPENT
    # A way down and Newton's step each deserve a round of their own.
    had_its_chance &= (round_start.escapes == found.is_trapped) & ~found.is_unproven
    is_stuck = (is_idle & had_its_chance) | (failures > _MOST_FAILURES)

    status = first_of(
        (solver.measuring is not None and _has_overflowed(solver, state), Status.UNBOUNDED),
        (is_confirmed(solver, state), Status.CONVERGED),
        (found.is_least, found.status),
        (found.is_misled, Status.BAD_PRECONDITIONER),
        (~is_stuck, RUNNING),
        (found.is_unproven, Status.UNVERIFIED),
        (found.is_near, found.status),
        otherwise=_why_stuck(solver, state, base, found),
    )
    return status, round_start._replace(
        value=now.best.value,
        norm=now.best.norm,
        nit=now.nit,
        was_measured=jnp.asarray(is_measured),
        escapes=jnp.asarray(found.is_trapped),
        failures=failures,
        forecast=forecast,
    )


def _findings(
    solver: Solver, state: State, base: BasePoint, found: Curvature, is_measured: Array
) -> Findings:
    now, per_unit, noise = state.descent.scalars, 1 / base.unit, _noise(solver, state)
    size, fading = jnp.abs(now.best.value), plateau.fading(state, base, found)
    rounding = where(is_measured, found.rounding * per_unit, 0)
    gain = where(is_measured, found.gain * per_unit, np.inf)
    allowed, noisy = goal(solver, state) + rounding, _NOISY_ROUNDING * rounding
    if solver.measures_start:
        is_on_a_tail = fading.is_on_a_tail & (found.least > -_STEEP)
        allowed += where(is_on_a_tail, stopping.on_a_tail(solver, state.context, now.best.value), 0)
    forgiven = LEEWAY * (goal(solver, state) + noisy) + _FORGIVEN * size

    is_cut_short, is_in_a_trap = jnp.logical_not(found.is_bounded), abs(found.inward).max() > 0
    is_concave = is_cut_short | is_in_a_trap | (found.least < -base.shift)
    # A descent that was cut short may still be polishing the gradient.
    has_settled = (now.ending != UNBEGUN) & (now.ending != SPENT)
    has_settled |= stopping.is_negligible(
        solver, state.context, *now.best, gain - rounding / _WORST_ROUNDING
    )
    has_settled |= (now.ending == SPENT) & (
        state.round_start.value - now.best.value <= _FORGIVEN * size
    )
    # A large shift shortens Newton's step, so a search along it must first show the true gain.
    has_settled &= base.shift < _STEEP
    is_saddle = is_cut_short | ((found.least < -_CLEARLY_CONCAVE) & ~is_in_a_trap)
    # Curvature also fades as f itself does, and towards a quartic's minimum, which is no valley.
    is_level = (state.context.start_value - now.best.value < size) & (
        found.least < _CLEARLY_CONCAVE
    )
    is_saddle |= fading.is_everywhere & (is_level | (found.least < -_STEEP))
    # Where one rounding of x already shows in f, it can hide a long valley's whole slope.
    is_blurred = (noisy > _MOST_NOISE * size) & (_ALL_NOISE * noisy < size)
    resolved = base.eps if found.factor is None else base.error  # a bound may be far too low
    is_blurred &= (found.least < _RESOLVED * resolved) & (size > allowed)
    return Findings(
        rounding=noisy,
        margin=forgiven + noise,
        is_least=(gain <= allowed) & ~is_concave & has_settled,
        is_trapped=(gain <= allowed) & is_concave,
        is_near=gain <= forgiven + _SHARE_OF_NOISE * noise,
        is_unproven=is_measured & is_cut_short & (base.shift < _MOST_SHIFT),
        is_misled=is_measured
        & is_cut_short
        & ~(found.least < 0)
        & (solver.precondition is not None),
        status=first_of(
            (fading.has_fled | is_saddle, Status.PLATEAU),
            (is_blurred, Status.PRECISION_LIMIT),
            otherwise=int(Status.CONVERGED),
        ),
    )


def _forecast(before: Forecast, found: Findings, least: Array) -> Forecast:
    """What the next measurement may take as known, if the round in between gains nothing."""
    raised = jnp.minimum(-_SHIFT_GROWTH * least, _MOST_SHIFT)
    # A steep way down that gains nothing is first blamed on a variable that f does not feel.
    is_steep = found.is_trapped & (raised > _STEEP)
    is_raised = found.is_trapped & (~is_steep | (before.futile_gain > 0))
    return Forecast(
        margin=found.margin,
        shift=jnp.fmax(where(is_raised, raised, 0), before.shift),
        futile_gain=where(is_steep, found.margin + np.finfo(least.dtype).tiny, before.futile_gain),
        is_near=found.is_near & ~found.is_trapped & (found.status == int(Status.CONVERGED)),
    )


def _has_run_away(solver: Solver, state: State) -> Array:
    context = state.context
    fall = (context.start_value - state.descent.scalars.best.value) * solver.eps
    return fall > jnp.abs(context.start_value) + context.start_norm


def _has_overflowed(solver: Solver, state: State) -> Array:
    """At the end of the dtype's range no step gains, and no curvature can be measured."""
    floor = from_range(solver.dtype, lambda _, most: -(most**_SHARE_OF_RANGE))
    return _has_run_away(solver, state) & (state.descent.scalars.best.value < floor)


def _why_stuck(solver: Solver, state: State, base: BasePoint, found: Findings) -> Array:
    now, context = state.descent.scalars, state.context
    has_run_away = _has_run_away(solver, state)
    resolution = abs(base.x * base.free_g).sum() * (solver.layout.eps / base.unit)
    hidden = LEEWAY * (goal(solver, state) + found.rounding + resolution) + now.progress.noise
    return first_of(
        (has_run_away & (now.best.norm >= _UNDIMINISHED * context.start_norm), Status.UNBOUNDED),
        ((now.progress.promise <= hidden) | (now.best.norm == 0), Status.PRECISION_LIMIT),
        otherwise=int(Status.LINE_SEARCH_FAILED),
    )
