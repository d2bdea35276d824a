"""The loop on the host, between the objective and the compiled stages."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ttcg_jax._core.status import Status
from ttcg_jax._scipy import stages
from ttcg_jax._scipy.objective import HostObjective
from ttcg_jax._scipy.stages import Best, Setup, in_float64
from ttcg_jax._solve.compiling.programs import Static

# (the best point, the number of iterations) -> whether to stop
Watch = Callable[[Best, int], bool]


class Outcome(NamedTuple):
    best: Best
    status: Status
    nit: int
    nhev: int


def run(setup: Setup, objective: HostObjective, x0: np.ndarray, watch: Watch | None) -> Outcome:
    def staged(stage: Callable[..., Any], *arguments: Any, **changes: Any) -> tuple[Any, Any]:
        current = setup._replace(value_dtype=Static(objective.precision.dtype), **changes)
        with in_float64():
            kept, answer = stage(current, *arguments)
        return kept, jax.tree.map(np.asarray, answer)

    state, request = staged(stages.start, x0)
    nit, nhev, status = 0, 0, None
    while request.kind != stages.NOTHING and status is None:
        if request.kind == stages.REVIEW:
            steps = objective.given_steps(stages.best(state).x)
            state, request = staged(stages.next_round, state, given_steps=steps)
        elif objective.is_spent:
            # The solver counts gradients, and those by differences do not all cost the same.
            status = Status.MAX_EVALS
        elif request.kind == stages.PROBE:
            x, h = staged(stages.probe, state)
            state, request = staged(stages.after_probe, state, h, objective(np.asarray(x))[1])
            nhev += 1
        else:
            state, request = staged(stages.after_trial, state, request.x, *objective(request.x))
        has_moved, nit = request.nit > nit, int(request.nit)
        if has_moved and watch and watch(stages.best(state), nit):
            status = Status.STOPPED_BY_CALLBACK
    return Outcome(stages.best(state), status or Status(int(state.status)), nit, nhev)
