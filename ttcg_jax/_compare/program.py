"""The compiled solves of one group of cases: the problem is a traced index, and n is traced too."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._batch import sweep
from ttcg_jax._compare import peers
from ttcg_jax._compare.grid import Grid
from ttcg_jax._compare.peers import Peer
from ttcg_jax._compare.plan import Case, Group
from ttcg_jax._core import rounds
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.status import Status
from ttcg_jax._solve.arguments.objective import Given
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling.capture import capture
from ttcg_jax._solve.compiling.effects import has_effects
from ttcg_jax._solve.compiling.objective import Objective
from ttcg_jax._solve.compiling.programs import Skeleton, Static
from ttcg_jax._solve.results.result import Result, conclude
from ttcg_jax._solve.running.choices import ALWAYS_FULL, default_memory, pairs_for
from ttcg_jax._solve.running.cost import Cost, cost_of
from ttcg_jax._solve.running.problem import prepare
from ttcg_jax.problems import Problem

Entrant = Options | Grid | Peer

# The unknowns of the cells that run side by side, which keeps a batch within a few gigabytes.
_MOST_ENTRIES_AT_ONCE = 2**23


class Outcome(NamedTuple):
    """The fields of a row that a run fills."""

    status: str
    success: bool
    iterations: int
    evaluations: int
    seconds: float
    value: float
    grad_norm: float


class Program:
    def __init__(self, group: Group, dtype: Any) -> None:
        self._group, self._dtype = group, dtype
        self._branches: dict[str, Callable[..., Any]] = {}
        self._costs: dict[str, Cost] = {}
        self._errors: dict[str, Exception] = {}
        self.has_effects = False
        # Not kept beyond this comparison; and within it, tracing would be timed with each run.
        self._programs: dict[Any, Callable[..., Any] | Exception] = {}
        x = jax.ShapeDtypeStruct((group.length,), dtype)
        for name, problem in {case.problem.name: case.problem for case in group.cases}.items():
            # Traced alone first, so that a faulty objective cannot fail the others' program.
            branch = jax.jit(functools.partial(_value_and_gradient, problem, group.padded))
            try:
                traced = branch.trace(x, jax.ShapeDtypeStruct((), jnp.int32))
                self._costs[name] = cost_of(traced.jaxpr)
                self.has_effects |= has_effects(traced.jaxpr.jaxpr)
                self._branches[name] = branch
            except Exception as error:
                self._errors[name] = error

    def ready(self, entrant: Entrant, case: Case) -> Callable[[], list[Outcome]]:
        """A run that is compiled, for any thread to make. A grid has an outcome for each cell."""
        problem, n = case
        if problem.name in self._errors:
            raise self._errors[problem.name]
        # On the host, because padding each size on the device would compile for each.
        start = np.asarray(problem.start(n), self._dtype)
        if start.shape != (n,):
            raise ValueError(f"start({n}) must have shape ({n},), but it has {start.shape}.")
        x0 = np.pad(start, (0, self._group.length - n))
        which = np.int32(list(self._branches).index(problem.name)), np.int32(n)
        if isinstance(entrant, Peer):
            return self._ready_peer(entrant, x0, jax.device_put(which))
        if isinstance(entrant, Grid):
            axes = Static(tuple((name, tuple(axis)) for name, axis in entrant.axes.items()))
            solve, data = self._compiled(
                self._sweep, self._fitted(entrant.options, case), axes, x0, *which
            )
        else:
            solve, data = self._compiled(self._solve, self._fitted(entrant, case), x0, *which)
        return lambda: _outcomes(*_timed(solve, data))

    def _ready_peer(self, peer: Peer, x0: np.ndarray, which: Any) -> Callable[[], list[Outcome]]:
        (solver, limits), (program, _) = peer, self._compiled(self._evaluate, x0, *which)

        def evaluate(x: Any) -> tuple[float, np.ndarray]:
            (value, _), gradient = program([np.asarray(x, self._dtype), *which])
            return float(value), np.asarray(gradient, float)

        if isinstance(solver, str):
            solve: Any = functools.partial(
                peers.run_scipy, solver, evaluate, x0.astype(float), limits
            )
        else:
            loop, data = self._compiled(self._run_optax, Static(solver), limits, x0, *which)
            solve = functools.partial(loop, data)

        def run() -> list[Outcome]:
            (value, gradient), seconds = _timed(evaluate, x0)
            nit, nfev = 0, 1
            if not (status := limits.status(value, gradient, nit, nfev)):
                with peers.at_its_fastest(solver):
                    (x, *counts), seconds = _timed(solve)
                # Judged where it ended, whatever it believes of that point.
                (value, gradient), (nit, nfev) = evaluate(x), map(int, counts)
                status = limits.status(value, gradient, nit, nfev) or Status.LINE_SEARCH_FAILED.name
            success, norm = status.startswith("CONVERGED"), float(np.abs(gradient).max())
            return [Outcome(status, success, nit, nfev, seconds, value, norm)]

        return run

    def _compiled(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Any]]:
        """`function` as a program of the arguments' data; and that data, on the device."""
        skeleton, data = Skeleton.of(arguments)
        data = jax.block_until_ready(jax.device_put(data))
        if (key := (function, skeleton, *map(jax.typeof, data))) not in self._programs:
            try:
                program = jax.jit(lambda data: function(*skeleton.filled(data)))
                self._programs[key] = program.lower(data).compile()
            except Exception as error:
                self._programs[key] = error
        if isinstance(compiled := self._programs[key], Exception):
            raise compiled
        return compiled, data

    def _fitted(self, options: Options, case: Case) -> Options:
        """With the memory that `minimize` would choose; but no matrix as wide as a long padding."""
        if options.method._memory is not None:
            return options
        if self._group.length > max(case.n, ALWAYS_FULL):
            return options.with_memory(pairs_for(case.n))
        return options.with_memory(default_memory(case.n, self._costs[case.problem.name]))

    def _evaluate(self, x: Array, index: Array, n: Array) -> Any:
        return lax.switch(index, list(self._branches.values()), x, n)

    def _solve(self, options: Options, x0: Array, index: Array, n: Array) -> tuple[Array, ...]:
        objective = Objective(lambda x: self._evaluate(x, index, n))
        solver, oracle, state, *_ = prepare(objective, x0, options, size=n)
        return _fields(conclude(solver, rounds.run(solver, oracle, rounds.Run(state)).state))

    def _sweep(self, options: Options, axes: Static, x0: Array, index: Array, n: Array) -> Any:
        swept = sweep(
            lambda x, size: self._evaluate(x, index, size),
            x0[None],
            method=dataclasses.replace(options.method, _rule=options.rule),
            grid=dict(axes.value),
            sizes=n[None],
            batch_size=max(_MOST_ENTRIES_AT_ONCE // len(x0), 1),
            jac=True,
            has_aux=True,
            max_iter=options.max_iter,
            max_evals=options.max_evals,
            **options.tolerances,
        )
        return _fields(swept.results)

    def _run_optax(self, optimizer: Static, limits: Any, x0: Array, index: Array, n: Array) -> Any:
        # Reverse mode through a switch would keep room for every problem's intermediate values.
        @jax.custom_jvp
        def fun(x: Array) -> Array:
            return self._evaluate(x, index, n)[0][0]

        @fun.defjvp
        def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
            (value, _), gradient = self._evaluate(primals[0], index, n)
            return value, jnp.sum(gradient * tangents[0]).astype(value.dtype)

        return peers.run_optax(optimizer.value, fun, x0, limits)


def _fields(result: Result) -> tuple[Array, ...]:
    return result.status, result.success, result.nit, result.nfev, result.fun, result.grad_norm


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    output = jax.block_until_ready(function(*arguments))
    return output, time.perf_counter() - started


def _outcomes(fields: tuple[Array, ...], seconds: float) -> list[Outcome]:
    status, success, nit, nfev, value, norm = (np.ravel(np.asarray(f)).tolist() for f in fields)
    spent = max(sum(nfev), 1)
    shares = [seconds * (count / spent) for count in nfev]
    names = [Status(code).name for code in status]
    return list(map(Outcome, names, success, nit, nfev, shares, value, norm))


def _value_and_gradient(problem: Problem, padded: bool, x: Array, n: Array) -> Any:
    layout, given = Layout.of(x), Given(problem.fun, (n,) if padded else ())
    value, gradient, _ = capture(given, x).evaluate(layout, layout.pack(x))
    return (value, None), layout.unpack(gradient)
