"""The verdict after a descent: a minimum, a failure, or another round.

A minimum has no negative curvature, and leaves Newton's step little to gain. `criteria.py` has the
tests. If one fails, the next round tries the step that the measurement suggests. If that does not
lower f, the finding is taken for rounding error or a symmetry: a small gain is then forgiven, and
the next measurement shifts the Hessian past the negative curvature.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core import criteria, plateau
from ttcg_jax._core.control import computed_once, first_of, select, where
from ttcg_jax._core.criteria import Facts
from ttcg_jax._core.curvature import BasePoint, Curvature
from ttcg_jax._core.curvature.escape import escape, without_a_slope
from ttcg_jax._core.descent import infinity, stopping
from ttcg_jax._core.descent.noise import is_out_of_patience
from ttcg_jax._core.descent.state import BREAKDOWN, SPENT, STALLED, UNBEGUN
from ttcg_jax._core.descent.stopping import LEEWAY
from ttcg_jax._core.floats import from_range
from ttcg_jax._core.reduction import reduce_together, total
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.standing import Standing, believed_noise
from ttcg_jax._core.state import Forecast, RoundStart, State
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._core.vector import Vector

# After a fall that dwarfs f at the start, a gradient that keeps this share of its first size shows
# that f is unbounded, and not at a deep minimum.
_UNDIMINISHED = 1e-3
# So does an f that has used up this share of the dtype's exponents, where nothing can be measured.
_SHARE_OF_RANGE = 0.9
# A round that stalls or gains nothing adds this to the failure score. Each iteration of a round
# that gains takes 1 off, so slow progress goes on.
_FAILURE = 2
# Above this score the solve stops. It leaves room for a few searches along negative curvature.
_MOST_FAILURES = 16
# Unless f has vanished, a new round takes at most this share of |f| for noise. An estimate above
# that is more often a bump that a search has met, and would hide the gain of the next step.
_KEPT_NOISE = 1e-3
# The shift is raised to this many times a negative curvature that gained nothing, since the first
# that a measurement meets is seldom the most negative.
_SHIFT_GROWTH = 16
# A small shift grows by this factor instead. A symmetry's eigenvalues then look like a single one,
# which shortens the proof.
_FAST_GROWTH = 1000
# That holds up to this shift, below which float32 resolves no curvature anyway.
_SMALL_SHIFT = 1e-6
# The shift grows no further than this, which is half of a typical diagonal entry.
_MOST_SHIFT = 0.5
# A shift beyond this is more than a symmetry explains, and it shortens Newton's step noticeably.
_LARGE_SHIFT = 1e-3


class Findings(NamedTuple):
    """What the tests make of a measurement. A solve that measures nothing has these defaults."""

    noise: Any = 0.0  # in f, from the rounding of x
    is_minimum: Any = np.False_
    is_near: Any = np.False_  # what is left to gain may be forgiven
    escapes: Any = np.False_  # the next round searches along negative curvature
    goes_back: Any = np.False_  # it moves a lost variable back
    is_under_way: Any = np.False_  # a variable is coming in from a tail, which takes several steps
    is_unproven: Any = np.False_  # negative curvature, perhaps a symmetry's, cut the proof short
    is_misled: Any = np.False_  # a preconditioner that is not positive definite cut it short
    status: Any = Status.CONVERGED  # of a solve that ends here


def noise_to_keep(state: State, forecast: Forecast) -> Array:
    """The noise that the round after a measurement may assume. Any more must show itself again."""
    now = state.descent.scalars
    most = jnp.maximum(_KEPT_NOISE * jnp.abs(now.best.value), forecast.margin)
    return jnp.minimum(now.progress.noise, most)


def judge(
    solver: Solver, state: State, standing: Standing, base: BasePoint, curvature: Curvature | None
) -> tuple[Array, RoundStart, tuple[Array, Vector, Vector] | None]:
    """The solve's status, the start of the next round, and its first step as `set_out` takes it."""
    now, round_start, is_measured = state.descent.scalars, state.round_start, standing.is_measured
    is_idle, found, forecast, first_step = ~standing.has_gained, Findings(), None, None
    if curvature is not None:
        facts = _facts(solver, state, standing, base, curvature)
        found = computed_once(_findings(solver, state, facts, is_measured))
        forecast = _forecast(solver, state, standing.forecast, facts, found)
        first_step = is_measured, *_first_step(base, curvature, facts, found)
    failures = jnp.maximum(round_start.failures - where(is_idle, 0, now.nit - round_start.nit), 0)
    failures += first_of((is_idle | (now.ending == STALLED), _FAILURE), otherwise=0)
    is_stuck = (is_idle & _had_its_chance(solver, state, found)) | (failures > _MOST_FAILURES)

    status = first_of(
        (solver.measuring is not None and _has_overflowed(solver, state), Status.UNBOUNDED),
        (standing.forecast.is_near, Status.CONVERGED),
        (found.is_minimum, found.status),
        (found.is_misled, Status.BAD_PRECONDITIONER),
        (~is_stuck, RUNNING),
        (found.is_unproven, Status.UNVERIFIED),
        (found.is_near, found.status),
        otherwise=_why_stuck(solver, state, base, standing.goal + found.noise),
    )
    following = round_start._replace(
        value=now.best.value,
        norm=now.best.norm,
        nit=now.nit,
        was_measured=jnp.asarray(is_measured),
        escapes=jnp.asarray(found.escapes),
        failures=failures,
        forecast=forecast,
    )
    return status, following, first_step


def _facts(
    solver: Solver, state: State, standing: Standing, base: BasePoint, found: Curvature
) -> Facts:
    now, per_unit, context = state.descent.scalars, 1 / base.unit, state.context
    is_measured = standing.is_measured
    totals = reduce_together({"slope": base.g * found.newton}, {"inward": abs(found.inward)})
    gains = found.gain, found.sure_gain, totals["slope"] / -2
    gain, sure_gain, promise = (where(is_measured, gain * per_unit, np.inf) for gain in gains)
    facts = Facts(
        eps=solver.eps,
        size=jnp.abs(now.best.value),
        fall=context.start_value - now.best.value,
        goal=standing.goal,
        noise=now.progress.noise,
        rounding=where(is_measured, found.rounding * per_unit, 0),
        gain=gain,
        sure_gain=sure_gain,
        promise=promise,
        least=found.least,
        resolution=found.resolution,
        shift=base.shift,
        is_cut_short=jnp.logical_not(found.is_bounded),
        has_concave_variable=totals["inward"] > 0,
        has_cancelled=criteria.has_cancelled(now.best.value, now.progress.lowest),
        has_tried_in_vain=~standing.has_gained & state.round_start.was_measured,
        fading=plateau.fading(state, base, found),
    )
    if not solver.measures_start:
        return facts
    step = facts.fading.move, gain - facts.goal - facts.rounding
    leads_there = infinity.leads_there(solver, context, now.best.value, *step)
    return facts._replace(is_at_infinity=leads_there & ~facts.fading.is_everywhere)


def _findings(solver: Solver, state: State, facts: Facts, is_measured: Array) -> Findings:
    is_minimum = criteria.has_little_to_gain(facts) & ~criteria.has_negative_curvature(facts)
    is_cut_short, escapes = is_measured & facts.is_cut_short, criteria.needs_escape(facts)
    goes_back = facts.fading.is_lost & criteria.has_little_to_gain(facts)
    # Only a solve that measures its start limits its steps, so that one may not suffice.
    has_fallen = (
        solver.measures_start and state.descent.scalars.best.value < state.round_start.value
    )
    return Findings(
        noise=criteria.noise_of_rounding(facts),
        is_minimum=is_minimum & _has_come_to_rest(solver, state, facts),
        is_near=criteria.is_near(facts),
        escapes=escapes,
        goes_back=goes_back,
        is_under_way=goes_back | (escapes & facts.has_concave_variable & has_fallen),
        is_unproven=is_cut_short & (facts.shift < _MOST_SHIFT),
        is_misled=is_cut_short & ~(facts.least < 0) & (solver.precondition is not None),
        status=criteria.status_at_rest(facts),
    )


def _has_come_to_rest(solver: Solver, state: State, facts: Facts) -> Array:
    """Whether another round could add nothing to a point that passes the tests."""
    now, fall = state.descent.scalars, state.round_start.value - state.descent.scalars.best.value
    # A descent that its budget cut short may still be reducing the gradient.
    is_at_rest = (now.ending != UNBEGUN) & (now.ending != SPENT)
    is_at_rest |= (now.ending == SPENT) & (fall <= criteria.FORGIVEN_SHARE * facts.size)
    is_at_rest |= stopping.is_negligible(
        solver, state.context, *now.best, facts.gain - facts.rounding
    )
    # After a large shift, or with a lost variable, a search must first show the true gain.
    return is_at_rest & (facts.shift < _LARGE_SHIFT) & ~facts.fading.is_lost


def _first_step(
    base: BasePoint, curvature: Curvature, facts: Facts, found: Findings
) -> tuple[Vector, Vector]:
    """The gradient to assume, and the step."""
    step = base.g, curvature.newton
    if facts.fading.way_back is not None:
        step = select(found.goes_back, without_a_slope(base, facts.fading.way_back), step)
    return select(found.escapes, escape(base, curvature), step)


def _forecast(
    solver: Solver, state: State, before: Forecast, facts: Facts, found: Findings
) -> Forecast:
    """What the next measurement may take as known, if the round in between gains nothing."""
    noise = where(criteria.has_vanished(facts), facts.noise, believed_noise(state))
    margin = criteria.forgiven_gain(facts) + noise
    raised = jnp.minimum(-_SHIFT_GROWTH * facts.least, _MOST_SHIFT)
    raised = jnp.maximum(raised, jnp.minimum(-_FAST_GROWTH * facts.least, _SMALL_SHIFT))
    # Strong negative curvature that gains nothing is first blamed on a variable that f hardly
    # depends on. The next measurement leaves such variables out, and only then is the shift raised.
    is_strong = found.escapes & (raised > _LARGE_SHIFT)
    is_raised = found.escapes & (~is_strong | (before.futile_gain > 0))
    return Forecast(
        margin=margin,
        shift=jnp.fmax(where(is_raised, raised, 0), before.shift),
        futile_gain=where(is_strong, margin + np.finfo(solver.dtype).tiny, before.futile_gain),
        is_near=found.is_near & ~found.escapes & (found.status == int(Status.CONVERGED)),
    )


def suspects_a_symmetry(following: RoundStart) -> Array:
    """Whether the next round searches along a curvature so slight that it is likely to be none."""
    assert following.forecast is not None
    _, shift, futile_gain, _ = following.forecast
    return following.escapes & (shift <= _SMALL_SHIFT) & (futile_gain == 0)


def _had_its_chance(solver: Solver, state: State, found: Findings) -> Array:
    """Whether the round set out with all that can be known, so that another would do no better."""
    now, round_start = state.descent.scalars, state.round_start
    had_it = round_start.was_measured | (solver.measuring is None)
    is_at_the_floor = found.is_near if solver.measuring else is_out_of_patience(now)
    had_it &= (now.ending != BREAKDOWN) | is_at_the_floor | round_start.escapes
    if solver.setup is not None:
        had_it &= now.ending != SPENT
    had_it &= ~(found.is_under_way & (now.nit > round_start.nit))
    # Negative curvature and Newton's step each deserve a round of their own.
    return had_it & (round_start.escapes == found.escapes) & ~found.is_unproven


def _has_run_away(solver: Solver, state: State) -> Array:
    """Whether f has fallen so far that its value and slope at the start are lost in rounding."""
    context = state.context
    fall = (context.start_value - state.descent.scalars.best.value) * solver.eps
    return fall > jnp.abs(context.start_value) + context.start_norm


def _has_overflowed(solver: Solver, state: State) -> Array:
    floor = from_range(solver.dtype, lambda _, most: -(most**_SHARE_OF_RANGE))
    return _has_run_away(solver, state) & (state.descent.scalars.best.value < floor)


def _why_stuck(solver: Solver, state: State, base: BasePoint, negligible: Array) -> Array:
    now, context = state.descent.scalars, state.context
    has_run_away = _has_run_away(solver, state)
    resolution = total(abs(base.x * base.free_g)) * (solver.layout.eps / base.unit)
    hidden = LEEWAY * (negligible + resolution) + now.progress.noise
    return first_of(
        (has_run_away & (now.best.norm >= _UNDIMINISHED * context.start_norm), Status.UNBOUNDED),
        ((now.progress.promise <= hidden) | (now.best.norm == 0), Status.PRECISION_LIMIT),
        otherwise=int(Status.LINE_SEARCH_FAILED),
    )
