"""A solve, as rounds: descend, measure the curvature, and review.

`run` takes those steps in compiled loops. A caller that must call the objective itself takes the
same steps one evaluation at a time, by `ask` and `tell`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array, lax

from ttcg_jax._core import review
from ttcg_jax._core.control import (
    any_member,
    computed_once,
    each,
    once_if,
    rarely,
    read_each_turn,
    select,
    select_members,
    while_loop,
)
from ttcg_jax._core.curvature import Measurement, differences
from ttcg_jax._core.curvature.krylov import Krylov
from ttcg_jax._core.curvature.operator import Operator, Oracle
from ttcg_jax._core.descent import trip
from ttcg_jax._core.descent.state import Descent, Evaluation
from ttcg_jax._core.metrics import Turn
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.standing import Standing, standing_of
from ttcg_jax._core.state import State
from ttcg_jax._core.vector import Vector

# A watcher sees the state after each trip. It returns the state, perhaps stopped, and its notes.
Watch = Callable[[State, Turn, Any], tuple[State, Any]]


class Run(NamedTuple):
    state: State
    notes: Any = None  # the watcher's
    allowance: Any = None  # the evaluations and products before a pause; None is no limit


def run(solver: Solver, oracle: Oracle, begun: Run, watch: Watch | None = None) -> Run:
    """Go on until the state has a status, or the allowance is spent."""

    def goes_on(descent: Descent, rest: Any, notes: Any, allowance: Any) -> Array:
        return any_member(State(descent, *rest).is_active) & is_left(allowance)

    def one_round(descent: Descent, rest: Any, notes: Any, allowance: Any) -> Any:
        state = State(descent, *rest)
        state, notes, left = _descend(solver, oracle, Run(state, notes, allowance), watch)
        standing = standing_of(solver, state)
        if solver.measuring is not None:
            standing = computed_once(standing)
            # Measuring gets its own allowance, or the descents of a batch could use it all up.
            state, also_left = _measure(solver, oracle, state, standing, allowance)
            left = None if left is None else left + also_left - allowance - 1
        state = _reviewed_in_place(solver, oracle, state, standing)
        return state.descent, state[1:], notes, left

    (descent, *rest), notes, allowance = begun
    carry = descent, tuple(rest), notes, allowance
    descent, rest, *others = while_loop(goes_on, one_round, *carry, hands_on=True)
    return Run(State(descent, *rest), *others)


def ask(solver: Solver, state: State) -> Vector:
    """The point that an active state needs evaluated: a trial, or the end of a difference."""
    x = trip.trial_point(solver, state.descent)
    if solver.measuring is None:
        return x
    base = review.base_point_of(solver, state, standing_of(solver, state))
    probe = state.whole_measurement.probe(base)
    nearby, _ = differences.nearby(base, probe, is_an_axis=solver.measuring.by == "hessian")
    return select(state.descent.scalars.is_active, x, nearby)


def tell(
    solver: Solver, before: Run, at: Evaluation, value: Array, watch: Watch | None = None
) -> Run:
    """Take in the evaluation that was asked for."""
    state, notes, _ = before
    descent, turn = trip.advance(solver, state.context, state.descent, at, value)
    state = state._replace(descent=descent)
    if watch is not None:
        state, notes = watch(state, turn, notes)
    if solver.measuring is not None:
        told = Oracle(lambda _: (value, at.gradient, at.extra))

        def probed(state: State) -> tuple[State]:
            return (_after_probe(solver, told, state, standing_of(solver, state)),)

        (state,) = once_if(before.state.is_between_descents, probed, state)
    return Run(reviewed(solver, state), notes)


def reviewed(solver: Solver, state: State) -> State:
    """Begin the next round, if that is due. This form never makes an accelerator wait."""
    standing = standing_of(solver, state)
    state = review.at_cap(solver, state, standing)
    is_due = review.is_due(solver, state, standing)

    def next_round(now: State) -> State:
        # Found again in here, so that a CPU skips that too.
        return select(is_due, review.next_round(solver, now, standing_of(solver, now)), now)

    return rarely(is_due, next_round, state)


def _reviewed_in_place(solver: Solver, oracle: Oracle, state: State, standing: Standing) -> State:
    """As `reviewed`, but it branches instead of copying the state. That suits a loop of rounds."""
    state = review.at_cap(solver, state, standing)

    def next_round(descent: Descent, rest: Any, standing: Standing) -> Any:
        state = review.next_round(solver, State(descent, *rest), standing, oracle)
        return state.descent, state[1:], standing

    is_due = review.is_due(solver, state, standing)
    descent, rest, _ = once_if(is_due, next_round, state.descent, state[1:], standing)
    return State(descent, *rest)


def is_left(allowance: Any) -> Any:
    return True if allowance is None else allowance > 0


def _after_probe(solver: Solver, oracle: Oracle, state: State, standing: Standing) -> State:
    assert solver.measuring is not None
    base = review.base_point_of(solver, state, standing)
    count = review.products_due(solver, state, standing)
    measurement, nfev = state.whole_measurement, state.descent.scalars.nfev
    # Without barriers XLA would compute the probe, and a cheap product, anew for each reader.
    operator, probe = Operator.at(oracle, base), lax.optimization_barrier(measurement.probe(base))
    if solver.measuring.columns > 1:
        product = each(operator.multiply, probe)
    else:
        product = operator.multiply(probe, is_an_axis=solver.measuring.by == "hessian")
    product = lax.optimization_barrier(product)
    counts = solver.counted(nfev, state.context.nhev, count)
    return state.with_measurement(measurement.taken(base, product, count), *counts)


def _descend(solver: Solver, oracle: Oracle, begun: Run, watch: Watch | None) -> Run:
    """Take trips until the descent ends. The loop carries no other part of the state."""
    state = begun.state
    vectors = {"span": state.context.span, "preconditioner": state.context.preconditioner}
    scalars = read_each_turn(state.context._replace(span=None, preconditioner=None))

    def goes_on(descent: Descent, notes: Any, allowance: Any) -> Array:
        return any_member(descent.scalars.is_active) & is_left(allowance)

    def one_trip(descent: Descent, notes: Any, allowance: Any) -> Any:
        x = trip.trial_point(solver, descent)
        if isinstance(state.measurement, Krylov):  # a member that is measuring uses x as workspace
            x = select_members(descent.scalars.is_active, x, descent.best.x)
        # Without barriers XLA would compute the point, and a cheap gradient, anew for each reader.
        x = lax.optimization_barrier(x)
        value, gradient, extra = oracle.evaluate(x)
        at = Evaluation(x, lax.optimization_barrier(gradient), extra)
        descent, turn = trip.advance(solver, scalars(x)._replace(**vectors), descent, at, value)
        if watch is not None:
            (descent, *_), notes = watch(state._replace(descent=descent), turn, notes)
        return descent, notes, None if allowance is None else allowance - 1

    descent, *others = while_loop(goes_on, one_trip, state.descent, *begun[1:])
    return Run(state._replace(descent=descent), *others)


def _measure(
    solver: Solver, oracle: Oracle, state: State, standing: Standing, allowance: Any
) -> tuple[State, Any]:
    """Take products until the measurement ends. The loop changes only it and the counts."""
    assert solver.measuring is not None
    columns = solver.measuring.columns

    def carried(state: State) -> tuple[Measurement, Array, Array]:
        return state.whole_measurement, state.descent.scalars.nfev, state.context.nhev

    def is_due(now: Any, standing: Standing) -> Array:
        return review.products_due(solver, state.with_measurement(*now), standing) > 0

    def goes_on(now: Any, standing: Standing, allowance: Any) -> Array:
        return any_member(is_due(now, standing)) & is_left(allowance)

    def one_probe(now: Any, standing: Standing, allowance: Any) -> Any:
        after = _after_probe(solver, oracle, state.with_measurement(*now), standing)
        kept = select_members(is_due(now, standing), carried(after), now)
        return kept, standing, None if allowance is None else allowance - columns

    end, _, left = while_loop(goes_on, one_probe, carried(state), standing, allowance)
    return state.with_measurement(*end), left
