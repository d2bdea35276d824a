"""Running every method on every case, with few compilations."""

import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm.auto import tqdm

from ttcg_jax import _threads
from ttcg_jax._compare.merge import merge_rules
from ttcg_jax._compare.plan import Case, Group, group_cases
from ttcg_jax._compare.rows import Row
from ttcg_jax._core import rounds
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.status import Status
from ttcg_jax._solve.arguments.objective import Given
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.arguments.unknowns import Riders
from ttcg_jax._solve.compiling.capture import capture
from ttcg_jax._solve.compiling.objective import Objective
from ttcg_jax._solve.compiling.programs import Skeleton
from ttcg_jax._solve.results.result import conclude
from ttcg_jax._solve.running.choices import ALWAYS_FULL, default_memory, pairs_for
from ttcg_jax._solve.running.cost import Cost, cost_of
from ttcg_jax._solve.running.problem import prepare
from ttcg_jax.problems import Problem

# Rows come in runs of so many to a thread, so that an interrupted comparison loses little.
_RUNS_A_THREAD = 8


def run_all(
    methods: Mapping[str, Options], cases: list[Case], dtype: Any, share: bool, progress: bool
) -> Iterator[Row]:
    """Yield a row for each run, with a run on each core. A run that raises gives a row too."""
    if share:
        methods = merge_rules(methods, dtype)
    threads = _threads.cores() if jax.default_backend() == "cpu" else 1
    # A log file keeps every redrawing of the bar.
    total, pause = len(methods) * len(cases), 0.1 if sys.stderr.isatty() else 10
    with tqdm(total=total, unit="run", mininterval=pause, disable=not progress) as bar:
        for group in group_cases(cases, pad=share):
            program, at_once = _Program(group, dtype), _RUNS_A_THREAD * threads
            for label, options in methods.items():
                bar.set_description_str(label)
                for first in range(0, len(group.cases), at_once):
                    # All is compiled first, or it would slow the runs that are being timed.
                    runs = [program.run(label, options, c) for c in group.cases[first:][:at_once]]
                    yield from _threads.run_all(runs, min(threads, len(runs)))
                    bar.update(len(runs))


class _Program:
    """The solves of one group: the problem is chosen by a traced index, and n is traced too."""

    def __init__(self, group: Group, dtype: Any) -> None:
        self._group, self._dtype = group, dtype
        self._branches: dict[str, Callable[..., Any]] = {}
        self._costs: dict[str, Cost] = {}
        self._errors: dict[str, Exception] = {}
        # Not kept beyond this comparison; and within it, tracing would be timed with each run.
        self._compiled: dict[Any, Callable[..., Any] | Exception] = {}
        x = jax.ShapeDtypeStruct((group.length,), dtype)
        for name, problem in {case.problem.name: case.problem for case in group.cases}.items():
            # Traced alone first, so that a faulty objective cannot fail the others' program.
            branch = jax.jit(functools.partial(_value_and_gradient, problem, group.padded))
            try:
                traced = branch.trace(x, jax.ShapeDtypeStruct((), jnp.int32))
                self._costs[name] = cost_of(traced.jaxpr)
                self._branches[name] = branch
            except Exception as error:
                self._errors[name] = error

    def run(self, label: str, options: Options, case: Case) -> Callable[[threading.Event], Row]:
        """A run that is compiled and ready, for any thread to make."""
        row = Row(case.problem.name, case.n, label)
        try:
            solve = self._ready(options, case)
        except Exception as error:
            failed = _failed(row, error)
            return lambda _: failed

        def timed(is_called_off: threading.Event) -> Row:
            if is_called_off.is_set():
                return row
            try:
                started = time.perf_counter()
                outcome = jax.block_until_ready(solve())
                seconds = time.perf_counter() - started
            except Exception as error:
                return _failed(row, error)
            status, success, nit, nfev, value, norm = (np.asarray(part).item() for part in outcome)
            return Row(*row[:3], Status(status).name, success, nit, nfev, seconds, value, norm)

        return timed

    def _ready(self, options: Options, case: Case) -> Callable[[], Any]:
        problem, n = case
        if problem.name in self._errors:
            raise self._errors[problem.name]
        # On the host, because padding each size on the device would compile for each.
        start = np.asarray(problem.start(n), self._dtype)
        if start.shape != (n,):
            raise ValueError(f"start({n}) must have shape ({n},), but it has {start.shape}.")
        index = list(self._branches).index(problem.name)
        x0 = np.pad(start, (0, self._group.length - n))
        options = options.with_memory(self._memory(options, case))
        skeleton, data = Skeleton.of((options, x0, np.int32(index), np.int32(n)))
        data = jax.block_until_ready(jax.device_put(data))
        if (key := (skeleton, *map(jax.typeof, data))) not in self._compiled:
            try:
                solve = jax.jit(lambda data: self._solve(*skeleton.filled(data)))
                self._compiled[key] = solve.lower(data).compile()
            except Exception as error:
                self._compiled[key] = error
        if isinstance(compiled := self._compiled[key], Exception):
            raise compiled
        return functools.partial(compiled, data)

    def _memory(self, options: Options, case: Case) -> int | str:
        """That which `minimize` would choose for n; but no matrix as wide as a long padding."""
        if options.method._memory is not None:
            return options.method._memory
        if self._group.length > max(case.n, ALWAYS_FULL):
            return pairs_for(case.n)
        return default_memory(case.n, self._costs[case.problem.name])

    def _solve(self, options: Options, x0: Array, index: Array, n: Array) -> tuple[Array, ...]:
        objective = Objective(
            lambda x: lax.switch(index, list(self._branches.values()), x, n), True
        )
        solver, oracle, state, _ = prepare(objective, x0, options, size=n)
        result = conclude(solver, rounds.run(solver, oracle, rounds.Run(state)).state)
        return result.status, result.success, result.nit, result.nfev, result.fun, result.grad_norm


def _failed(row: Row, error: Exception) -> Row:
    first_line = str(error).partition("\n")[0]
    return row._replace(error=f"{type(error).__name__}: {first_line}")


def _value_and_gradient(problem: Problem, padded: bool, x: Array, n: Array) -> Any:
    layout, given = (
        Layout.of(x),
        Given(problem.fun, (n,) if padded else (), has_aux=False, jac=False),
    )
    value, gradient, _ = capture(given, x, Riders({})).evaluate(layout, layout.pack(x))
    return (value, None), layout.unpack(gradient)
