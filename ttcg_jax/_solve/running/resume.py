"""Going on from an earlier result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core import review, steering, warm
from ttcg_jax._core.control import select, where
from ttcg_jax._core.descent.state import GOES_ON, Evaluation
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.results import checkpoint
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.running.problem import Problem

# After these, what the solve has learned is not worth keeping.
_FAILURES = (
    Status.LINE_SEARCH_FAILED,
    Status.NOT_FINITE_AT_START,
    Status.PRECISION_LIMIT,
    Status.UNBOUNDED,
    Status.BAD_PRECONDITIONER,
    Status.CROSSED_BOUNDS,
    Status.INFEASIBLE,
)
# The saved state goes on only if the new evaluation of x ends in one of these.
_UNFINISHED = (RUNNING, Status.MAX_ITER, Status.MAX_EVALS)
# These statuses rest on a measurement, which a continued solve repeats.
_VERDICTS = (Status.CONVERGED, Status.PLATEAU)
# f counts as unchanged within this many rounding errors. Two compilations of one objective may
# order their sums differently.
_ROUNDINGS_BETWEEN_EVALUATIONS = 100
# The gradient counts as unchanged within this fraction of its norm, too little to mislead a search.
_HARMLESS_CHANGE_OF_GRADIENT = 1e-3


def check_earlier(result: Result) -> Result:
    """The parts of a result that a continued solve reads, besides x."""
    if result.status.ndim:
        raise ValueError(
            f"x0 is a batch of results, of shape {result.status.shape}. Continue each of them with "
            "jax.vmap(lambda result: minimize(fun, result))(results)."
        )
    if result._state is None:
        raise ValueError("This result holds no state to go on from. Start afresh from result.x.")
    if result._state.version > checkpoint.FORMAT_VERSION:
        raise ValueError(
            "This result was made by a newer ttcg-jax. Upgrade, or start afresh from result.x."
        )
    unread: dict[str, Any] = dict.fromkeys(
        ["x", "aux", "history", "hess_inv", "stderr", "_hessian_flaw", "undetermined", "errors"]
    )
    unread |= dict.fromkeys(["multipliers", "violation", "_worst_row", "_penalty"])
    if result._course is not None:
        unread |= {"_state": checkpoint.of_format_4(result, result._course), "_course": None}
    return dataclasses.replace(result, **unread)


def with_its_memory(options: Options, earlier: Any) -> Options:
    """If the memory is left to the default, a continued solve keeps the earlier choice."""
    is_chosen = options.method._memory is None and earlier._state.holds_the_solver
    return options.with_memory(earlier._state.memory) if is_chosen else options


def resume(
    problem: Problem, earlier: Any, is_the_same: Callable[[State], Any] | None = None
) -> tuple[Problem, Array]:
    """Go on from the result `earlier`, for which `problem` was prepared at `earlier.x`.

    The objective, its arguments or the bounds may have changed since, so x is evaluated again.
    If it gives what it gave before, the saved state goes on. If not, a new solve has begun, which
    keeps the metric if the change is moderate. `is_the_same` is a further test of that evaluation.
    Also returns whether the saved state goes on.
    """
    solver, x = problem.solver, problem.state.descent.x
    value, gradient, extra = problem.oracle.evaluate(x)
    fresh = warm.cold_start(solver, problem.state, Evaluation(x, gradient, extra), value)
    saved, goes_on = checkpoint.load(solver, earlier._state, fresh)
    saved = review.set_up_again(solver, problem.oracle, saved)
    now, norm = saved.descent.scalars, fresh.descent.scalars.best.norm
    before = checkpoint.evaluation(solver, earlier)

    goes_on &= is_among(fresh.status, _UNFINISHED) & ~has_failed(saved.status)
    # A measurement that was cut short has overwritten the metric with its own data.
    fits = (now.ending == GOES_ON) & warm.is_moderate(before[0], value)
    begun = warm.warm_start(solver, saved, fresh, goes_on & fits)
    goes_on &= _is_unchanged(solver, fresh, *before)
    if is_the_same is not None:
        goes_on &= is_the_same(fresh)
    if solver.box is not None:
        is_inside = ~solver.box.project(saved.descent.x).map(jnp.not_equal, saved.descent.x).max()
        goes_on &= is_inside | (now.ending != GOES_ON)
    status = fresh.status
    if not solver.has_tolerance and earlier._state.verifies:
        # Value and gradient do not show every change, so no verdict stands without a measurement.
        saved = steering.measure_again(saved, is_among(saved.status, _VERDICTS))
    if (share := solver.limits.gtol_rel) is not None:
        # A relative test looks back to the first start, of which the fresh state knows nothing.
        is_met = (norm <= share * saved.context.start_norm) & (saved.context.start_norm < np.inf)
        status = where(is_met, int(Status.CONVERGED_RELATIVE), status)
    state = select(goes_on, steering.go_on(saved, status), begun)

    def after(spent: Array, cap: Array) -> Array:
        return spent + jnp.minimum(cap, np.iinfo(np.int32).max - spent)

    now, nhev, again = state.descent.scalars, state.context.nhev, fresh.descent.scalars.nfev
    own_budget = solver.limits.max_products
    limits = solver.limits._replace(
        max_iter=after(now.nit, solver.limits.max_iter),
        max_evals=after(solver.spent(now.nfev, nhev) - again, solver.limits.max_evals),
        max_products=where(own_budget > 0, after(nhev, own_budget), 0),
    )
    products = 0 if earlier.nhev is None else earlier.nhev
    spent = earlier.nit - now.nit, earlier.nfev + again - now.nfev, products - nhev
    solver = dataclasses.replace(solver, limits=limits)
    return problem._replace(solver=solver, state=state, spent=spent), goes_on


def has_failed(status: Array) -> Array:
    return is_among(status, _FAILURES)


def is_among(status: Array, codes: tuple[int, ...]) -> Array:
    return jnp.any(status == np.array(codes, np.int32))


def _is_unchanged(solver: Solver, fresh: State, value: Array, slope: Vector) -> Array:
    """Whether the fresh value and gradient equal the stored ones, up to rounding."""
    best, (x, gradient, _) = fresh.descent.scalars.best, fresh.descent.best
    rounding = solver.eps * (jnp.abs(best.value) + abs(x * gradient).sum())
    value_change = jnp.abs(best.value - value)
    gradient_change = abs(gradient - slope).max()
    return (value_change <= _ROUNDINGS_BETWEEN_EVALUATIONS * rounding) & (
        gradient_change <= _HARMLESS_CHANGE_OF_GRADIENT * best.norm
    )
