"""Whether a point is a minimum, by its measured curvature; and whether a solve is stuck."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import first_of, select, where
from ttcg_jax._core.curvature import Curvature, Site
from ttcg_jax._core.descent import stopping
from ttcg_jax._core.descent.state import ASTRAY, SPENT, STALLED, UNBEGUN
from ttcg_jax._core.knobs import K
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._core.vector import Vector, reduce_together

# This share of |f| may be left, if a round from fresh curvature could not get it.
_FORGIVEN = 1e-6
# A stalled round counts 4 failures and an idle one 2. Each step of a round that gains undoes one.
_MOST_FAILURES = 16


class Verdict(NamedTuple):
    status: Array
    escapes: Any  # nothing is left to gain but along negative curvature
    failures: Array


def goal(solver: Solver, state: State) -> Array:
    """The gain that a minimum may leave. It scales with f, and with no variable."""
    value, norm = state.descent.scalars.best
    return 10 * stopping.little(solver, state.brief, value, norm) + 4 * solver.eps * jnp.abs(value)


def has_gained(solver: Solver, state: State) -> Array:
    """Whether the round that has just ended did."""
    now, opening = state.descent.scalars, state.opening
    fall = opening.value - now.best.value - solver.last_digits(now.best.value) - now.progress.noise
    if solver.has_tolerance:
        return (fall > 0) | (now.best.norm < opening.norm / 2)
    # An escape has only to show that there is a way down.
    return fall > where(opening.escapes, 0, goal(solver, state))


def judge(
    solver: Solver, state: State, site: Site, found: Curvature | None, is_measured: Any
) -> Verdict:
    now, opening, brief, per_unit = state.descent.scalars, state.opening, state.brief, 1 / site.unit
    is_idle = ~has_gained(solver, state)
    steps = where(is_idle, 0, now.nit - opening.nit)
    failures = jnp.maximum(opening.failures - steps, 0) + first_of(
        (now.ending == STALLED, 4), (is_idle, 2), otherwise=0
    )
    was_fresh = opening.was_measured if solver.measuring else True
    is_stuck = is_idle & (opening.escapes | (was_fresh & (now.ending != ASTRAY))) | (
        failures > _MOST_FAILURES
    )

    sums, sizes = {"resolution": abs(site.x * site.free_g) * solver.layout.eps}, {}
    if found is not None:
        blur = site.x.only(site.free) * (2 * solver.layout.eps)
        sums["rounding"], sizes["inward"] = blur / found.weights * blur, abs(found.inward)
        if opening.span is not None:
            is_flat = found.is_blank.map(jnp.logical_or, found.least < 100 * site.error)
            sizes["flight"] = (abs(site.x) / opening.span).only(is_flat)
    totals = reduce_together(sums, sizes)
    rounding = where(is_measured, totals["rounding"] * per_unit, 0) if found else 0
    allowed = goal(solver, state) + rounding
    hidden = 10 * (allowed + totals["resolution"] * per_unit) + now.progress.noise

    is_minimum, escapes, is_near = False, False, False
    if found is not None:
        gain = where(is_measured, found.gain * per_unit, np.inf)
        is_concave = (totals["inward"] > 0) | (found.least < -site.least_bend)
        # A descent that was cut short may still be polishing the gradient.
        is_ripe = (now.ending != UNBEGUN) & (now.ending != SPENT)
        is_ripe |= stopping.is_negligible(
            solver, brief, now.best.value, now.best.norm, gain - rounding / 100
        )
        is_minimum, escapes = (
            (gain <= allowed) & ~is_concave & is_ripe,
            (gain <= allowed) & is_concave,
        )
        is_near = gain <= hidden + _FORGIVEN * jnp.abs(now.best.value)
        if K("DEBUG", 0):
            import jax

            jax.debug.print(
                "round nfev {} nhev {} ending {} meas {} stuck {} f {:.12g} g {:.2g} gain {:.2g} allowed {:.2g} least {:.2g} inw {:.2g} esc {} |x| {:.3g} promise {:.2g} noise {:.2g}",
                now.nfev,
                brief.nhev,
                now.ending,
                is_measured,
                is_stuck,
                now.best.value,
                now.best.norm,
                gain,
                allowed,
                found.least,
                totals["inward"],
                escapes,
                abs(site.x).max(),
                now.progress.promise,
                now.progress.noise,
            )
        is_stuck |= is_idle & was_fresh & is_near
        # Negative curvature deserves one try.
        is_stuck &= ~escapes | opening.escapes | (failures > _MOST_FAILURES)

    fall = (brief.start_value - now.best.value) * solver.eps
    has_run_away = (fall > jnp.abs(brief.start_value) + brief.start_norm) & (
        now.best.norm >= 1e-3 * brief.start_norm
    )
    succeeds = not solver.has_tolerance
    status = first_of(
        (
            is_minimum
            & succeeds
            & (now.ending != UNBEGUN)
            & (totals.get("flight", 0) > K("FLIGHT", 1e3)),
            Status.PLATEAU,
        ),
        (is_minimum & succeeds, Status.CONVERGED),
        (~is_stuck, RUNNING),
        (is_near & succeeds & (found.least < -K("PLAT", 0.1)) if found else False, Status.PLATEAU),
        (is_near, Status.CONVERGED if succeeds else Status.PRECISION_LIMIT),
        (has_run_away, Status.UNBOUNDED),
        ((now.progress.promise <= hidden) | (now.best.norm == 0), Status.PRECISION_LIMIT),
        otherwise=int(Status.LINE_SEARCH_FAILED),
    )
    return Verdict(status, escapes, failures)


def escape(site: Site, found: Curvature) -> tuple[Vector, Vector]:
    """A way down along negative curvature: the gradient to assume, and the step."""
    target = 100 * site.goal

    def inward(step: Array, g: Array) -> Array:
        # On an exponential tail, each of Newton's steps multiplies the gain by e.
        return jnp.where(step * g < 0, step * jnp.maximum(1, jnp.log(target / -(step * g))), 0)

    up_the_tails, weakest = found.inward.map(inward, site.free_g), found.weakest
    sizes = {"pace": abs(weakest) / site.reach, "inward": abs(up_the_tails)}
    totals = reduce_together({"slope": site.free_g * weakest}, sizes)
    length = jnp.sqrt(2 * target / -found.least)
    length = jnp.minimum(where(length > 0, length, 0.01), 0.1 / totals["pace"])
    down = weakest * where(totals["slope"] > 0, -length, length)
    if site.box is not None:
        down = site.box.movable(site.x, down).map(jnp.where, down, -down)
    # A saddle has no slope, so the search is given that of the model, half way along.
    from_saddle = site.g + down / found.weights * (found.least / 2), down
    from_trap = site.g.only(up_the_tails.map(jnp.not_equal, 0)), up_the_tails
    return select(totals["inward"] > 0, from_trap, from_saddle)
