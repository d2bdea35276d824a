"""What follows an inner problem: new multipliers, another penalty, restoration, or a status.

This is the safeguarded method of Andreani, Birgin, Martínez and Schuverdt (2007), with Birgin and
Martínez's (2012) lowering of the penalty, and a restoration phase as in Leyffer and Vanaret (2020).
It decides from scalars alone. Each status rests on what was found at the point that is returned.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import first_of, where
from ttcg_jax._core.status import RUNNING, Status

# The penalty parameter ρ at the start. Each row's weight is ρ times the one that its scales give.
FIRST_STRENGTH = 10.0
# The factor by which ρ rises or falls.
GROWTH = 10.0
# ρ rises after an outer iteration that leaves more than this share of the rows' errors.
_SLOW = 0.25
# One that leaves more than this share is stuck.
_STUCK = 0.9
# If lowering ρ at a solution makes the errors so many times larger, the penalty is too weak to hold
# x there. Otherwise they grow about as ρ falls.
_LOST = 1e3
# Restoration begins after so many stuck iterations in a row, or after two at the largest ρ.
_MOST_STUCK = 6
# The solve gives up after so many setbacks: restorations, and inner problems that failed.
_MOST_SETBACKS = 8
# A saddle on weakly active rows is disturbed so many times, before it is taken for a minimum.
_MOST_NUDGES = 6

# These end the solve, whether or not the constraints are met.
_FINAL = (Status.MAX_ITER, Status.MAX_EVALS, Status.BAD_PRECONDITIONER, Status.STOPPED_BY_CALLBACK)
_SUCCESSES = (Status.CONVERGED, Status.CONVERGED_L2, Status.CONVERGED_RELATIVE)
_SMALL_CHANGES = (Status.SMALL_F_CHANGE, Status.SMALL_X_CHANGE)


def is_final(status: Any) -> Array:
    return jnp.any(status == np.array(_FINAL, np.int32))


class Plan(NamedTuple):
    """The scalars that one outer iteration hands to the next."""

    strength: Array  # ρ
    strongest: Array  # beyond this ρ, the rounding of the penalty's gradient would swamp that of f
    has_begun: Array  # the start has been evaluated, and the rows have weights
    is_restoring: Array  # the violation alone is being minimized
    is_lenient: Array  # the rows are as close to their limits as their noise allows
    has_been_feasible: Array
    has_diverged: Array  # so that it is unbounded, if it is feasible at all
    is_weakened: Array  # ρ was just lowered at a feasible point, to reduce its rounding
    is_weakest: Array  # that lost the point, so ρ stays up
    stuck: Array  # outer iterations in a row
    setbacks: Array
    nudges: Array  # since f last fell

    @classmethod
    def first(cls, dtype: Any, eps: float, wanted: Any = FIRST_STRENGTH) -> "Plan":
        """Rows that want a larger ρ from the start may also go further."""
        no, none = jnp.asarray(False), jnp.int32(0)
        strength = jnp.clip(jnp.asarray(wanted, dtype), FIRST_STRENGTH, eps**-0.75)
        strongest = jnp.minimum(strength / FIRST_STRENGTH * eps**-0.75, 1 / eps)
        return cls(strength, strongest, no, no, no, no, no, no, no, none, none, none)


class Findings(NamedTuple):
    """What holds at the point where an inner problem ended. The defaults are a usual iteration."""

    status: Any = RUNNING  # the solver's, on the merit; RUNNING if it was paused
    share_left: Any = 0.0  # of the rows' errors at the last solved inner problem
    is_feasible: Any = np.False_  # within the lenient tolerance
    is_close: Any = np.False_  # so, and at a limit wherever there is a multiplier
    is_met: Any = np.False_  # likewise, within the strict tolerance
    is_near: Any = np.False_  # to being feasible, so that the scales here are those that matter
    is_stationary: Any = np.False_  # the merit's slope is small beside the terms that make it up
    is_nearly_stationary: Any = np.False_  # as much so as the rounding of a strong penalty allows
    has_faltered: Any = np.False_  # its line search failed while the slope was still steep
    has_no_slope: Any = np.False_
    has_strayed: Any = np.False_  # more than half way to the bound on the violation
    has_moved: Any = np.False_  # so far that the scales no longer hold
    is_huge: Any = np.False_  # x or the fall of f is, and its slope has not faded
    is_curable: Any = np.False_  # only a row's slope is not finite, as a norm's is at zero
    may_be_a_saddle: Any = np.False_  # some curvature was negative, beside weakly active rows
    has_fallen: Any = np.False_  # f has, since the last nudge


class Decision(NamedTuple):
    plan: Plan
    status: Array  # RUNNING, if another inner problem follows
    is_solved: Array  # the inner problem was, so its errors are the ones to beat
    steps_multipliers: Array
    refits_multipliers: Array
    drops_multipliers: Array
    raises_weights: Array
    resets_weights: Array  # to those of the scales here, even if they fall
    moves_anchor: Array  # to this point
    goes_back: Array  # to the anchor
    is_undone: Array  # the inner problem is, so the scales from before it hold again
    nudges: Array


def decide(now: Plan, found: Findings) -> Decision:
    def ended(*codes: int) -> Array:
        return jnp.any(found.status == np.array(codes, np.int32))

    is_not_finite = ended(Status.NOT_FINITE_AT_START)
    is_cut_short = found.has_moved | found.has_strayed | is_not_finite | ended(Status.UNBOUNDED)
    is_cut_short |= ended(RUNNING) & found.is_feasible & ~now.has_been_feasible
    optimizes = now.has_begun & ~now.is_restoring
    # A nonconvex problem needs some penalty to have a minimum at all.
    is_lost = now.is_weakened & ~found.is_feasible & (found.share_left > _LOST)
    optimizes &= ~is_lost
    # Near the feasible set, a failed search is blamed on too strong a penalty.
    falters = (
        optimizes
        & ~is_cut_short
        & found.has_faltered
        & found.is_near
        & (now.strength > FIRST_STRENGTH)
    )
    is_solved = optimizes & ~is_cut_short & ~falters

    # The usual iteration: step the multipliers, and raise ρ unless the errors fell fast.
    is_slow = is_solved & ~(found.share_left <= _SLOW)
    is_lenient = found.is_close & (now.is_lenient | is_slow)
    is_met = is_solved & (found.is_met | is_lenient)
    has_strayed = optimizes & found.has_strayed & ~found.is_near
    rises = (is_slow & ~found.is_close) | has_strayed
    is_stuck = (rises & ~(found.share_left <= _STUCK)) | has_strayed
    stuck = where(is_stuck, now.stuck + 1, where(is_solved, 0, now.stuck))

    # The rows are met, and the solver has judged the merit.
    is_judged = is_met & (found.status != RUNNING)
    is_stationary = found.is_stationary | (now.is_weakest & found.is_nearly_stationary)
    is_a_candidate = is_judged & is_stationary & ended(*_SUCCESSES, Status.PLATEAU)
    nudges_so_far = where(found.has_fallen, 0, now.nudges)
    leaves_saddle = is_a_candidate & found.may_be_a_saddle & (nudges_so_far < _MOST_NUDGES)
    is_a_minimum = is_a_candidate & ~leaves_saddle & (ended(*_SUCCESSES) | found.may_be_a_saddle)
    has_failed = (is_judged & ~is_a_minimum & ~leaves_saddle) | falters

    # Restoration. Its verdict needs a start that was already near the least violation.
    # Beside a huge x any violation is rounding, so a moderate feasible point must be known too.
    has_diverged = found.is_huge & found.is_feasible & now.has_begun
    runs_off = optimizes & found.is_huge & ~found.is_feasible
    is_hopeless = stuck >= where(now.strength >= now.strongest, jnp.int32(2), _MOST_STUCK)
    restores = is_hopeless | runs_off | (has_diverged & ~now.has_been_feasible)
    is_restored = now.is_restoring & found.is_feasible & ~has_diverged
    is_trapped = now.is_restoring & ~found.is_feasible & ~is_cut_short & (found.status != RUNNING)
    is_trapped &= ~(found.share_left <= _SLOW)
    is_least = is_trapped & found.is_stationary & ~ended(Status.PLATEAU, *_SMALL_CHANGES)
    retreats = is_trapped & now.has_been_feasible
    resumes = is_restored | retreats

    setbacks = now.setbacks + (restores | has_failed | is_not_finite | is_trapped).astype(jnp.int32)
    gives_up = setbacks > _MOST_SETBACKS
    status = first_of(
        (is_not_finite & ~now.has_begun & (gives_up | ~found.is_curable), found.status),
        (
            (has_diverged & now.has_been_feasible) | (now.has_diverged & is_restored),
            Status.UNBOUNDED,
        ),
        (is_final(found.status), found.status),
        (is_a_minimum & ended(Status.PLATEAU), Status.CONVERGED),
        (is_a_minimum | (is_met & ended(Status.UNVERIFIED, *_SMALL_CHANGES)), found.status),
        (ended(Status.UNVERIFIED) & now.is_restoring, Status.MAX_EVALS),
        (is_least & ~now.has_been_feasible, Status.INFEASIBLE),
        # A restoration that has just begun or failed first leads to a better point to return.
        (~gives_up | restores | retreats | is_lost, RUNNING),
        (ended(Status.LINE_SEARCH_FAILED, Status.PLATEAU), found.status),
        otherwise=int(Status.PRECISION_LIMIT),
    )
    strength = where(rises | runs_off | is_lost, GROWTH * now.strength, now.strength)
    strength = where(has_failed & (falters | ~now.is_weakest), now.strength / GROWTH, strength)
    # A row may have no slope where x stands, as a norm has none at zero.
    is_stranded = (is_solved & found.has_no_slope & ~found.is_feasible) | restores | is_trapped
    is_anchored = found.is_feasible & ~found.has_moved & ~found.is_huge
    following = Plan(
        strength=jnp.clip(strength, FIRST_STRENGTH, now.strongest),
        strongest=now.strongest,
        has_begun=now.has_begun | ~is_not_finite,
        is_restoring=restores | (now.is_restoring & ~resumes),
        is_lenient=is_lenient,
        has_been_feasible=now.has_been_feasible | is_anchored,
        has_diverged=now.has_diverged | has_diverged,
        is_weakened=has_failed & ~falters & ~now.is_weakest,
        is_weakest=now.is_weakest | is_lost,
        stuck=where(restores, 0, stuck),
        setbacks=setbacks,
        nudges=nudges_so_far + leaves_saddle.astype(jnp.int32),
    )
    return Decision(
        plan=following,
        status=status,
        is_solved=is_solved | now.is_restoring | restores,
        steps_multipliers=is_solved,
        refits_multipliers=has_failed & ~falters,
        drops_multipliers=restores,
        raises_weights=rises,
        resets_weights=(is_solved & found.is_near) | falters | resumes | is_lost | ~now.has_begun,
        moves_anchor=is_anchored | ~now.has_begun,
        goes_back=retreats | has_diverged | is_lost | (is_not_finite & now.has_begun),
        is_undone=is_lost,
        nudges=leaves_saddle | (is_stranded & ~retreats) | (is_not_finite & ~now.has_begun),
    )
