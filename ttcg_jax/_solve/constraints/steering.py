"""Ending a round from inside the descent. Until the constraints are met, it needs no verdict."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import first_of, select, where
from ttcg_jax._core.descent import stopping
from ttcg_jax._core.descent.state import GOES_ON, SETTLED, SPENT, STALLED
from ttcg_jax._core.metrics import Turn
from ttcg_jax._core.solver import Limits, Solver
from ttcg_jax._core.state import State
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._solve.constraints import schedule
from ttcg_jax._solve.constraints.course import Course, Pace
from ttcg_jax._solve.constraints.merit import parts_of
from ttcg_jax._solve.constraints.scales import Scales
from ttcg_jax._solve.constraints.schedule import PAUSED, RAN_OFF, SOLVED
from ttcg_jax._solve.constraints.stack import Stack

# What is left to gain is about what this last share of a round's steps gained.
_RECENT = 0.25
# After so many without a gain, the slope is as small as it gets.
_IDLE_EVALUATIONS = 30


def untested(solver: Solver) -> Solver:
    """The user's gradient tests mean nothing until the constraints are met. `steered` has them."""
    if not solver.has_tolerance:
        return solver
    limits = solver.limits._replace(gtol=solver.scalar(0), gtol_l2=None, gtol_rel=None)
    return dataclasses.replace(solver, limits=limits)


def steered(
    solver: Solver, tests: Limits, stack: Stack, course: Course, state: State, turn: Turn
) -> tuple[State, Pace]:
    """After a trip: the state, perhaps with its round ended, and the round's pace."""
    now, values, plan, scales = state.descent.scalars, parts_of(state).values, *course[:2]
    pace, gain_left = _paced(solver, course.pace, turn, state.context.per_unit)
    penalty = course.penalty(stack)
    is_met = penalty.is_met(values, schedule.tolerances(scales, plan.is_lenient, stack.eps))
    steps = penalty.steps(values)
    is_solved = (pace.steps > 0) & (gain_left <= plan.gain_allowed(penalty, steps))
    steepness = slope(solver, state, scales)
    is_solved &= steepness <= schedule.slope_allowed(plan, pace.first_slope, scales, stack.eps)

    # Meeting a constraint takes smaller steps than any that still matter to f.
    is_steered = ~is_met & ~plan.is_thorough
    is_rough = steepness > schedule.slope_aimed_at(plan, scales, stack.eps)
    is_rough &= is_met & (now.progress.wait < _IDLE_EVALUATIONS)
    # A stale metric is still renewed while f has more than its last digits to gain.
    is_routine = (now.ending == SPENT) & (gain_left <= stack.eps**0.5 * scales.energy)
    is_routine |= now.ending == SETTLED
    is_early = (is_steered & (now.ending == SETTLED)) | (is_rough & is_routine)
    goes_on = is_early & turn.is_made
    ending = where(goes_on, np.int32(GOES_ON), now.ending)
    # With full memory, measuring is cheap, and cures most stalls.
    is_spent = (ending == SETTLED) | ((ending == STALLED) & (not solver.traits.is_self_scaled))
    tested = dataclasses.replace(solver, limits=tests)
    passed = stopping.gradient_test_at_best(tested, state.descent, course.start_norm)
    is_open = (now.status == RUNNING) | (turn.is_made & (now.status == int(Status.MAX_ITER)))
    status = first_of(
        (~is_open, now.status),
        (~plan.has_begun, PAUSED),
        (schedule.distance(steps, scales) > plan.farthest, RAN_OFF),
        (is_met & (passed != RUNNING), passed),
        (is_steered & (is_solved | is_spent), SOLVED),
        (is_steered & turn.is_made & (pace.steps >= plan.patience), PAUSED),
        otherwise=now.status,
    )
    return state.with_scalars(status=status, ending=ending), pace


def slope(solver: Solver, state: State, scales: Scales) -> Array:
    """The most that a typical move of one variable changes the merit, at the best point."""
    x, gradient, _ = state.descent.best
    return (abs(gradient) * scales.units).only(solver.box and solver.box.free(x, gradient)).max()


def _paced(solver: Solver, pace: Pace, turn: Turn, per_unit: Array) -> tuple[Pace, Array]:
    """Also a guess at what is left to gain. Slopes resolve that far below the rounding of f."""
    gain = jnp.abs(turn.step * turn.dy) * (per_unit / 2)
    span = 1 if solver.traits.is_self_scaled else 1 + _RECENT * solver.scalar(pace.steps)
    recent_gain = pace.recent_gain + (gain - pace.recent_gain) / span
    pace = select(turn.is_made, Pace(pace.steps + 1, recent_gain, pace.first_slope), pace)
    return pace, span * pace.recent_gain
