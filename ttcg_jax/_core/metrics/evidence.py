"""How far the learned diagonal D should follow a step.

Any change of preconditioner loses conjugacy, and a rotated problem has no diagonal to find. So each
pair (d, y) is first tested for whether a diagonal Hessian explains it. If the Hessian is diagonal,
every dᵢyᵢ is positive, however large the angle between d and y. If it has no preferred axes, the
entries behave like correlated Gaussians, and Σ|dᵢyᵢ| has a known size. The *evidence* runs from 0
in the second case to 1 in the first, and sets how far Dᵢ moves towards |dᵢ/yᵢ|.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ttcg_jax._core.control import select

# D learns only from evidence above this, which a rotated problem does not reach.
_LEAST_EVIDENCE = 0.6
# With few unknowns a pattern arises by chance more often, so the threshold rises, up to this.
_MOST_DEMANDED = 0.7
# The learning rate for each unknown is this times trust²/(_BEYOND_TRUST − trust). The trust, from 0
# to 1, is how far the evidence exceeds its threshold.
_RATE = 0.15
# This is just above 1, so that full trust gives a hundred times `_RATE`, and not infinity.
_BEYOND_TRUST = 1.01
# The weight of the newest pair in `Evidence.gain`, which must notice harm within a few tests.
_NEWEST = 0.3
# After a short step the weights being learned are scaled down, but by no factor below this, so that
# one odd step cannot ruin them.
_STEEPEST_FALL = 0.3
# A test costs a pass over the vectors. So each one that teaches nothing adds this many iterations
# to the pause before the next.
_PAUSE_GROWTH = 0.5
# The longest pause, in iterations, so that a Hessian that becomes diagonal is still noticed.
_LONGEST_PAUSE = 7
# Each time D is dropped, the wait before it learns again grows by this factor. A drop costs a
# restart, so drops must soon become rare.
_BAN_GROWTH = 8
# D is dropped once `Evidence.gain` falls below minus this. It exceeds rounding error, or the
# identity could seem to do worse than itself.
_TOLERATED_LOSS = 1e-3
# Learning moves a weight by at most this factor from its first value, which keeps it in range.
_SPREAD = 1e12


class Evidence(NamedTuple):
    """What the tests of the pairs have shown so far. Times are counts of iterations."""

    mean: Array  # a running mean of the evidence
    gain: Array  # a running mean of how much better than the identity D fits the pairs
    pause: Array  # between two tests, which grows while nothing is learned
    ban: Array  # the wait after D was last dropped
    longest: Array  # of the secant steps ‖s‖/‖y‖, in D's norms
    next_look: Array
    dropped_at: Array

    @classmethod
    def new(cls, dtype: Any) -> "Evidence":
        zero = jnp.zeros((), dtype)
        return cls(zero + 1, zero, zero, zero, zero, jnp.int32(0), jnp.int32(-1))


def weigh(
    before: Evidence, sums: dict[str, Array], count: Array, step: Array, nit: Array, due: Array
) -> tuple[Evidence, Callable[..., Array]]:
    """The evidence after a pair, and the function that gives each variable's new weight."""
    dd, yy = sums["dd"], sums["yy"]
    lengths = jnp.sqrt(dd) * jnp.sqrt(yy)
    cosine = jnp.minimum(sums["dy"] / lengths, 1)
    # With Abramowitz and Stegun's arcsine (4.4.45), which is good to 7e-5.
    polynomial = 1.5707288 + cosine * (-0.2121144 + cosine * (0.074261 - 0.0187293 * cosine))
    arcsine = jnp.pi / 2 - jnp.sqrt(1 - cosine) * polynomial
    by_chance = 2 / jnp.pi * (jnp.sqrt(1 - cosine * cosine) + cosine * arcsine)
    evidence = (by_chance - sums["overlap"] / lengths) / (
        by_chance - cosine + jnp.finfo(dd.dtype).eps
    )
    gain = jnp.log((sums["plain_dd"] / dd) * (sums["plain_yy"] / yy))
    usable = (cosine > 0) & jnp.isfinite(gain)
    evidence, gain = jnp.where(usable, jnp.clip(evidence, 0, 1), 0), jnp.where(usable, gain, 0)

    mean, mean_gain = (before.mean + evidence) / 2, (1 - _NEWEST) * before.gain + _NEWEST * gain
    least = jnp.minimum(_LEAST_EVIDENCE + 1 / jnp.sqrt(count), _MOST_DEMANDED)
    trust = jnp.maximum(jnp.minimum(evidence, mean) - least, 0) / (1 - least)
    rate = count * _RATE * trust * trust / (_BEYOND_TRUST - trust)
    # Smooth modes of a differential operator look diagonal too. D then does worse than no scaling.
    harmful = due & (mean_gain < -_TOLERATED_LOSS) & (gain < 0)
    ban = jnp.where(harmful, _BAN_GROWTH * jnp.maximum(before.ban, 1), before.ban)
    pause = jnp.where(
        (trust > 0) | harmful, 0, jnp.minimum(before.pause + _PAUSE_GROWTH, _LONGEST_PAUSE)
    )
    # A pair informs only the variables that dominate it. If their weights rose together, the step
    # would shorten and freeze the others. So they are scaled down as much as the step has shrunk.
    secant_step = jnp.where(usable, step * jnp.sqrt(dd / yy), 0)
    shortfall = secant_step / before.longest
    lag = jnp.where(shortfall < 1, jnp.maximum(shortfall, _STEEPEST_FALL), 1)
    after = Evidence(
        mean=jnp.where(harmful, 0, mean),
        gain=jnp.where(harmful, 0, mean_gain),
        pause=pause,
        ban=ban,
        longest=jnp.where(harmful, 0, jnp.maximum(secant_step, before.longest)),
        next_look=nit + 1 + jnp.where(harmful, ban, pause).astype(jnp.int32),
        dropped_at=jnp.where(harmful, nit, before.dropped_at),
    )
    rise, fall, learns = rate * lag / dd, rate / (lag * yy), due & (trust > 0)

    def new_weight(weight: Array, first: Array, d: Array, y: Array) -> Array:
        ratio = (weight + rise * d * d) / (weight * (1 + fall * weight * y * y))
        # A measured weight may lie beyond the spread.
        least, most = jnp.minimum(weight, first / _SPREAD), jnp.maximum(weight, first * _SPREAD)
        learned = jnp.clip(weight * jnp.sqrt(ratio), least, most)
        return jnp.where(harmful, first, jnp.where(learns, learned, weight))

    return select(due, after, before), new_weight
