"""The user's stopping tests, and the descent's own reasons to end."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import first_of, where
from ttcg_jax._core.descent import infinity
from ttcg_jax._core.descent.direction import Step
from ttcg_jax._core.descent.noise import is_out_of_patience
from ttcg_jax._core.descent.reading import Reading
from ttcg_jax._core.descent.state import (
    BREAKDOWN,
    IDLE,
    NEVER,
    SETTLED,
    SPENT,
    STALLED,
    Context,
    Descent,
    Scalars,
)
from ttcg_jax._core.floats import from_range
from ttcg_jax._core.method.search import longest_step
from ttcg_jax._core.metrics import Turn
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.status import RUNNING, Status

# A gain below this share of f no longer matters, even where the dtype could show it.
_SHARE_OF_F = 1e-10
# Nor does a gain below this share of a large constant in f, whose rounding would hide it.
_SHARE_OF_A_CONSTANT = 1e-12
# Below this share of f, a gain is not worth pursuing even to bring a large gradient down.
_SHARE_OF_NOTHING = 1e-16
# In single precision that share is eps to this power, which the slopes can still resolve.
_DIGITS_OF_NOTHING = 1.5
# A descent aims this many times lower than the verdict asks, since its own forecast is rough.
LEEWAY = 10
# A descent that polishes aims this many times lower still, for three more digits of the gradient.
_POLISHED = 1e6


def gradient_test(solver: Solver, norm: Array, length: Any, start_norm: Array) -> Array:
    """The status of the user's test that a gradient of these sizes passes, or RUNNING."""
    limits = solver.limits
    cases: list[tuple[Any, int]] = [(norm <= limits.gtol, Status.CONVERGED)]
    if limits.gtol_l2 is not None:
        cases.insert(0, (jnp.maximum(length, norm) <= limits.gtol_l2, Status.CONVERGED_L2))
    if limits.gtol_rel is not None:
        start_norm = where(start_norm == np.inf, norm, start_norm)
        cases.insert(0, (norm <= limits.gtol_rel * start_norm, Status.CONVERGED_RELATIVE))
    return first_of(*cases, otherwise=RUNNING)


def gradient_test_at(solver: Solver, context: Context, now: Scalars, seen: Reading) -> Any:
    """Likewise for a trial, which must also be low: a search can step onto a hilltop."""
    if not solver.has_tolerance:
        return np.int32(RUNNING)
    is_low = seen.value <= jnp.maximum(now.origin.value, now.best.value) + seen.line_noise
    counts = now.is_active & seen.is_allowed & (is_low | ~now.is_searching)
    return where(counts, gradient_test(solver, seen.norm, seen.length, context.start_norm), RUNNING)


def gradient_test_at_best(solver: Solver, descent: Descent, start_norm: Array) -> Any:
    if not solver.has_tolerance:
        return np.int32(RUNNING)
    best, length = descent.best, None
    if solver.limits.gtol_l2 is not None:
        stationarity = solver.geometry.stationarity(best.x, best.gradient)
        length = jnp.sqrt(stationarity.dot(stationarity))
    return gradient_test(solver, descent.scalars.best.norm, length, start_norm)


def may_pass(solver: Solver, context: Context, now: Scalars, seen: Reading, ratio: Array) -> Any:
    """Whether `ratio` times the trial's gradient would pass, so that it is worth evaluating."""
    if not solver.has_tolerance:
        return np.False_
    length = None if seen.length is None else ratio * seen.length
    return gradient_test(solver, ratio * seen.norm, length, context.start_norm) != RUNNING


def cap_reached(solver: Solver, context: Context, now: Scalars) -> Array:
    """The status of the cap that the counts have reached, or RUNNING."""
    return first_of(
        (now.nit >= solver.limits.max_iter, Status.MAX_ITER),
        (solver.spent(now.nfev, context.nhev) >= solver.limits.max_evals, Status.MAX_EVALS),
        otherwise=RUNNING,
    )


def little(solver: Solver, context: Context, value: Array, norm: Array) -> Array:
    """A fall of f that no longer matters, at a point with that value and max|g|."""
    size, fall = jnp.abs(value), context.fall_to(value)
    # Where f goes to zero, no share of it is ever reached; only its fall can be the measure.
    vanished = max(solver.eps**2, solver.traits.share_of_fall) * fall
    vanished = where((size <= vanished) & (norm <= solver.limits.gtol), vanished, 0)
    share = max(_SHARE_OF_F, solver.eps) * context.scale_of(value)
    return share + min(solver.eps, _SHARE_OF_A_CONSTANT) * size + vanished


def is_negligible(
    solver: Solver, context: Context, value: Array, norm: Array, gain: Array, is_idle: Any = False
) -> Array:
    """Whether little is left to gain, and the gradient is small or falls no more; or nothing is."""
    nothing = max(solver.eps**_DIGITS_OF_NOTHING, _SHARE_OF_NOTHING) * context.scale_of(value)
    return gain <= where(
        (norm <= solver.limits.gtol) | is_idle, little(solver, context, value, norm), nothing
    )


def _has_settled(
    solver: Solver, context: Context, now: Scalars, seen: Reading, turn: Turn
) -> Array:
    """Whether the next step promises so little that it is time for a verdict."""
    forecast = now.bracket.step * turn.slope * (-0.5 * context.per_unit)
    # Without full memory, the next step gains only a small part of what is left.
    gain = forecast * (turn.scale if solver.traits.is_self_scaled else now.nit.astype(solver.dtype))
    if solver.polishes:  # only a descent that polishes then has a budget
        gain *= where(context.budget < NEVER, solver.scalar(_POLISHED), 1)
    is_idle = now.progress.wait >= IDLE
    is_little = is_negligible(solver, context, now.origin.value, seen.norm, gain, is_idle)
    if solver.measures_start:
        move = turn.step * now.pace
        is_little |= infinity.leads_there(solver, context, now.origin.value, move, LEEWAY * gain)
    return is_little | (forecast <= seen.resolution / LEEWAY)


def concluded(
    solver: Solver,
    context: Context,
    before: Scalars,
    now: Scalars,
    seen: Reading,
    step: Step,
    turn: Turn,
) -> Scalars:
    """`now`, with any ending or status that the trip from `before` has earned."""
    limits, is_taken, origin = solver.limits, step.is_taken, now.origin
    is_stuck = step.has_failed | (before.is_searching & is_out_of_patience(now))
    tiny = from_range(solver.dtype, lambda least, _: least / solver.eps)
    endings = [
        (is_stuck, where(origin.interpolated, np.int32(BREAKDOWN), np.int32(STALLED))),
        (is_taken & ~((step.products.gg > tiny) & (step.products.gg < 1 / tiny)), BREAKDOWN),
    ]
    if solver.measuring or solver.setup:
        has_fallen = (now.progress.value < before.progress.value) & ~origin.interpolated
        is_spent = before.is_searching & (is_taken | has_fallen) & (now.nit >= context.budget)
        endings.append((is_spent, SPENT))
    if not solver.has_tolerance:
        endings.insert(1, (is_taken & _has_settled(solver, context, now, seen, turn), SETTLED))

    is_endless = (
        before.is_searching & ~is_taken & (now.bracket.low.step >= longest_step(solver.dtype))
    )
    stops = [
        (now.status != RUNNING, now.status),
        ((now.best.norm == np.inf) & ~seen.is_void, Status.NOT_FINITE_AT_START),
        (is_taken & seen.is_indefinite, Status.BAD_PRECONDITIONER),
        (is_endless, Status.UNBOUNDED),
    ]
    if limits.ftol is not None:
        size = jnp.maximum(jnp.abs(origin.value), jnp.abs(before.origin.value))
        is_small = jnp.abs(origin.value - before.origin.value) <= limits.ftol * size
        stops.append((is_taken & is_small, Status.SMALL_F_CHANGE))
    if limits.xtol is not None:
        stops.append((is_taken & (seen.stride * turn.step <= limits.xtol), Status.SMALL_X_CHANGE))
    spent = solver.spent(now.nfev, context.nhev)
    status = first_of(*stops, otherwise=cap_reached(solver, context, now))
    is_owed = origin.unevaluated & (before.is_searching | seen.is_void) & (spent < limits.max_evals)
    return now._replace(
        origin=origin._replace(unevaluated=is_owed),
        ending=first_of(*endings, otherwise=now.ending),
        status=where(before.is_active, status, now.status),
    )
