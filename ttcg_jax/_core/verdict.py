"""Whether a point is a minimum, by its measured curvature; and whether a solve is stuck."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import first_of, where
from ttcg_jax._core.curvature import Curvature, Site
from ttcg_jax._core.descent import stopping
from ttcg_jax._core.descent.noise import is_out_of_patience
from ttcg_jax._core.descent.state import ASTRAY, SPENT, STALLED, UNBEGUN
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import Outset, State
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._core.vector import Vector, reduce_together

# Shares of |f|. A round from fresh curvature may fail to get the first, or as much of the second
# as f is seen to be noisy.
_FORGIVEN, _MOST_NOISE = 1e-6, 1e-4
# A stalled round counts 4 failures and an idle one 2. Each step of a round that gains undoes one.
_MOST_FAILURES = 16
# Negative curvature, in the variables' own units, that no rounding explains.
_CLEARLY_CONCAVE = 0.02
# A variable that is so many times its first reach, and no longer felt, has run off.
_FLIGHT = 1e3


class Verdict(NamedTuple):
    status: Array
    escapes: Any  # nothing is left to gain but along negative curvature
    failures: Array


class Findings(NamedTuple):
    """What a measurement shows. Without one, nothing."""

    rounding: Any = 0.0  # the rise of f at a minimum, from the rounding of x
    is_least: Any = False  # little is left to gain, and no curvature is negative
    is_trapped: Any = False  # little seems left, but some curvature is negative
    is_near: Any = False  # what is left would hide in rounding or noise
    status: Any = Status.CONVERGED  # of a solve that ends here


def goal(solver: Solver, state: State) -> Array:
    """The gain that a minimum may leave. It scales with f, and with no variable."""
    value, norm = state.descent.scalars.best
    return 10 * stopping.little(solver, state.brief, value, norm) + 4 * solver.eps * jnp.abs(value)


def _noise(state: State) -> Array:
    now = state.descent.scalars
    return jnp.minimum(now.progress.noise, _MOST_NOISE * jnp.abs(now.best.value))


def has_gained(solver: Solver, state: State) -> Array:
    """Whether the round that has just ended did."""
    best, opening = state.descent.scalars.best, state.opening
    fall = opening.value - best.value - solver.last_digits(best.value) - _noise(state)
    if solver.has_tolerance:
        return (fall > 0) | (best.norm < opening.norm / 2)
    # An escape has only to show that there is a way down.
    return fall > where(opening.escapes, 0, goal(solver, state))


def judge(
    solver: Solver, state: State, site: Site, curvature: Curvature | None, is_measured: Any
) -> Verdict:
    now, opening = state.descent.scalars, state.opening
    found = (
        Findings() if curvature is None else _findings(solver, state, site, curvature, is_measured)
    )
    is_idle = ~has_gained(solver, state)
    failures = jnp.maximum(opening.failures - where(is_idle, 0, now.nit - opening.nit), 0)
    failures += first_of((now.ending == STALLED, 4), (is_idle, 2), otherwise=0)

    # A round that set out with all that can be known, and gained nothing, is the last.
    had_its_chance = opening.was_measured | (solver.measuring is None)
    is_at_the_floor = found.is_near if solver.measuring else is_out_of_patience(now)
    had_its_chance &= (now.ending != ASTRAY) | is_at_the_floor
    # Negative curvature deserves a round of its own.
    had_its_chance = opening.escapes | (had_its_chance & jnp.logical_not(found.is_trapped))
    is_stuck = (is_idle & had_its_chance) | (failures > _MOST_FAILURES)

    status = first_of(
        (found.is_least, found.status),
        (~is_stuck, RUNNING),
        (found.is_near, found.status),
        otherwise=_why_stuck(solver, state, site, found),
    )
    return Verdict(status, found.is_trapped, failures)


def _findings(
    solver: Solver, state: State, site: Site, found: Curvature, is_measured: Array
) -> Findings:
    now, outset, per_unit = state.descent.scalars, state.opening.outset, 1 / site.unit
    size, blur = jnp.abs(now.best.value), abs(site.x) * (2 * solver.layout.eps)
    if solver.measuring and solver.measuring.grain:
        blur += solver.measuring.grain
    blur = blur.only(site.free)
    sizes = {"inward": abs(found.inward)}
    if outset is not None:
        sizes["flight"] = (abs(site.x) / outset.span).only(_is_unfelt(outset, site, found))
    totals = reduce_together({"rounding": blur / found.weights * blur}, sizes)
    rounding = where(is_measured, totals["rounding"] * per_unit, 0)
    gain = where(is_measured, found.gain * per_unit, np.inf)
    allowed = goal(solver, state) + rounding

    is_concave = (totals["inward"] > 0) | (found.least < -site.least_bend)
    # A descent that was cut short may still be polishing the gradient.
    is_ripe = (now.ending != UNBEGUN) & (now.ending != SPENT)
    is_ripe |= stopping.is_negligible(solver, state.brief, *now.best, gain - rounding / 100)
    is_ripe |= (now.ending == SPENT) & (state.opening.value - now.best.value <= _FORGIVEN * size)
    has_fled = (now.ending != UNBEGUN) & (totals.get("flight", 0) > _FLIGHT)
    is_saddle = (found.least < -_CLEARLY_CONCAVE) & (totals["inward"] == 0)
    # Where one rounding of x already shows in f, it can hide a long valley's whole slope.
    is_blurred = (rounding > _MOST_NOISE * size) & (100 * rounding < size)
    is_blurred &= found.least < 3 * site.error
    return Findings(
        rounding,
        is_least=(gain <= allowed) & ~is_concave & is_ripe,
        is_trapped=(gain <= allowed) & is_concave,
        is_near=gain <= 10 * allowed + _noise(state) + _FORGIVEN * size,
        status=first_of(
            (has_fled | is_saddle, Status.PLATEAU),
            (is_blurred, Status.PRECISION_LIMIT),
            otherwise=int(Status.CONVERGED),
        ),
    )


def _is_unfelt(outset: Outset, site: Site, found: Curvature) -> Vector:
    """Those that f no longer feels; or all, in a valley that is flat only since the solve began."""
    assert found.own is not None
    change = abs((found.own / site.unit / outset.own).map(jnp.log))
    has_changed = change.only(change.map(jnp.isfinite)).max() > math.log(_FLIGHT)
    is_in_a_new_valley = (found.least < site.error**0.5) & has_changed
    return found.own.map(lambda own: (own == 0) | is_in_a_new_valley)


def _why_stuck(solver: Solver, state: State, site: Site, found: Findings) -> Array:
    now, brief = state.descent.scalars, state.brief
    fall = (brief.start_value - now.best.value) * solver.eps
    has_run_away = fall > jnp.abs(brief.start_value) + brief.start_norm
    resolution = abs(site.x * site.free_g).sum() * (solver.layout.eps / site.unit)
    hidden = 10 * (goal(solver, state) + found.rounding + resolution) + now.progress.noise
    return first_of(
        (has_run_away & (now.best.norm >= 1e-3 * brief.start_norm), Status.UNBOUNDED),
        ((now.progress.promise <= hidden) | (now.best.norm == 0), Status.PRECISION_LIMIT),
        otherwise=int(Status.LINE_SEARCH_FAILED),
    )
