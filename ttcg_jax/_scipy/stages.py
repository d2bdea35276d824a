"""The solver's rounds, compiled in stages that a loop on the host can drive.

No other file of this folder reads the solver's state.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ttcg_jax import _checks
from ttcg_jax._core import review
from ttcg_jax._core.control import first_of
from ttcg_jax._core.curvature import products
from ttcg_jax._core.descent import trip
from ttcg_jax._core.descent.state import Evaluation
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State, first_state
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.arguments.per_leaf import LeafBounds
from ttcg_jax._solve.compiling.programs import Static, compile_once
from ttcg_jax._solve.running import choices
from ttcg_jax._solve.running.cost import Cost
from ttcg_jax._solve.running.problem import make_solver, with_measuring

# A call from Python costs as much as the work on a matrix of some hundred rows.
_COST_OF_A_CALL = Cost(2e5)
# Truncation moves the zero of a difference away from the minimum, by up to this share of its step.
_BIAS_OF_A_STEP = 0.01
# What the solver wants next.
NOTHING, TRIAL, PROBE, REVIEW = range(4)


class Setup(NamedTuple):
    """What makes the solver."""

    options: Options
    bounds: LeafBounds | None
    scale: Any
    has_jac: bool
    most_gradients: float
    # These may change between stages, as the objective shows its precision and x moves.
    value_dtype: Static
    given_steps: Any = None  # of the differences


class Request(NamedTuple):
    kind: Any
    x: Any  # to evaluate, for a trial
    nit: Any


class Best(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """For a stage alone, which runs at once even if the caller is being traced.

    It runs on the CPU, beside the objective: a TPU's float64 has only float32's range.
    """
    with jax.enable_x64(True), jax.core.eval_context(), jax.default_device(_checks.host_device()):
        yield


def best(state: State) -> Best:
    """The best evaluation so far, in arrays that the caller may overwrite."""
    point, value = state.descent.best, state.descent.scalars.best.value
    return Best(np.array(point.x.blocks[0]), float(value), np.array(point.gradient.blocks[0]))


def _solver(setup: Setup, x: Any) -> Solver:
    options, bounds, scale, has_jac, most_gradients, value_dtype, steps = setup
    solver = make_solver(
        options, Layout.of(x), value_dtype.value, bounds, scale, cost=_COST_OF_A_CALL
    )
    if solver.has_tolerance:
        return solver
    solver = with_measuring(solver, _COST_OF_A_CALL, is_exact=False, is_call=True)
    assert solver.measuring is not None
    measuring = solver.measuring._replace(
        noise=0 if has_jac else solver.eps ** (2 / 3),
        least_move=None if steps is None else solver.layout.pack(_BIAS_OF_A_STEP * steps),
        skips_start=choices.skips_start(solver.layout.size, most_gradients),
    )
    return dataclasses.replace(solver, measuring=measuring)


def _solver_of(setup: Setup, state: State) -> Solver:
    return _solver(setup, state.descent.x.blocks[0])


def _with_request(solver: Solver, state: State) -> tuple[State, Request]:
    state = review.at_cap(solver, state)
    kinds = (state.descent.scalars.is_active, TRIAL), (review.is_due(solver, state), REVIEW)
    kind = first_of(*kinds, (state.is_active, PROBE), otherwise=NOTHING)
    x = solver.layout.unpack(trip.trial_point(solver, state.descent))
    return state, Request(kind, x, state.descent.scalars.nit)


@compile_once
def start(setup: Setup, x0: Any) -> tuple[State, Request]:
    solver = _solver(setup, x0)
    return _with_request(solver, first_state(solver, solver.layout.pack(x0), None))


@compile_once
def after_trial(
    setup: Setup, state: State, x: Any, value: Any, gradient: Any
) -> tuple[State, Request]:
    solver = _solver_of(setup, state)
    trial = Evaluation(solver.layout.pack(x), solver.layout.pack(gradient), None)
    descent, _ = trip.advance(solver, state.context, state.descent, trial, solver.scalar(value))
    return _with_request(solver, state._replace(descent=descent))


@compile_once
def probe(setup: Setup, state: State) -> tuple[Any, Any]:
    """The point whose gradient gives the next product, and its distance."""
    solver = _solver_of(setup, state)
    assert solver.measuring is not None
    base = review.base_point_of(solver, state)
    point, h = products.nearby(solver.measuring, base, state.measuring.probe(base))
    return solver.layout.unpack(point), h


@compile_once
def after_probe(setup: Setup, state: State, h: Any, gradient: Any) -> tuple[State, Request]:
    solver = _solver_of(setup, state)
    base = review.base_point_of(solver, state)
    product = products.difference(base, solver.layout.pack(gradient), h)
    measurement = state.measuring.taken(base, product, jnp.int32(1))
    counts = state.descent.scalars.nfev + 1, state.context.nhev + 1
    return _with_request(solver, state.with_measuring(measurement, *counts))


@compile_once
def next_round(setup: Setup, state: State) -> tuple[State, Request]:
    solver = _solver_of(setup, state)
    return _with_request(solver, review.next_round(solver, state))
