"""What a caller may do to a solve between two trips. No code outside the core writes its state.

Each operation takes a flag `when`, and changes nothing unless that is set. To go on with a changed
objective, see `warm.py`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import select, where
from ttcg_jax._core.descent.state import GOES_ON, SETTLED, SPENT, STALLED, Best, Evaluation
from ttcg_jax._core.metrics import Turn
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State
from ttcg_jax._core.status import RUNNING, Status

# The status of a paused solve. No user sees it.
_PAUSED = -2


def stop(state: State, status: Any, when: Any = True) -> State:
    """End the solve with this status. An interpolated iterate is still evaluated."""
    status = np.int32(status) if isinstance(status, int) else status
    return state.with_scalars(status=where(when, status, state.status))


def pause(state: State, when: Any) -> State:
    """Suspend a solve, so that its loop returns to the caller."""
    return stop(state, _PAUSED, when)


def is_paused(state: State) -> Array:
    return state.status == _PAUSED


def unpause(state: State) -> State:
    return stop(state, RUNNING, is_paused(state))


def evaluate_no_more(state: State, when: Any) -> State:
    """Leave an interpolated iterate unevaluated."""
    origin = state.descent.scalars.origin
    return state.with_scalars(origin=origin._replace(unevaluated=origin.unevaluated & ~when))


def evaluate_again(state: State, when: Any) -> State:
    """Pause after one more evaluation of the iterate. A solve with a status keeps that."""
    origin = state.descent.scalars.origin
    is_open = when & ((state.status == RUNNING) | (state.status == int(Status.CONVERGED)))
    state = state.with_scalars(origin=origin._replace(unevaluated=origin.unevaluated | is_open))
    return pause(state, is_open)


def gain_left(solver: Solver, state: State, turn: Turn, steps: Array) -> Array:
    """Estimate how much more f can fall, from the next step's gain and the `steps` so far."""
    step = state.descent.scalars.bracket.step
    of_the_next_step = step * turn.slope * (-0.5 * state.context.per_unit)
    return of_the_next_step * (turn.scale if solver.traits.is_self_scaled else solver.scalar(steps))


def has_met_negative_curvature(state: State) -> Any:
    """Whether the last check ignored negative curvature, since a search along it gained nothing."""
    forecast = state.round_start.forecast
    if forecast is None:
        return np.False_
    return (forecast.futile_gain > 0) | (forecast.shift > np.finfo(forecast.shift.dtype).eps ** 0.5)


def has_settled(state: State) -> Array:
    """Whether the descent has just asked for the check of a minimum."""
    return state.descent.scalars.ending == SETTLED


def has_stalled(state: State) -> Array:
    """Whether its line search has just failed, or its steps gain nothing."""
    return state.descent.scalars.ending == STALLED


def postpone_check(state: State, when: Any) -> State:
    """Let a descent that has just settled go on, because the caller has a stricter test."""
    return _ended(state, GOES_ON, when & has_settled(state))


def measure_again(state: State, when: Any) -> State:
    """Ask for the check of a minimum at the best point, as if there had been no earlier one."""
    start = state.round_start
    value = where(when, np.inf, start.value)
    return _ended(state._replace(round_start=start._replace(value=value)), SETTLED, when)


def build_again(state: State, when: Any) -> State:
    """End a descent that is under way, so that the next one gets a new metric."""
    return _ended(state, SPENT, when & (state.descent.scalars.ending == GOES_ON))


def go_on(state: State, status: Any) -> State:
    """Resume a stored solve, with this status."""
    now = state.descent.scalars
    is_owed = now.origin.interpolated & (status == RUNNING) & (now.ending == GOES_ON)
    return state.with_scalars(status=status, origin=now.origin._replace(unevaluated=is_owed))


def replace_best(state: State, at: Evaluation, best: Best | None = None, when: Any = True) -> State:
    """Put another evaluation in the best point's place, with its value and norm if they differ."""
    # With no condition nothing is selected, so `at` may have another structure than the old point.
    at = at if when is True else select(when, at, state.descent.best)
    descent = state.descent._replace(best=at)
    if best is not None:
        descent = descent.with_scalars(best=select(when, best, descent.scalars.best))
    return state._replace(descent=descent)


def _ended(state: State, ending: int, when: Any) -> State:
    return state.with_scalars(ending=where(when, jnp.int32(ending), state.descent.scalars.ending))
