"""When a round ends, and what follows it: new multipliers, another penalty, or a verdict."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import first_of, where
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._solve.constraints.penalty import Penalty
from ttcg_jax._solve.constraints.scales import Scales

# How a round is ended from outside the solver. They stand in for a status until the next begins.
SOLVED = -2  # closely enough for the next step of the multipliers
PAUSED = -3  # to find the scales again
RAN_OFF = -4

# The penalty's strength is its weights over those of the scales. Beyond the last, or beyond this
# share of 1/eps, its rounding would swamp f.
_FIRST_STRENGTH, _GROWTH, _STRONGEST, _SHARE_OF_PRECISION = 30.0, 10.0, 1e12, 0.1
# A round that leaves more than the first share of the violation raises the strength. With more than
# the second, its multipliers are not believed. With more than the third, it is stuck.
_SLOW, _UNSOUND, _STUCK = 0.25, 0.5, 0.9
# After so many stuck rounds in a row, x is nudged, and each round gets the solver's own verdict.
_SUSPICIOUS = 4
# A round is solved once the merit has this share left to gain of what the multipliers' step will.
# Each stuck round tightens that by the second factor.
_SHARE_OF_STEP, _TIGHTENING = 0.1, 0.01
# The merit's slope must also be under this share of its first, and of f's.
_FLAT = 0.1
# A round has run off once its rows are so many typical moves further from their limits.
_FAR = 10.0
_MOST_UNDONE = 8
# After so many in a row, the scales are to blame: the next sets out from part of the way there.
_UNDONE_IN_PLACE = 3
# The steps of the first round, before its scales are checked; fewer if f has shown no slope yet.
# Each round is granted so many times more.
_FIRST_PATIENCE, _BLIND_PATIENCE, _PATIENCE_GROWTH = 10, 2, 4
# Weights that change by more than this make what the solver has learned worthless.
_UPHEAVAL = 1e3

# A row is met within this share of its terms, and also within this much in its own units.
_SHARE_OF_TERMS, _ABSOLUTE = 1e-8, 1e-7
# Where the rounds get no closer, so many times more will do.
_LENIENCY = 5
# Terms that head for zero count as this share of their largest, or of a typical move.
_VANISHING = 1e-3
# No row can be met within fewer roundings of its terms; and some are noisy by the second number.
_ROUNDINGS, _NOISY_ROUNDINGS = 4, 256
# Of f's typical slope: the Lagrangian's to aim at, and one that only a swamping penalty excuses.
_POLISHED, _STEEP = 1e-6, 0.03


class Schedule(NamedTuple):
    """What one round hands to the next."""

    multipliers: Array
    strength: Array
    last_steps: Array  # of the multipliers, over the weights
    is_lenient: Array  # the rows are as close as their noise allows
    stuck: Array  # rounds in a row
    undone: Array  # likewise
    patience: Array  # in steps; 0 until the round's start has been evaluated
    farthest: Array  # the distance beyond which a round has run off

    @classmethod
    def first(cls, zeros: Array) -> "Schedule":
        zero, none = jnp.zeros((), zeros.dtype), jnp.int32(0)
        return cls(zeros, zero, zeros + np.inf, zero > 0, none, none, none, zero + np.inf)

    def forgetful(self) -> "Schedule":
        """For a problem that has changed, whose violation is no sign of slow progress."""
        kept = {name: getattr(self, name) for name in ("multipliers", "strength", "patience")}
        return Schedule.first(jnp.zeros_like(self.multipliers))._replace(**kept)

    @property
    def has_begun(self) -> Array:
        return self.patience > 0

    @property
    def is_at_x0(self) -> Array:
        return ~self.has_begun & (self.undone == 0)

    @property
    def is_thorough(self) -> Array:
        return self.stuck >= _SUSPICIOUS

    @property
    def growth(self) -> Array:
        return self.strength / _FIRST_STRENGTH

    def weights(self, scales: Scales) -> Array:
        return self.strength * scales.weights

    def gain_allowed(self, penalty: Penalty, steps: Array) -> Array:
        """What a solved round may leave."""
        share = _SHARE_OF_STEP * _TIGHTENING ** self.stuck.astype(steps.dtype)
        return share * jnp.sum(penalty.weighted(steps) * steps) / 2


def slope_allowed(now: Schedule, first_slope: Array, scales: Scales, eps: float) -> Array:
    """Likewise. Loose rounds leave the multipliers rough, which no strength makes up for."""
    of_f = _FLAT * scales.energy / jnp.sqrt(jnp.maximum(now.growth, 1))
    return jnp.minimum(_FLAT * first_slope, jnp.maximum(of_f, slope_aimed_at(now, scales, eps)))


def slope_aimed_at(now: Schedule, scales: Scales, eps: float) -> Array:
    """Across a stiff penalty, a slope that spoils the multipliers may leave little to gain."""
    share = jnp.maximum(_POLISHED, _ROUNDINGS * eps * now.strength)
    return where(scales.energy > 0, share * scales.energy, np.inf)


def tolerances(scales: Scales, is_lenient: Any, eps: float) -> Array:
    """For each row, the residual within which it is met."""
    terms = scales.terms + _VANISHING * jnp.maximum(scales.largest_terms, scales.sizes)
    strict = jnp.maximum(jnp.minimum(_SHARE_OF_TERMS * terms, _ABSOLUTE), _ROUNDINGS * eps * terms)
    lenient = jnp.maximum(_LENIENCY * strict, _NOISY_ROUNDINGS * eps * terms)
    lenient = jnp.maximum(lenient, _ROUNDINGS * eps * scales.largest_terms)
    return where(is_lenient, lenient, strict)


def distance(steps: Array, scales: Scales) -> Array:
    """In typical moves."""
    return jnp.sqrt(jnp.sum(jnp.square(steps / scales.sizes)))


class Outcome(NamedTuple):
    """Where a round ended."""

    status: Array
    penalty: Penalty
    values: Array
    slope: Array  # the largest of the Lagrangian's, times a typical move
    is_undone: Array
    excursion: Array  # the rows' distance from their limits, in the round's own scales


class Decision(NamedTuple):
    schedule: Schedule
    status: Array  # RUNNING, if another round follows
    is_nudged: Array  # off a point where a row may have no slope
    is_cold: Array
    share_kept: Array  # of the way that an undone round went


def decide(now: Schedule, outcome: Outcome, scales: Scales, size: Array, eps: float) -> Decision:
    """After a round, for `size` unknowns."""
    status, penalty, values, slope, is_undone, excursion = outcome
    is_solved = now.has_begun & (status != PAUSED) & ~is_undone
    steps = penalty.steps(values)
    share_left = distance(steps, scales) / distance(now.last_steps, scales)

    def leaves(share: float) -> Array:
        return is_solved & ~(share_left <= share)

    is_close = penalty.is_met(values, tolerances(scales, True, eps))
    is_lenient = is_close & (now.is_lenient | leaves(_UNSOUND))
    is_met = penalty.is_met(values, tolerances(scales, is_lenient, eps))
    stuck = where(is_solved, where(leaves(_STUCK) & ~is_met, now.stuck + 1, 0), now.stuck)
    # The first stuck round may only have ended too soon.
    rises = (leaves(_SLOW) & ~is_close & (stuck != 1)) | is_undone
    is_believed = is_solved & (~(rises & leaves(_UNSOUND)) | is_close | (stuck >= _SUSPICIOUS))
    patience = jnp.clip(_PATIENCE_GROWTH * now.patience, _FIRST_PATIENCE, 2**28)
    reach = distance(penalty.violations(values), scales) + jnp.sqrt(size + len(values))
    has_run_off = (excursion > now.farthest) & (excursion < np.inf)
    moves_on = has_run_off & (now.undone >= _UNDONE_IN_PLACE)
    following = Schedule(
        multipliers=where(is_believed, penalty.estimates(values), now.multipliers),
        strength=_strength(now, penalty, scales, rises, excursion > now.farthest / _FAR, eps),
        last_steps=where(is_solved, steps, now.last_steps),
        is_lenient=is_lenient,
        stuck=stuck,
        undone=where(is_undone, now.undone + 1, where(is_solved, 0, now.undone)),
        patience=first_of(
            (moves_on, 0),
            (is_undone, now.patience),
            (~now.has_begun & ~(scales.energy > 0), _BLIND_PATIENCE),
            otherwise=patience,
        ),
        farthest=where(is_undone, now.farthest, _FAR * reach),
    )

    # Multipliers that the weights cannot hold near the limits would make every round run off.
    is_overpowered = distance(now.multipliers / following.weights(scales), scales) > now.farthest
    following = following._replace(
        multipliers=where(is_undone & is_overpowered, 0 * now.multipliers, following.multipliers)
    )

    is_stranded = is_solved & ~is_met & (((slope == 0) & (now.stuck == 0)) | (stuck == _SUSPICIOUS))
    is_nudged = is_stranded | (status == int(Status.NOT_FINITE_AT_START))
    change = jnp.mean(jnp.abs(jnp.log(following.weights(scales) / penalty.weights)))
    is_cold = is_undone | is_nudged | ~(change < math.log(_UPHEAVAL))
    verdict = _verdict(following, outcome, scales, is_solved, is_met, size, eps)
    share_kept = where(moves_on, now.farthest / _FAR / excursion, 0)
    return Decision(following, verdict, is_nudged, is_cold, share_kept)


def _strongest(eps: float) -> float:
    return min(_SHARE_OF_PRECISION / eps, _STRONGEST)


def _strength(
    now: Schedule, penalty: Penalty, scales: Scales, rises: Array, has_strayed: Array, eps: float
) -> Array:
    # Where the scales' weights have risen, the strength gives back what it made up for.
    level = jnp.exp(jnp.mean(jnp.log(penalty.weights / scales.weights)))
    strength = where(level < 0.99 * now.strength, level, now.strength)
    # Weights that fell as x strayed would let it stray further, from one scale to the next.
    strength = where(has_strayed, jnp.fmin(level, _strongest(eps)), strength)
    strength = jnp.fmax(strength, _FIRST_STRENGTH)
    return where(rises, jnp.minimum(_GROWTH * strength, _strongest(eps)), strength)


def _verdict(
    following: Schedule,
    outcome: Outcome,
    scales: Scales,
    is_solved: Array,
    is_met: Array,
    size: Array,
    eps: float,
) -> Array:
    status, penalty, values, slope, *_ = outcome
    # Multipliers that dwarf f's slope, and yet balance, show that no move lessens the violation.
    pull = jnp.max(jnp.abs(penalty.estimates(values)) * scales.sizes)
    is_hopeless = pull > jnp.sqrt(_strongest(eps) * size) * scales.energy
    is_hopeless |= following.strength >= _strongest(eps)
    is_hopeless &= following.stuck > _SUSPICIOUS + 1
    is_swamped = (status == int(Status.CONVERGED)) & (slope > _STEEP * scales.energy)
    is_lost = following.undone > _MOST_UNDONE
    return first_of(
        (is_lost & (status == int(Status.NOT_FINITE_AT_START)), status),
        (is_lost, Status.UNBOUNDED),
        (~is_solved, RUNNING),
        (
            is_met & is_swamped & (following.growth > 1) & (scales.energy > 0),
            Status.PRECISION_LIMIT,
        ),
        (is_met & (status != SOLVED), status),
        (
            is_hopeless & penalty.is_met(values, eps**0.5 * scales.largest_terms),
            Status.PRECISION_LIMIT,
        ),
        (is_hopeless, Status.INFEASIBLE),
        otherwise=RUNNING,
    )
