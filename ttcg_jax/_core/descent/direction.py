"""The next direction, written once for every rule, and its first trial step."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import select, where
from ttcg_jax._core.descent.state import Context, Heading, Scalars
from ttcg_jax._core.method.restart import Proposal
from ttcg_jax._core.method.rule import KeptProducts, Products, Terms, with_secant_shift
from ttcg_jax._core.method.search import Bracket, Line, Wolfe
from ttcg_jax._core.metrics import Metric, Pair, Turn
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector

Kept = tuple[Vector, Vector] | None


class Step(NamedTuple):
    """What the line search makes of a trial."""

    is_taken: Any
    fraction: Array  # of the way to the trial
    change: Array  # of unit·f
    products: Products
    kept: KeptProducts | None
    bracket: Any = None  # the search's next state, if it goes on
    has_failed: Any = False
    is_dropped: Any = False  # the learned diagonal, which ends conjugacy
    # The interpolating search's.
    is_interpolated: Any = np.False_
    errors: tuple[Any, Any] = (0.0, 0.0)  # of the value and of the gradient
    is_quadratic: Any = False
    # Andrei's acceleration's.
    held: Any = None
    holds: Any = None
    falls_back: Any = None


def turn_after(
    solver: Solver, context: Context, now: Scalars, step: Step
) -> tuple[Turn, Heading, Bracket]:
    """The next direction, and the first bracket of the search along it."""
    alpha = step.fraction * now.bracket.step
    turn, heading, guess = turn_by(solver, now.heading, step, alpha, context.most_growth)
    line = Line(turn.slope, heading.length_squared, step.products.unit)
    if solver.method._first_step == "one":
        guess = 1 / line.unit
    return turn, heading, Bracket.initial(solver.method.line_search.first_step(guess, line))


def turn_by(
    solver: Solver,
    heading: Heading,
    step: Step,
    alpha: Array,
    most_growth: Any,
    is_first: Any = False,
) -> tuple[Turn, Heading, Array]:
    """After a step of `alpha·d`. With memory the metric gives the direction, unless it restarts."""
    method, zero, unit = solver.method, solver.scalar(0), step.products.unit
    p = dataclasses.replace(step.products, alpha=alpha * unit, df=step.change * unit)
    is_curved = (p.dy > 0) & (p.yy > 0) & (p.yy < np.inf) & jnp.logical_not(is_first)
    secant_step = where(is_curved, alpha * (p.dy / p.yy), heading.secant_step)
    steps, quadratic_run, renews, terms = heading.steps + 1, heading.quadratic_run, None, None
    if step.kept is not None:
        terms, is_due, renews, steps = _with_kept_pair(solver, p, step.kept, heading)
        proposal = _proposal(solver, p, step.kept, terms, steps)
    elif solver.memory:
        proposal = Proposal(-p.gg, p.gg, steps, solver.size)
        is_due = method.restart.is_due(p, proposal)
    else:
        terms = (*_coefficients(solver, p), zero)
        quadratic_run, has_settled = quadratic_run.after(step.is_quadratic, steps)
        proposal = _proposal(solver, p, None, terms, steps)._replace(settled=has_settled)
        is_due = method.restart.is_due(p, proposal) | step.is_dropped

    restarts = is_due | is_first | ~((proposal.slope < 0) & (proposal.slope > -np.inf))
    slope, length = select(restarts, (-p.gg, p.gg), (proposal.slope, proposal.length_squared))
    scale = secant_step
    if solver.traits.is_self_scaled:
        # Self-scaling: a dense metric takes its size from its first step, and later only grows.
        growth = jnp.clip(alpha * (-p.gd_prev / p.dy), 1, most_growth)
        scale = where(is_curved, where(heading.secant_step > 0, growth, secant_step), 1)
        secant_step = where(is_curved, 1, heading.secant_step)
        guess = where(secant_step > 0, 1, alpha)
    elif solver.memory or (
        method._first_step == "secant" and isinstance(method.line_search, Wolfe)
    ):
        guess = where(is_curved, secant_step, alpha)
    else:
        # The secant step errs short, which a search that only shortens would never mend.
        guess = alpha * where(is_curved, (-slope / p.dy) * (p.dd / length), 1)

    turn = Turn(
        step.is_taken, step.fraction, alpha, terms, restarts, renews, is_curved, p.dy, scale, slope
    )
    return turn, Heading(length, secant_step, where(restarts, 0, steps), quadratic_run), guess


def direction(
    solver: Solver, metric: Metric, kept: Kept, pair: Pair, turn: Turn
) -> tuple[Metric, Vector, Kept]:
    """The metric, the direction and the kept pair after a turn."""
    metric, d = metric.turn(solver, pair, turn)
    if kept is not None:
        d = select(turn.restarts, d, d + turn.terms[3] * kept[0].only(pair.face.free))
        kept = select(turn.is_made & turn.renews, (pair.d, pair.y), kept)
    return metric, d, kept


def _coefficients(solver: Solver, p: Products) -> tuple[Array, Array, Array]:
    """The rule's (a, b, c) of `d₊ = a·g + b·d + c·y`."""
    method = solver.method
    parameters = dict(method.parameters)
    rho = parameters.pop("rho") if method._secant else None
    rule = functools.partial(method._rule, **parameters, **dict(method._choices))
    if rho is None:
        terms = rule(p)
    else:
        theta = -6 * p.df + 3 * p.alpha * (p.gd_prev + p.gd)
        theta = jnp.maximum(theta, 0) if method._secant == "positive" else theta
        terms = with_secant_shift(rule, p, rho * theta / p.ss)
    if not isinstance(terms, Terms) or any(jnp.ndim(term) for term in terms):
        raise TypeError(
            f"The rule of {method.name!r} must return Terms of scalars, such as "
            f"ttcg_jax.methods.Terms(g=-1, d=beta), but it returned {terms!r}."
        )
    a, b, c, along_s = map(solver.scalar, terms)
    return a, b + along_s * p.alpha, c


def _proposal(
    solver: Solver, p: Products, kept: KeptProducts | None, terms: tuple[Array, ...], steps: Array
) -> Proposal:
    a, b, c, k = terms
    slope = a * p.gg + b * p.gd + c * p.gy
    length = a * (a * p.gg + 2 * c * p.gy + 2 * b * p.gd)
    length += c * (c * p.yy + 2 * b * p.dy) + b * b * p.dd
    if kept is not None:
        slope += k * kept.g_dk
        length += k * (k * kept.dk_dk + 2 * (a * kept.g_dk + b * kept.d_dk + c * kept.y_dk))
    return Proposal(slope, jnp.abs(length), steps, solver.size)


def _with_kept_pair(
    solver: Solver, p: Products, kept: KeptProducts, heading: Heading
) -> tuple[tuple[Array, ...], Array, Array, Array]:
    """Beale's and Nazareth's (terms, restart, renewal of the kept pair, steps)."""
    method, steps, after_steepest = solver.method, heading.steps + 1, heading.steps == 0
    first_terms, k = method._rule(p, kept)
    terms = (*map(solver.scalar, first_terms[:3]), jnp.where(after_steepest, 0, k))
    proposal = _proposal(solver, p, kept, terms, steps)
    if method._keeps == "previous":
        sign = -jnp.sign(proposal.slope)
        due = method.restart.is_due(p, proposal._replace(slope=sign * proposal.slope))
        return tuple(sign * term for term in terms), due, jnp.asarray(True), steps
    # Beale's restart keeps the two-term direction, and starts a new cycle from the last step.
    renews = after_steepest | method.restart.is_due(p, proposal)
    terms = (*terms[:3], jnp.where(renews, 0, k))
    return terms, jnp.asarray(False), renews, jnp.where(renews, 1, steps)
