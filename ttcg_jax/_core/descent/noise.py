"""Life with noise in f: which changes to believe, which point is best, and what is progress."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.control import where
from ttcg_jax._core.descent.reading import Reading
from ttcg_jax._core.descent.state import IDLE, Context, Progress, Scalars
from ttcg_jax._core.method.search import Point, Trial
from ttcg_jax._core.solver import Solver

# Of |f|. More would hide a wrong gradient in single precision.
_MOST_NOISE = 2e-5
# So many evaluations without gain end a descent whose steps are lost in the rounding of x.
_LOST_STEPS = 20
# So many, and one for each iteration so far, end any other.
_LEAST_PATIENCE = 200
# A slope or a gradient that keeps more than this share of its size has not changed.
_UNCHANGED = 0.9
# One sample of the noise understates its range so many times; and each step forgets some of it.
_NOISE_RANGE, _NOISE_KEPT = 4, 0.9
# Of the fall by the slopes: far enough from it that the line does not pass for a quadratic.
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
    shows = now.is_searching & ~origin.interpolated & is_straight
    shows &= unexplained > -0.5 * linear_change
    suggested = _NOISE_RANGE * unexplained * context.per_unit
    # Cancellation can cost half of the digits of f's terms, for which f at the start stands in.
    magnitude = jnp.maximum(jnp.abs(context.start_value), jnp.abs(origin.value))
    shows &= suggested <= min(solver.eps**0.5, _MOST_NOISE) * magnitude
    learned = jnp.maximum(now.progress.noise, where(shows, suggested, 0))

    line_noise = noise = learned + solver.last_digits(where(is_finite, seen.value, 0))
    if solver.interpolates:
        line_noise += origin.value_error * context.per_unit
    if (epsilon := solver.method.line_search.epsilon) is not None:
        line_noise += epsilon * jnp.abs(origin.value)
    by_slopes = (linear_change + step * last_slope) / 2
    believed = where(jnp.abs(change - by_slopes) <= line_noise * unit, by_slopes, change)
    if solver.interpolates:
        # The lowest value yet can seem a rise only from an origin that was estimated too low.
        # It then counts as a fall, but not as one that fits a quadratic.
        is_lowest = origin.interpolated & (seen.value < now.best.value) & (by_slopes < 0)
        believed = where(is_lowest & (believed >= 0), _DOUBTED * by_slopes, believed)
    point = Point(step, believed, seen.slope)
    ceiling = context.start_value + solver.last_digits(context.start_value)
    return seen._replace(
        trial=Trial(point, is_finite & jnp.isfinite(change), linear_change, seen.is_bent),
        is_allowed=is_finite & (seen.value <= ceiling),
        learned_noise=learned,
        noise=noise,
        line_noise=line_noise,
    )


def is_best(now: Scalars, seen: Reading) -> Array:
    """Between values that differ by noise alone, the smaller gradient wins."""
    best, noise = now.best, seen.noise
    is_level = seen.value <= jnp.minimum(now.progress.value, best.value) + noise
    is_better = (seen.value < best.value - noise) | (seen.norm < best.norm)
    return (best.norm == np.inf) | (seen.is_allowed & is_level & is_better)


def progress(context: Context, now: Scalars, seen: Reading) -> Progress:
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
    return Progress(
        value=where(has_fallen, seen.value, before.value),
        norm=where(has_gained, seen.norm, before.norm),
        wait=where(
            has_gained,
            0,
            before.wait + where(is_lost, lax.div(_patience(now), np.int32(_LOST_STEPS)), 1),
        ),
        noise=seen.learned_noise,
        promise=where(curves, promise, before.promise),
    )


def _patience(now: Scalars) -> Array:
    """The evaluations without gain that end a descent."""
    return _LEAST_PATIENCE + now.nit


def is_out_of_patience(now: Scalars) -> Array:
    return now.progress.wait >= _patience(now)


def faded(progress: Progress, has_stepped: Array) -> Progress:
    """Noise falls as f does."""
    return progress._replace(noise=where(has_stepped, _NOISE_KEPT * progress.noise, progress.noise))
