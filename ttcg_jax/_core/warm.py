"""A warm start: going on with a changed objective, in the metric learned on the old one.

It serves a continued solve, new data in optax, and each outer iteration of a constrained solve.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import first_of, select, where
from ttcg_jax._core.descent import stopping, trust
from ttcg_jax._core.descent.start import set_out
from ttcg_jax._core.descent.state import GOES_ON, Best, Evaluation
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State, first_state
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._core.vector import Vector

# The metric is kept if f at the same point changes by at most this fraction of |f|. After a larger
# change the objective may have been rescaled, and the metric would have the wrong size.
_MODERATE_CHANGE = 0.5


def cold_start(solver: Solver, first: State, at: Evaluation, value: Array) -> State:
    """Take the evaluation of the start into a first state. A trip would compile far more."""
    descent, context = first.descent._replace(best=at), first.context
    gradient = solver.geometry.needed(at.gradient)
    norm = solver.layout.moduli(solver.geometry.stationarity(at.x, gradient)).max()
    is_finite = jnp.isfinite(value + (gradient * 0).sum())
    descent = descent.with_scalars(
        best=Best(value, where(is_finite, norm, np.inf)), nfev=descent.scalars.nfev + 1
    )
    cap = stopping.cap_reached(solver, context, descent.scalars)
    passed = stopping.gradient_test_at_best(solver, descent, context.start_norm)
    # Only a trip can tell whether a slope that is not finite lies on a bound.
    is_owed = ~is_finite & jnp.isfinite(value) & (cap == RUNNING) & (solver.box is not None)
    status = first_of(
        (~is_finite & ~is_owed, Status.NOT_FINITE_AT_START),
        (is_finite & (passed != RUNNING), passed),
        otherwise=cap,
    )
    origin = descent.scalars.origin._replace(unevaluated=is_owed)
    cold = first._replace(descent=descent.with_scalars(origin=origin, status=status))
    return select(first.is_active, cold, first)


def is_moderate(before: Array, after: Array) -> Array:
    """Whether a change of the value at one point is small enough to keep the metric."""
    return jnp.abs(after - before) <= _MODERATE_CHANGE * jnp.abs(before)


def restart(
    solver: Solver, old: State, at: Evaluation, value: Array, fall: Array, keeps: Any
) -> State:
    """Go on with another objective, as one solve with one set of counts and caps.

    The check of a minimum assumes that the new objective has already decreased by `fall`.
    """
    before, context = old.descent.scalars, old.context
    first = first_state(solver, at.x, at.extra).with_counts(before.nit, before.nfev, context.nhev)
    first = first._replace(context=first.context._replace(preconditioner=context.preconditioner))
    cold = cold_start(solver, first, at, value)
    # Only a cap may end the solve from here. Any other status waits for one more trip.
    now, cap = cold.descent.scalars, stopping.cap_reached(solver, context, cold.descent.scalars)
    is_owed = ((now.status != RUNNING) | now.origin.unevaluated) & (cap == RUNNING)
    cold = cold.with_scalars(
        status=where(cap == RUNNING, now.status, cap),
        origin=now.origin._replace(unevaluated=is_owed),
    )
    state = warm_start(solver, old, cold, keeps)
    return state._replace(
        context=state.context._replace(start_value=value + fall, start_norm=now.best.norm)
    )


def restored(stored: State, fresh: State, *, has_measurement: bool) -> State:
    """A stored state, with what `State.to_store` left out taken from a `fresh` one at its x."""
    descent = stored.descent._replace(best=fresh.descent.best)
    descent = descent.with_scalars(best=fresh.descent.scalars.best)
    context = stored.context._replace(preconditioner=fresh.context.preconditioner)
    measurement = stored.measurement
    if measurement is not None and not has_measurement:
        measurement = measurement.cleared()
    return State(descent, context, stored.round_start, measurement)


def searching(stored: State) -> State:
    """Mark a state as searching. Old formats did not store how the descent had ended."""
    return stored.with_scalars(ending=jnp.int32(GOES_ON))


def with_step_limit(solver: Solver, state: State) -> State:
    """Recompute the limit on the step, for a state that was stored without it."""
    return state._replace(descent=trust.limited(solver, state.context, state.descent))


def shifted(state: State, at: Evaluation, best: Best, change: Vector) -> State:
    """The same search, moved by a small `change` of x to the point `at`."""
    descent, now, context = state.descent, state.descent.scalars, state.context
    descent = descent._replace(
        x=descent.x + change,
        g=descent.g + (at.gradient - descent.best.gradient) * context.unit,
        best=at,
    ).with_scalars(
        origin=now.origin._replace(value=now.origin.value + (best.value - now.best.value)),
        best=best,
        progress=now.progress._replace(value=best.value),
    )
    context = context._replace(start_value=jnp.maximum(context.start_value, best.value))
    return state._replace(descent=descent, context=context)


def warm_start(solver: Solver, old: State, cold: State, keeps: Any) -> State:
    """A new descent in the old metric if it `keeps` that, and otherwise `cold`.

    No verdict carries over. If the metric is kept, so are the counts, since the learned diagonal
    schedules its updates by the iteration number.
    """
    before, (value, norm) = old.descent.scalars, cold.descent.scalars.best
    scale = before.heading.secant_step
    context = old.context._replace(start_value=value, start_norm=norm)
    descent = cold.descent._replace(metric=old.descent.metric, is_inset=old.descent.is_inset)
    descent = descent.with_scalars(nit=before.nit, nfev=before.nfev + 1)
    round_start = cold.round_start._replace(
        value=value, norm=norm, nit=before.nit, first_diagonal=old.round_start.first_diagonal
    )
    warm = State(set_out(solver, context, descent, scale), context, round_start, cold.measurement)
    return select(keeps & (scale > 0) & (norm > 0) & (norm < np.inf), warm, cold)
