"""Solvers whose whole loop is one compiled program."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from benchmarks.protocol import MAX_GRADIENTS
from benchmarks.solvers.interface import Objective, Prepared, Run
from benchmarks.timing import Program, compile_program, timed

# (fun, x0, args, max_evals, gtol=GTOL) -> (x, gradients spent). The cap is traced.
Loop = Callable[..., tuple[jax.Array, jax.Array]]

PILOT_EVALS = 40
# Aim past the time limit, since a run that falls short of it has to be made again.
OVERSHOOT = 1.25
# A solver may stop this far below its cap, holding evaluations back for its final point.
RESERVED_EVALS = 2


def compile_loop(loop: Loop, objective: Objective) -> Program:
    """Compile ``loop`` as a function of ``(x0, args, max_evals)``."""
    case = objective.case
    return compile_program(
        functools.partial(loop, case.fun, gtol=case.gtol),
        case.x0,
        case.args,
        np.int32(MAX_GRADIENTS),
    )


@dataclass(frozen=True)
class CompiledSolver:
    loop: Loop

    def prepare(self, objective: Objective) -> Prepared:
        case = objective.case
        program = compile_loop(self.loop, objective)
        cap = None

        def run_to(max_evals: int) -> Run:
            inputs = (case.x0, case.args, np.int32(max_evals))
            (x, evals), seconds = timed(lambda: program(*inputs))
            return Run(x, float(evals), seconds)

        def run(time_limit: float) -> Run:
            # A compiled loop cannot read the clock. So it starts afresh under growing caps until
            # it stops by itself or outlasts the limit, and only that last run counts.
            nonlocal cap
            if cap is None:
                cap = MAX_GRADIENTS if math.isinf(time_limit) else PILOT_EVALS
            while True:
                result = run_to(cap)
                was_capped = cap < MAX_GRADIENTS and result.evals >= cap - RESERVED_EVALS
                if not was_capped or result.seconds >= time_limit:
                    return result
                cap = math.ceil(min(MAX_GRADIENTS, cap * OVERSHOOT * time_limit / result.seconds))

        return Prepared(run, objective.vectors_beyond_own(program))
