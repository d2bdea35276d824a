"""Constraints for `scipy_method`: the solve of `minimize`, which calls NumPy's functions."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback

from ttcg_jax._core.control import while_loop
from ttcg_jax._core.rounds import Run
from ttcg_jax._core.status import Status
from ttcg_jax._scipy.loop import Outcome, Watch, in_float64
from ttcg_jax._scipy.objective import HostObjective
from ttcg_jax._scipy.program import Program
from ttcg_jax._scipy.rows import HostConstraint
from ttcg_jax._solve import stages
from ttcg_jax._solve.arguments.objective import Given
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling import programs, relay
from ttcg_jax._solve.compiling.capture import capture
from ttcg_jax._solve.compiling.tracing import trace
from ttcg_jax._solve.constraints import forms
from ttcg_jax._solve.constraints.stack import capture_constraints
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.task import Task, Watching

# The trips between two reports, unless a callback or `maxfun` needs one after each.
_TRIPS_A_REPORT = 100


class Report(NamedTuple):
    """The best point so far."""

    outcome: Outcome
    multipliers: Any
    violation: Any


class _Stop(Exception):
    """It leaves the solve at its last report, with a status; or with None, to start again there."""


def run(
    options: Options, objective: HostObjective, x0: np.ndarray, given: Any, watch: Watch | None
) -> tuple[Report, str]:
    """Also the message, if that names a constraint."""
    host = _Host(objective, x0, given, watch)
    options = options._replace(shares_cap=np.bool_(options.shares_cap))  # so it compiles nothing
    while True:
        try:
            found = host.solve(options)
        except _Stop as stop:
            if (status := stop.args[0]) is not None:
                return host.last._replace(outcome=host.last.outcome._replace(status=status)), ""
        else:
            return host.last, found.message if found.status == Status.INFEASIBLE else ""


class _Host:
    """What the solve calls. It alone counts the calls of `fun`, so the cap changes no step."""

    def __init__(
        self, objective: HostObjective, x0: np.ndarray, given: Any, watch: Watch | None
    ) -> None:
        box = objective.differences
        x0 = np.clip(x0, box.lower, box.upper)
        self._objective, self._watch = objective, watch
        self._named, self._tree = forms.named_constraints(given)
        self._rows = {
            name: HostConstraint(name, entry, x0, box)
            for name, entry in self._named.items()
            if not hasattr(entry, "A")
        }
        self._x, self._evaluation = x0, objective(x0)
        self.last = Report(Outcome(x0, *self._evaluation, Status.MAX_EVALS, 0, 0), None, None)

    def solve(self, options: Options) -> Result:
        """From the last report, in the precisions that the functions have shown so far."""
        self._before, self._dtype = self.last.outcome, self._shown_dtype()
        is_followed = self._watch is not None or self._objective.most_calls < np.inf
        trips = np.int32(1 if is_followed else _TRIPS_A_REPORT)
        with in_float64():
            task = self._task(options._replace(max_iter=options.max_iter - self._before.nit))
            if self.last.violation is None:
                self.last = self._first_report(task.options.constraints)
            outcome = Outcome._make([task.x0, jnp.zeros(()), task.x0, *[np.int32(0)] * 3])
            example = self.last._replace(outcome=outcome)
            report = trace(lambda report: io_callback(self._report, None, report), example)
        with relay.relayed((task, report, trips)) as arguments:
            with in_float64():
                skeleton, data = programs.Skeleton.of(arguments)
                data = jax.device_put(data)
                program, tree = programs.kept(_program, skeleton, tuple(map(jax.typeof, data)))
            return jax.tree.unflatten(tree, [np.array(leaf) for leaf in program(*data)])

    def _task(self, options: Options) -> Task:
        x = jnp.asarray(self._before.x)
        shapes = jax.ShapeDtypeStruct((), self._dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)
        given = Given(functools.partial(jax.pure_callback, self._evaluate, shapes), (), jac=True)
        entries = self._named | {name: _traceable(rows) for name, rows in self._rows.items()}
        stack = capture_constraints(self._tree.unflatten(entries.values()), given, x)
        return Task(capture(given, x), x, options._replace(constraints=stack), Watching())

    def _first_report(self, stack: Any) -> Report:
        """The cap may leave no room for the solver's own."""
        if stack is None:
            return Report(self._before, np.zeros(0), np.float64(0))
        x = self._before.x
        values = np.hstack([
            self._rows[name].values(x) if name in self._rows else np.ravel(entry.A @ x)
            for name, entry in self._named.items()
        ])  # fmt: skip
        with np.errstate(all="ignore"):
            violations = np.abs(values - np.clip(values, *map(np.asarray, stack.limits(float))))
        return Report(self._before, np.zeros(values.size), violations.max())

    def _shown_dtype(self) -> np.dtype:
        """The coarsest of all, since their rounding adds up in the merit function."""
        dtypes = [
            self._objective.precision.dtype,
            *(c.precision.dtype for c in self._rows.values()),
        ]
        return max(dtypes, key=lambda dtype: float(jnp.finfo(dtype).eps))

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.array_equal(x, self._x):
            if self._objective.is_spent:
                raise _Stop(Status.MAX_EVALS)
            if self._shown_dtype() != self._dtype:
                raise _Stop(None)
            self._x, self._evaluation = x, self._objective(x)
        return _rounded(self._evaluation[0], self._dtype), self._evaluation[1]

    def _report(self, report: Report) -> None:
        x, fun, jac, status, nit, nhev = report.outcome
        counts = int(status), int(nit) + self._before.nit, int(nhev) + self._before.nhev
        is_new = counts[1] > self.last.outcome.nit
        self.last = report._replace(outcome=Outcome(x, float(fun), jac, *counts))
        if is_new and self._watch and self._watch(self.last.outcome._replace(x=x.copy())):
            raise _Stop(Status.STOPPED_BY_CALLBACK)


def _traceable(rows: HostConstraint) -> forms.Constraint:
    """It has values and a backward pass, so no Jacobian enters the solver."""
    shape = jax.ShapeDtypeStruct((rows.size,), rows.precision.dtype)

    def values(x: Array) -> Array:
        return jax.pure_callback(lambda x: _rounded(rows.values(x), shape.dtype), shape, x)

    def backward(x: Array, weights: Array) -> tuple[Array]:
        return (jax.pure_callback(rows.pulled_back, x, x, weights),)

    fun = jax.custom_vjp(values)
    fun.defvjp(lambda x: (values(x), x), backward)
    return forms.Constraint(fun, rows.constraint.lower, rows.constraint.upper)


def _rounded(values: Any, dtype: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(values, dtype)


def _program(skeleton: programs.Skeleton, types: tuple[Any, ...]) -> tuple[Program, Any]:
    """The solve as a function of its data, and the structure of its result."""

    def solve(data: list[Array]) -> Result:
        task, report, trips = skeleton.filled(data)
        runner = stages.solve_of(task)

        def go_on(is_first: Array, run: Run) -> tuple[Array, Run]:
            run = runner.run(run._replace(allowance=trips))._replace(allowance=None)
            report(_as_report(runner.result(run)))
            return is_first & False, run

        # It reports once even if it has ended at its start.
        begun = jnp.asarray(True), runner.begun()
        _, ended = while_loop(lambda is_first, run: is_first | run.state.is_active, go_on, *begun)
        return runner.result(ended)

    closed, shapes = jax.make_jaxpr(solve, return_shape=True)(list(types))
    return Program(closed), jax.tree.structure(shapes)


def _as_report(found: Result) -> Report:
    counts = found.status, found.nit, found.nhev
    outcome = Outcome._make([found.x, found.fun.astype(float), found.jac, *counts])
    multipliers = jnp.concatenate(
        [jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(found.multipliers))]
    )
    return Report(
        outcome, multipliers, jnp.zeros(()) if found.violation is None else found.violation
    )
