"""One trip of a descent: name a point, read its evaluation, decide, and move.

A trip never calls the objective, so a compiled loop and a loop on the host can both drive it.
"""

import jax.numpy as jnp
from jax import Array

from ttcg_jax._core.control import computed_once, select, where
from ttcg_jax._core.descent import noise, stopping, trust
from ttcg_jax._core.descent.direction import Step, direction, turn_after
from ttcg_jax._core.descent.reading import Reading, geometry_of, pair_to, read
from ttcg_jax._core.descent.state import Best, Context, Descent, Evaluation, Scalars
from ttcg_jax._core.descent.step import arrival, step_from
from ttcg_jax._core.metrics import Pair, Turn
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.status import RUNNING
from ttcg_jax._core.vector import Vector


def trial_point(solver: Solver, descent: Descent) -> Vector:
    """The point whose evaluation `advance` expects."""
    now, geometry = descent.scalars, geometry_of(solver, descent)
    x = select(now.is_searching, geometry.moved(descent.x, now.bracket.step * descent.d), descent.x)
    return select(now.is_active, geometry.within(x), x)


def advance(
    solver: Solver, context: Context, descent: Descent, trial: Evaluation, value: Array
) -> tuple[Descent, Turn]:
    """Take in the evaluation of the trial point. A descent that is not active stays put."""
    solver = solver.set_up(context.preconditioner)
    descent, seen = read(solver, context, descent, trial, value)
    scalars, is_best, step, turn = _decide(solver, context, descent.scalars, seen)
    descent = _move(solver, context, descent, trial, step, turn)
    descent = descent._replace(scalars=scalars, best=select(is_best, trial, descent.best))
    return trust.limited(solver, context, descent), turn


def _decide(
    solver: Solver, context: Context, now: Scalars, seen: Reading
) -> tuple[Scalars, Array, Step, Turn]:
    """From scalars alone. Also whether the trial is the new best point."""
    is_searching = now.is_searching & ~seen.is_void
    seen = noise.allowed_for(solver, context, now, seen)
    passed = stopping.gradient_test_at(solver, context, now, seen)
    has_passed = passed != RUNNING
    is_best = now.is_active & (noise.is_best(solver, now, seen) | has_passed)
    progress = noise.progress(solver, context, now, seen)

    step = step_from(solver, context, now, seen, has_passed)
    is_best, is_taken, has_failed = computed_once((is_best, step.is_taken, step.has_failed))
    step = step._replace(is_taken=is_taken, has_failed=has_failed)
    turn, heading, first_bracket = turn_after(solver, context, now, step)
    following = now._replace(
        origin=select(step.is_taken, arrival(context, now, seen, step), now.origin),
        best=select(is_best, Best(seen.value, seen.norm), now.best),
        heading=select(step.is_taken, heading, now.heading),
        bracket=select(
            step.is_taken, first_bracket, select(is_searching, step.bracket, now.bracket)
        ),
        held=step.held,
        progress=select(is_searching, noise.faded(progress, step.is_taken), now.progress),
        status=where(has_passed, passed, now.status),
        nit=now.nit + step.is_taken.astype(jnp.int32),
        nfev=now.nfev + now.is_active.astype(jnp.int32),
    )
    following = stopping.concluded(solver, context, now, following, seen, step, turn)
    return following, is_best, step, turn


def _move(
    solver: Solver, context: Context, descent: Descent, trial: Evaluation, step: Step, turn: Turn
) -> Descent:
    geometry, held = geometry_of(solver, descent), descent.held
    x, g, _, y, chord, _ = to_trial = pair_to(solver, context, descent, trial, anew=True)
    if solver.interpolates or held is not None:
        # Not along d where a line will do: then x and d could not both be updated in place.
        on_the_line = descent.x + turn.fraction * (x - descent.x)
        on_the_path = geometry.moved(descent.x, turn.step * descent.d)
        x = select(turn.fraction == 1, x, on_the_path if geometry.manifold else on_the_line)
    if solver.interpolates:
        g, y = g + (turn.fraction - 1) * y, turn.fraction * y
    if held is not None:
        fallen_back = on_the_path, held, held - descent.g, descent.d
        x, g, y, chord = select(step.falls_back, fallen_back, (x, g, y, chord))
        held = select(step.holds, to_trial.g, held)
    x, g = select(
        turn.is_made, (geometry.within(x), geometry.tangent(x)(g)), (descent.x, descent.g)
    )

    # The pair is cut down to the free variables, so a new face forces no restart.
    pair = Pair(x, g, descent.g, y, chord).on(geometry.face(x, g))
    metric, d, kept = direction(solver, descent.metric, descent.kept, pair, turn)
    d = select(turn.is_made, geometry.feasible(x, d), descent.d)
    return descent._replace(x=x, g=g, d=d, metric=metric, kept=kept, held=held)
