"""A solve, as rounds: descend, measure the curvature, and review."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array, lax

from ttcg_jax._core import review
from ttcg_jax._core.control import any_member, once_if, select_members, while_loop
from ttcg_jax._core.curvature import Measurement, products
from ttcg_jax._core.curvature.krylov import Krylov
from ttcg_jax._core.curvature.products import Oracle
from ttcg_jax._core.descent import trip
from ttcg_jax._core.descent.state import Descent, Evaluation
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State

# It sees the state after a trip, and returns it, perhaps stopped, with its own notes.
Watch = Callable[[State, trip.Plan, Any], tuple[State, Any]]


class Run(NamedTuple):
    state: State
    notes: Any = None  # the watcher's
    allowance: Any = None  # the evaluations and products before a pause; None is no limit


def run(solver: Solver, oracle: Oracle, begun: Run, watch: Watch | None = None) -> Run:
    """Go on until the state has a status, or the allowance is spent."""

    def goes_on(descent: Descent, rest: Any, notes: Any, allowance: Any) -> Array:
        return any_member(State(descent, *rest).is_active) & _is_left(allowance)

    def one_round(descent: Descent, rest: Any, notes: Any, allowance: Any) -> Any:
        state, notes, left = descend(
            solver, oracle, Run(State(descent, *rest), notes, allowance), watch
        )
        if solver.measuring is not None:
            # Its own allowance, or the descents of a batch could starve its measurements.
            state, also_left = _measure(solver, oracle, state, allowance)
            left = None if left is None else left + also_left - allowance - 1
        state = review.at_cap(solver, state)

        def next_round(descent: Descent, rest: Any) -> Any:
            state = review.next_round(solver, State(descent, *rest))
            return state.descent, state[1:]

        descent, rest = once_if(review.is_due(solver, state), next_round, state.descent, state[1:])
        return descent, rest, notes, left

    (descent, *rest), notes, allowance = begun
    carry = descent, tuple(rest), notes, allowance
    descent, rest, *others = while_loop(goes_on, one_round, *carry, hands_on=True)
    return Run(State(descent, *rest), *others)


def descend(solver: Solver, oracle: Oracle, begun: Run, watch: Watch | None) -> Run:
    state = begun.state

    def goes_on(descent: Descent, notes: Any, allowance: Any) -> Array:
        return any_member(descent.scalars.is_active) & _is_left(allowance)

    def one_trip(descent: Descent, notes: Any, allowance: Any) -> Any:
        after, plan = make_trip(solver, oracle, state._replace(descent=descent))
        if watch is not None:
            after, notes = watch(after, plan, notes)
        return after.descent, notes, None if allowance is None else allowance - 1

    descent, *others = while_loop(goes_on, one_trip, state.descent, *begun[1:])
    return Run(state._replace(descent=descent), *others)


def make_trip(solver: Solver, oracle: Oracle, state: State) -> tuple[State, trip.Plan]:
    # Without the barriers XLA would compute the point, and a cheap gradient, anew for each reader.
    x = trip.trial_point(solver, state.descent)
    if isinstance(state.measurement, Krylov):  # a member of a batch may have lent it its iterate
        x = select_members(state.descent.scalars.is_active, x, state.descent.best.x)
    x = lax.optimization_barrier(x)
    value, gradient, extra = oracle.evaluate(x)
    trial = Evaluation(x, lax.optimization_barrier(gradient), extra)
    descent, plan = trip.advance(solver, state.context, state.descent, trial, value)
    return state._replace(descent=descent), plan


def _measure(solver: Solver, oracle: Oracle, state: State, allowance: Any) -> tuple[State, Any]:
    measuring = solver.measuring
    assert measuring is not None

    def now(measurement: Measurement, counts: tuple[Array, Array]) -> State:
        return state.with_measuring(measurement, *counts)

    def goes_on(measurement: Measurement, counts: Any, allowance: Any) -> Array:
        due = review.products_due(solver, now(measurement, counts))
        return any_member(due > 0) & _is_left(allowance)

    def one_probe(measurement: Measurement, counts: Any, allowance: Any) -> Any:
        before = now(measurement, counts)
        base, count = review.base_point_of(solver, before), review.products_due(solver, before)
        product = products.multiply(measuring, oracle, base, measurement.probe(base))
        after = (
            measurement.taken(base, product, count),
            (counts[0] + int(measuring.is_call), counts[1] + count),
        )
        after = select_members(count > 0, after, (measurement, counts))
        return *after, None if allowance is None else allowance - measuring.columns

    counts = state.descent.scalars.nfev, state.context.nhev
    *after, left = while_loop(goes_on, one_probe, state.measuring, counts, allowance)
    return now(*after), left


def _is_left(allowance: Any) -> Any:
    return True if allowance is None else allowance > 0
