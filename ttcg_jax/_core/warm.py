"""A warm start: going on with a changed objective, in the metric that the last one taught."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ttcg_jax._core.control import select
from ttcg_jax._core.descent import start as descents
from ttcg_jax._core.descent import stopping, trust
from ttcg_jax._core.descent.state import Best, Evaluation
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State, first_state


def start(solver: Solver, old: State, at: Evaluation, value: Array, keeps: Any) -> State:
    """The state after the new objective's first evaluation, which it counts.

    Unless it `keeps` the metric, it sets out as a new solve would. No verdict carries over.
    """
    before, cold = old.descent.scalars, first_state(solver, at.x, at.extra)
    norm = solver.layout.moduli(solver.stationarity(at.x, at.gradient)).max()
    is_finite = jnp.isfinite(value) & jnp.isfinite(at.gradient.sum())
    nfev = before.nfev + 1
    cap = stopping.cap_reached(solver, before.nit, solver.spent(nfev, old.context.nhev))
    cold = cold._replace(
        descent=cold.descent._replace(best=at), context=cold.context._replace(nhev=old.context.nhev)
    ).with_scalars(
        # Only a trip can tell whether a slope that is not finite lies on a bound.
        origin=cold.descent.scalars.origin._replace(unevaluated=~is_finite),
        best=select(is_finite, Best(value, norm), cold.descent.scalars.best),
        status=cap,
        nit=before.nit,
        nfev=nfev,
    )

    # The goal of a verdict is a share of the whole fall, so that is carried over.
    context = old.context._replace(
        start_value=value + (old.context.start_value - before.best.value)
    )
    scale = before.heading.secant_step
    descent = cold.descent._replace(is_inset=old.descent.is_inset)
    solver = solver.set_up(context.preconditioner)
    descent = descents.set_out(
        solver, context.unit, descent, old.descent.metric, is_scaled=scale > 0
    )
    now = descent.scalars
    descent = descent.with_scalars(
        heading=now.heading._replace(secant_step=scale),
        bracket=now.bracket._replace(step=now.bracket.step * scale),
    )
    round_start = cold.round_start._replace(
        value=value, norm=norm, nit=before.nit, first_diagonal=old.round_start.first_diagonal
    )
    warm = State(trust.limited(solver, context, descent), context, round_start, cold.measurement)
    return select(keeps & is_finite & (scale > 0) & (norm > 0), warm, cold)
