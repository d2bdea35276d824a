"""When an inner problem has ended, and what holds there.

Until the constraints are met it is solved only roughly, and needs no check of its minimum.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core import steering
from ttcg_jax._core.control import where
from ttcg_jax._core.descent import stopping
from ttcg_jax._core.metrics import Turn
from ttcg_jax._core.solver import Limits, Solver
from ttcg_jax._core.state import State
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._solve.constraints.course import Course, tolerances
from ttcg_jax._solve.constraints.merit import parts_of
from ttcg_jax._solve.constraints.outer import Findings
from ttcg_jax._solve.constraints.scales import Scales
from ttcg_jax._solve.constraints.stack import Stack

# An inner problem is solved once its slope, and the gain that is left, are at most this share of
# what the step of the multipliers will bring. Eckstein and Silva (2013) have such a relative test.
_RELATIVE_ERROR = 0.1
# After a variable has made so many typical moves, the scales are measured again.
_MOST_MOVES = 30.0
# Where the rows are met, the check of a minimum waits for this slope, over f's typical one.
_POLISHED = 1e-6
# It waits no longer once so many evaluations in a row have gained nothing.
_IDLE_EVALUATIONS = 10
# Where f's own slope vanishes, this share of its typical one is stationary enough for a success.
_LEAST_SLOPE = 1e-5
# So are this many roundings of it.
_ROUNDINGS_OF_A_SLOPE = 500
# A point is near the feasible set if no row is violated by more than this share of its size.
_NEAR = 0.01
# The size, over that of the start or 1, from which x has diverged; in float32, it is less.
_DIVERGED = 1e20


def untested(solver: Solver) -> Solver:
    """The user's gradient tests mean nothing until the constraints are met. `steered` has them."""
    if not solver.has_tolerance:
        return solver
    limits = solver.limits._replace(gtol=solver.scalar(0), gtol_l2=None, gtol_rel=None)
    return dataclasses.replace(solver, limits=limits)


def steered(
    solver: Solver, tests: Limits, stack: Stack, course: Course, state: State, turn: Turn
) -> State:
    """After a trip: paused, if the inner problem has ended; or stopped by the user's test."""
    now, values, plan, scales = state.descent.scalars, parts_of(state).values, *course[:2]
    penalty = course.merit(stack).penalty
    violations, steps = penalty.violations(values), penalty.steps(values)
    is_met = jnp.all(penalty.errors(values) <= penalty.tolerances)
    is_feasible = jnp.all(violations <= tolerances(scales, True, stack.eps))

    slope, pulls = slope_of(solver, state, scales), penalty.weights * steps
    # An iteration may be stuck only because its inner problem ended too soon.
    share = _RELATIVE_ERROR ** (1 + plan.stuck).astype(slope.dtype)
    gain = steering.gain_left(solver, state, turn, now.nit - course.first_nit)
    is_solved = turn.is_made & (gain <= share * jnp.sum(pulls * steps) / 2)
    is_solved &= slope <= share * jnp.minimum(
        _norm(pulls * scales.sizes / scales.energy), course.first_slope
    )

    # Meeting a constraint takes smaller steps than any that still matter to f.
    is_loose = ~is_met & ~plan.is_restoring
    is_rough = (slope > _POLISHED * jnp.sqrt(solver.size)) & ~plan.is_restoring
    is_idle = now.progress.wait >= _IDLE_EVALUATIONS
    state = steering.postpone_check(state, (is_loose | is_rough) & ~is_idle)
    has_ended = steering.has_settled(state) | steering.has_stalled(state)

    pauses = is_loose & (is_solved | has_ended)
    pauses |= is_feasible & (plan.is_restoring | ~plan.has_been_feasible)
    pauses |= ~plan.has_begun | course.has_strayed(violations)
    pauses |= scales.moves_to(state.descent.best.x) > _MOST_MOVES
    is_open = (now.status == RUNNING) | (turn.is_made & (now.status == int(Status.MAX_ITER)))
    tested = dataclasses.replace(solver, limits=tests)
    passed = stopping.gradient_test_at_best(tested, state.descent, course.start_norm)
    passes = is_met & plan.has_begun & ~plan.is_restoring & (passed != RUNNING)
    return steering.stop(
        steering.pause(state, pauses & (now.status == RUNNING)), passed, is_open & passes
    )


def findings(
    solver: Solver, stack: Stack, course: Course, state: State, scales: Scales
) -> Findings:
    """At the best point, where `scales` hold. Those of the `course` are from before the descent."""
    parts, x, eps, old = parts_of(state), state.descent.best.x, stack.eps, course.scales
    penalty, values, plan = course.merit(stack).penalty, parts.values, course.plan
    violations, errors = penalty.violations(values), penalty.errors(values)
    strict, lenient = (tolerances(scales, flag, eps) for flag in (False, True))
    status, here = steering.unpause(state).status, course._replace(scales=scales)

    # The slope is judged beside what must cancel in it: f's own, or in restoration the rows' pulls.
    slope, pulls = slope_of(solver, state, scales), penalty.estimates(values) * scales.sizes
    gradient = solver.layout.pack(parts.jac)
    own = gradient * scales.units / scales.energy
    allowed = where(
        plan.is_restoring,
        eps**0.25 * _norm(pulls / scales.energy),
        eps ** (1 / 3) * jnp.sqrt(own.dot(own)),
    )
    least = max(_LEAST_SLOPE, _ROUNDINGS_OF_A_SLOPE * eps) * jnp.sqrt(solver.size)
    # With no multiplier to get right, the solver's own verdict will do. So will the user's test.
    is_enough = (slope <= least) | jnp.all(pulls == 0) | solver.has_tolerance
    is_stationary = (slope <= allowed) | (is_enough & ~plan.is_restoring)

    # A minimum at infinity is no divergence: on the way there, the slope fades.
    is_huge = abs(x).max() > min(_DIVERGED, eps**-1.5) * jnp.maximum(scales.first_length, 1)
    is_huge &= (2 * scales.energy > old.energy) & (
        solver.scalar(parts.fun) < -_NEAR * scales.energy
    )
    has_overflowed = solver.scalar(parts.fun) < -(float(np.finfo(x.dtype).max) ** 0.75)
    fall = course.nudged_value - solver.scalar(parts.fun)
    return Findings(
        status=status,
        share_left=here.distance(penalty.steps(values)) / here.distance(course.last_steps),
        is_feasible=jnp.all(violations <= lenient),
        is_close=jnp.all(errors <= lenient),
        is_met=jnp.all(errors <= strict),
        is_near=jnp.all(violations <= _NEAR * (scales.terms + scales.norms)),
        is_stationary=is_stationary,
        is_nearly_stationary=slope <= eps ** (1 / 6) * jnp.sqrt(own.dot(own)),
        has_faltered=steering.has_stalled(state)
        & (slope > _RELATIVE_ERROR * course.first_slope)
        & (slope > 1),
        has_no_slope=slope == 0,
        has_strayed=course.has_strayed(violations),
        has_moved=plan.has_begun & (old.moves_to(x) > _MOST_MOVES),
        is_huge=is_huge | has_overflowed,
        is_curable=jnp.isfinite(solver.scalar(parts.fun) + gradient.sum() + jnp.sum(values)),
        may_be_a_saddle=steering.has_met_negative_curvature(state) & penalty.is_weak(values).any(),
        has_fallen=fall > eps**0.5 * scales.energy,
    )


def slope_of(solver: Solver, state: State, scales: Scales) -> Array:
    """The norm of the merit's gradient on the free variables, over f's typical slope."""
    x, gradient, _ = state.descent.best
    slopes = (gradient * scales.units / scales.energy).only(solver.geometry.face(x, gradient).free)
    return jnp.sqrt(slopes.dot(slopes))


def _norm(rows: Array) -> Array:
    return jnp.sqrt(jnp.sum(rows * rows))
