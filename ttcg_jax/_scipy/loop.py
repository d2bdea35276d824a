"""The loop on the host, between the objective and the compiled solver."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ttcg_jax import _checks
from ttcg_jax._core import rounds
from ttcg_jax._core.descent.state import Evaluation
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.solver import ProductKind, Solver
from ttcg_jax._core.state import State, first_state
from ttcg_jax._core.status import Status
from ttcg_jax._core.vector import Vector
from ttcg_jax._scipy.objective import HostObjective
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling.programs import Static, compile_once
from ttcg_jax._solve.compiling.settings import allowing_nans
from ttcg_jax._solve.running import choices
from ttcg_jax._solve.running.cost import Cost
from ttcg_jax._solve.running.problem import make_solver, with_measuring

# A call from Python costs as much as the work on a matrix of some hundred rows.
_COST_OF_A_CALL = Cost(2e5)
# Truncation moves the zero of a difference away from the minimum, by up to this share of its step.
_BIAS_OF_A_STEP = 0.01


class Outcome(NamedTuple):
    """The best evaluation so far, in arrays that the caller may overwrite; and the counts."""

    x: np.ndarray
    fun: float
    jac: np.ndarray
    status: int
    nit: int
    nhev: int


Watch = Callable[[Any], bool]  # something with `x`, `fun` and `nit` -> whether to stop


class _Setup(NamedTuple):
    """What makes the solver. The objective shows its precision, and its steps, as x moves."""

    options: Options
    has_jac: bool
    most_gradients: float
    value_dtype: Static
    given_steps: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class _ByDifferences(Solver):
    """A solver whose gradients are themselves differences."""

    given_steps: Vector | None

    @property
    def gradient_eps(self) -> float:
        return self.eps ** (2 / 3)

    def blur(self, x: Vector) -> Vector:
        return super().blur(x) + (self.given_steps or x.zeros()) * _BIAS_OF_A_STEP


def run(options: Options, objective: HostObjective, x0: np.ndarray, watch: Watch | None) -> Outcome:
    def staged(stage: Callable[..., Any], x: np.ndarray, *arguments: Any) -> tuple[Any, ...]:
        gradients, dtype = objective.most_calls / objective.cost, objective.precision.dtype
        has_jac, steps = objective.jac is not None, objective.given_steps(x)
        with in_float64():
            setup = _Setup(options, has_jac, float(gradients), Static(dtype), steps)
            state, *request = stage(setup, x, *arguments)
        return state, *map(np.asarray, request)

    state, x, is_active, nit = staged(_start, x0)
    while is_active:
        # The solver counts gradients, and those by differences do not all cost the same.
        if objective.is_spent:
            return _outcome(state)._replace(status=Status.MAX_EVALS)
        before, (state, x, is_active, nit) = nit, staged(_step, x, state, *objective(x))
        if nit > before and watch and watch(_outcome(state)):
            return _outcome(state)._replace(status=Status.STOPPED_BY_CALLBACK)
    return _outcome(state)


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """For a stage alone, which runs at once even if the caller is being traced.

    It runs on the CPU, beside the objective: a TPU's float64 has only float32's range.
    """
    with (
        jax.enable_x64(True),
        jax.core.eval_context(),
        jax.default_device(_checks.host_device()),
        jax.disable_jit(False),
        allowing_nans(),
    ):
        yield


def _outcome(state: State) -> Outcome:
    best, now = state.descent.best, state.descent.scalars
    x, gradient = (np.array(vector.blocks[0]) for vector in (best.x, best.gradient))
    counts = map(int, (now.status, now.nit, state.context.nhev))
    return Outcome(x, float(now.best.value), gradient, *counts)


def _solver(setup: _Setup, x: Any) -> Solver:
    options, has_jac, most_gradients, value_dtype, steps = setup
    solver = make_solver(options, Layout.of(x), value_dtype.value, cost=_COST_OF_A_CALL)
    if solver.has_tolerance:
        return solver
    solver = dataclasses.replace(solver, product_kind=ProductKind(is_exact=False, is_call=True))
    solver = with_measuring(solver, _COST_OF_A_CALL)
    assert solver.measuring is not None
    skips = choices.skips_start(solver.layout.size, most_gradients)
    solver = dataclasses.replace(solver, measuring=solver.measuring._replace(skips_start=skips))
    if has_jac:
        return solver
    return _ByDifferences(**vars(solver), given_steps=None if steps is None else Vector((steps,)))


def _with_request(solver: Solver, state: State) -> tuple[Any, ...]:
    x = solver.layout.unpack(rounds.ask(solver, state))
    return state, x, state.is_active, state.descent.scalars.nit


@compile_once
def _start(setup: _Setup, x0: Any) -> tuple[Any, ...]:
    solver = _solver(setup, x0)
    return _with_request(solver, first_state(solver, solver.layout.pack(x0), None))


@compile_once
def _step(setup: _Setup, x: Any, state: State, value: Any, gradient: Any) -> tuple[Any, ...]:
    solver = _solver(setup, x)
    at = Evaluation(solver.layout.pack(x), solver.layout.pack(gradient), None)
    return _with_request(
        solver, rounds.tell(solver, rounds.Run(state), at, solver.scalar(value)).state
    )
