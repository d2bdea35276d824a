"""Peers whose loop runs on the host and calls the compiled objective."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.protocol import MAX_GRADIENTS, VALUE_COST
from benchmarks.solvers.interface import Objective, Prepared, Run
from ttcg_jax._compare.peers import Limits, run_scipy


class BudgetSpent(Exception):
    """Raised through a solver to stop it when its gradients or its time run out."""


class Meter:
    """The objective for NumPy callers, counting what they spend."""

    def __init__(self, objective: Objective, deadline: float) -> None:
        self.objective = objective
        self.deadline = deadline
        self.values = 0
        self.gradients = 0

    @property
    def evals(self) -> float:
        return self.gradients + VALUE_COST * self.values

    def _check_budget(self) -> None:
        if self.evals >= MAX_GRADIENTS or time.perf_counter() > self.deadline:
            raise BudgetSpent

    def value(self, x: np.ndarray) -> float:
        self._check_budget()
        self.values += 1
        return np.asarray(self.objective.value(x, *self.objective.case.args)).item()

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self._check_budget()
        self.gradients += 1
        value, gradient = self.objective.value_and_grad(x, *self.objective.case.args)
        return np.asarray(value).item(), np.asarray(gradient)


@dataclass(frozen=True)
class HostSolver:
    minimize: Callable[[Meter, np.ndarray], np.ndarray]
    uses_value_alone: bool = False

    def prepare(self, objective: Objective) -> Prepared:
        # Compiled now, so that no run is charged for it.
        warm_up = Meter(objective, math.inf)
        warm_up.value_and_grad(np.array(objective.case.x0))
        if self.uses_value_alone:
            warm_up.value(np.array(objective.case.x0))

        def run(time_limit: float) -> Run:
            x0 = np.array(objective.case.x0)
            start = time.perf_counter()
            meter = Meter(objective, start + time_limit)
            try:
                with np.errstate(all="ignore"):
                    x = self.minimize(meter, x0)
            except BudgetSpent:
                x = None
            return Run(x, meter.evals, time.perf_counter() - start)

        return Prepared(run, None)


def scipy_solver(name: str) -> HostSolver:
    # Its import loads the BLAS whose threads the runner limits, and must not be timed.
    import scipy.optimize  # noqa: F401

    def minimize(meter: Meter, x0: np.ndarray) -> np.ndarray:
        return run_scipy(name, meter.value_and_grad, x0, Limits(meter.objective.case.gtol)).x

    return HostSolver(minimize)


def cg_descent(memory: int) -> HostSolver:
    import pycgdescent

    options = pycgdescent.OptimizeOptions(memory=memory, StopRule=True, StopFac=0.0)

    def minimize(meter: Meter, x0: np.ndarray) -> np.ndarray:
        def value_and_grad(out: np.ndarray, x: np.ndarray) -> float:
            value, out[:] = meter.value_and_grad(x)
            return value

        def grad(out: np.ndarray, x: np.ndarray) -> None:
            value_and_grad(out, x)

        # It reads its work space before writing it, and fails at once on a stale NaN there.
        work = np.zeros(pycgdescent.min_work_size(options, x0.size))
        gtol = meter.objective.case.gtol
        return pycgdescent.minimize(
            meter.value, x0, jac=grad, funjac=value_and_grad, tol=gtol, options=options, work=work
        ).x

    return HostSolver(minimize, uses_value_alone=True)
