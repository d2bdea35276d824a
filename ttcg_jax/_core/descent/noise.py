"""Life with noise in f: which changes to believe, which point is best, and what is progress."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.control import computed_once, where
from ttcg_jax._core.descent.reading import Reading
from ttcg_jax._core.descent.state import IDLE, Context, Progress, Scalars
from ttcg_jax._core.method.search import Point, Trial
from ttcg_jax._core.solver import Solver

# Noise is believed up to this share of |f|. More would hide a wrong gradient in single precision.
_MOST_NOISE = 2e-5
# This many evaluations without a gain end a descent whose steps are lost in the rounding of x.
_LOST_STEPS = 20
# Any other descent may take this many, and one for each iteration so far, since slopes can still
# lead where values show nothing.
_LEAST_PATIENCE = 200
# A slope or a gradient that keeps more than this share of its size counts as unchanged.
_UNCHANGED = 0.9
# The range of the noise is taken to be this many times one sample of it.
_NOISE_RANGE = 4
# Each step keeps this share of the estimate, since noise usually falls as f does.
_NOISE_KEPT = 0.9
# After a fall of this many times the noise, the noise is taken to have shrunk with |f|.
_FAR_BEYOND_NOISE = 100
# A doubtful fall counts as this share of what the slopes predict, so that the line does not pass
# for a quadratic.
_DOUBTED = 0.7


def allowed_for(solver: Solver, context: Context, now: Scalars, seen: Reading) -> Reading:
    """Where f agrees with its slopes to within noise, believe the slopes.

    The test of sufficient decrease then becomes Hager and Zhang's approximate one.
    """
    origin, step, unit = now.origin, now.bracket.step, context.unit
    change, (first_slope, last_slope) = (seen.value - origin.value) * unit, seen.chord_slopes
    linear_change, is_finite = step * first_slope, seen.norm < np.inf

    # Where the slope has not changed, f must follow it. What it does besides is noise.
    is_straight = jnp.abs(seen.slope - seen.origin_slope) < (_UNCHANGED - 1) * seen.origin_slope
    unexplained = jnp.abs(change - linear_change)
    shows = is_straight & (unexplained > -0.5 * linear_change)
    by_slopes = (linear_change + step * last_slope) / 2
    # Cancellation can cost half of the digits of f's terms, for which f at the start stands in.
    share: Any = min(solver.eps**0.5, _MOST_NOISE)
    if solver.measuring:
        # An f that has cancelled to zero moves in whole roundings of its terms: not at all, or by
        # more than its slopes explain.
        is_zero = jnp.minimum(origin.value, seen.value) <= 0
        is_zero &= jnp.abs(origin.value) * unit <= _NOISE_RANGE * jnp.abs(change)
        most = step * (jnp.abs(first_slope) + jnp.abs(last_slope))
        is_stepped = is_zero & ((change == 0) | (jnp.abs(change) > most))
        unexplained = where(is_stepped, jnp.abs(change - by_slopes), unexplained)
        shows, share = shows | is_stepped, where(is_stepped, solver.scalar(solver.eps**0.5), share)
    shows &= now.is_searching & ~origin.interpolated
    suggested = _NOISE_RANGE * unexplained * context.per_unit
    magnitude = jnp.maximum(jnp.abs(context.start_value), jnp.abs(origin.value))
    shows &= suggested <= share * magnitude
    learned = jnp.maximum(now.progress.noise, where(shows, suggested, 0))

    line_noise = noise = learned + solver.last_digits(where(is_finite, seen.value, 0))
    if solver.interpolates:
        line_noise += origin.value_error * context.per_unit
    if (epsilon := solver.method.line_search.epsilon) is not None:
        line_noise += epsilon * jnp.abs(origin.value)
    believed = where(jnp.abs(change - by_slopes) <= line_noise * unit, by_slopes, change)
    if solver.interpolates:
        # The lowest value yet can seem a rise only from an origin that was estimated too low.
        # It then counts as a fall, but not as one that fits a quadratic.
        is_lowest = origin.interpolated & (seen.value < now.best.value) & (by_slopes < 0)
        believed = where(is_lowest & (believed >= 0), _DOUBTED * by_slopes, believed)
    believed, noise, learned = computed_once((believed, noise, learned))
    point = Point(step, believed, seen.slope)
    ceiling = context.start_value + solver.last_digits(context.start_value)
    return seen._replace(
        trial=Trial(point, is_finite & jnp.isfinite(change), linear_change, seen.is_bent),
        is_allowed=is_finite & (seen.value <= ceiling),
        learned_noise=learned,
        noise=noise,
        line_noise=line_noise,
    )


def is_best(solver: Solver, now: Scalars, seen: Reading) -> Array:
    """Between values that differ by noise alone, the smaller gradient wins."""
    best, noise = now.best, seen.noise
    is_level = seen.value <= jnp.minimum(now.progress.value, best.value) + noise
    is_better = (seen.value < best.value - noise) | (seen.norm < best.norm)
    if solver.measures_start:
        # A tie goes to a line's first trial, so that a variable on which f no longer depends can
        # move back. A shorter trial must not undo that.
        is_tie = (seen.value == best.value) & (seen.norm == best.norm)
        is_better |= is_tie & (now.bracket.trials == 0)
    return (best.norm == np.inf) | (seen.is_allowed & is_level & is_better)


def progress(solver: Solver, context: Context, now: Scalars, seen: Reading) -> Progress:
    before, trial, slope = now.progress, seen.trial, seen.origin_slope
    has_fallen = trial.finite & (seen.value < before.value - seen.noise)
    has_flattened = (seen.value <= before.value + seen.noise) & (
        seen.norm < _UNCHANGED * before.norm
    )
    has_gained = has_fallen | has_flattened

    # Steps that x still resolves may be slow progress below the noise in f: wait far longer.
    is_lost = (before.wait > IDLE) & (-trial.linear_change <= seen.resolution * context.unit)
    # The error of an interpolated slope would pass for curvature on a short step.
    curves = (
        trial.finite & ~now.origin.interpolated & (seen.slope > _UNCHANGED * slope) & (slope < 0)
    )
    promise = trial.linear_change * (slope / (seen.slope - slope)) * (0.5 * context.per_unit)
    noise = seen.learned_noise
    if solver.measuring:
        # The verdict relies on the noise, so an estimate from where f was far larger must not stay.
        has_left = has_fallen & (before.value - seen.value > _FAR_BEYOND_NOISE * noise)
        noise *= where(has_left, jnp.fmin(jnp.abs(seen.value / before.value), 1), 1)
    return Progress(
        value=where(has_fallen, seen.value, before.value),
        norm=where(has_gained, seen.norm, before.norm),
        wait=where(
            has_gained,
            0,
            before.wait + where(is_lost, lax.div(_patience(now), np.int32(_LOST_STEPS)), 1),
        ),
        noise=noise,
        promise=where(curves, promise, before.promise),
        lowest=solver.measuring and jnp.fmin(before.lowest, seen.value),
    )


def _patience(now: Scalars) -> Array:
    """The evaluations without gain that end a descent."""
    return _LEAST_PATIENCE + now.nit


def is_out_of_patience(now: Scalars) -> Array:
    return now.progress.wait >= _patience(now)


def faded(progress: Progress, has_stepped: Array) -> Progress:
    """Noise falls as f does."""
    return progress._replace(noise=where(has_stepped, _NOISE_KEPT * progress.noise, progress.noise))
