"""How things stand when a descent has ended. The measurement and the verdict both read this.

It is found once a round, or XLA would compile the same logic into each of its readers.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core import criteria
from ttcg_jax._core.control import select, where
from ttcg_jax._core.descent import stopping
from ttcg_jax._core.descent.state import BREAKDOWN, SPENT, UNBEGUN
from ttcg_jax._core.floats import unit_for
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import Forecast, State

# The first shift of the Hessian, in rounding units. More would hide a weak valley in float32.
_FIRST_SHIFT = 0.1
# The first shift is at least this, or a proof in float64 would have to resolve mere rounding.
_LEAST_SHIFT = 1e-13


class Standing(NamedTuple):
    goal: Array  # the gain that a minimum may leave. It scales with f, and with no variable.
    has_gained: Array  # the round lowered f by more than noise
    is_measured: Any  # the descent has ended in a way that calls for a measurement
    unit: Array  # of the measurement, and of the next descent
    scale: Array  # this times the descent's metric is a guess at the inverse Hessian
    has_scale: Array
    # The last measurement's. If it `is_near`, its proof stands, since that is costly to repeat.
    forecast: Forecast


def standing_of(solver: Solver, state: State) -> Standing:
    now, old_unit = state.descent.scalars, state.context.unit
    little = stopping.little(solver, state.context, *now.best)
    goal = stopping.LEEWAY * little + solver.last_digits(now.best.value) / 2
    has_gained, forecast = _has_gained(solver, state, goal), _standing_forecast(solver, state)
    is_measured = _is_measured(solver, state, has_gained, forecast)
    # At a minimum the gradient says nothing of the curvature's size, so the last unit stays.
    stays = (now.ending != UNBEGUN) & (now.ending != BREAKDOWN) & is_measured
    unit, scale = where(stays, old_unit, unit_for(now.best.norm)), now.heading.secant_step
    return Standing(
        goal=goal,
        has_gained=has_gained,
        is_measured=solver.measuring is not None and is_measured & state.is_between_descents,
        unit=unit,
        scale=where(scale > 0, scale, now.bracket.step),
        has_scale=(scale > 0) & (unit == old_unit),
        forecast=forecast,
    )


def first_shift(solver: Solver) -> Array:
    return solver.scalar(max(_FIRST_SHIFT * solver.eps, _LEAST_SHIFT))


def believed_noise(state: State) -> Array:
    """The noise that the searches saw in f, as far as it may still hold at the best point."""
    now = state.descent.scalars
    return jnp.minimum(now.progress.noise, criteria.MOST_NOISE * jnp.abs(now.best.value))


def _has_gained(solver: Solver, state: State, goal: Array) -> Array:
    best, round_start = state.descent.scalars.best, state.round_start
    fall = round_start.value - best.value - solver.last_digits(best.value) - believed_noise(state)
    if solver.has_tolerance:
        return (fall > 0) | (best.norm < round_start.norm / 2)
    # Along negative curvature, any fall shows that the curvature is real.
    return fall > where(round_start.escapes, 0, goal)


def _standing_forecast(solver: Solver, state: State) -> Forecast:
    """The last measurement's forecast, unless f has since fallen by more than twice its margin."""
    forecast, value, _ = state.round_start.forecast, *state.descent.scalars.best
    least = first_shift(solver)
    blank = Forecast.blank(solver.dtype)._replace(shift=least, is_near=np.False_)  # type: ignore[arg-type]
    if forecast is None or solver.measuring is None:
        return blank
    forecast = forecast._replace(shift=jnp.maximum(forecast.shift, least))
    if solver.measuring.by == "hessian":  # it is simply measured again
        forecast = forecast._replace(is_near=blank.is_near)
    return select(state.round_start.value - value <= 2 * forecast.margin, forecast, blank)


def _is_measured(solver: Solver, state: State, has_gained: Array, forecast: Forecast) -> Any:
    now, measuring = state.descent.scalars, solver.measuring
    if measuring is None:
        return False
    skips = (now.ending == UNBEGUN) & (measuring.skips_start if measuring.at_start else True)
    if solver.setup is not None:  # only a new metric was due
        skips |= now.ending == SPENT
    if solver.interpolates:
        skips |= (now.ending == BREAKDOWN) & has_gained
    # No descent can leave a stationary point. But a measurement needs its preconditioner first.
    is_stationary = now.best.norm == 0
    if solver.setup is not None:
        is_stationary &= now.ending != UNBEGUN
    return (~skips | is_stationary) & ~forecast.is_near
