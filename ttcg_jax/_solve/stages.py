"""The stages of a task, for `minimize` and the batches. Each has a form for constraints too."""

from typing import Any

from jax import Array

from ttcg_jax._solve.arguments.objective import Given
from ttcg_jax._solve.compiling.options import capture_options
from ttcg_jax._solve.constraints import derivatives as constrained_derivatives
from ttcg_jax._solve.constraints import errors as constrained_errors
from ttcg_jax._solve.constraints import solve as constrained
from ttcg_jax._solve.constraints.stack import capture_constraints
from ttcg_jax._solve.derivatives import errors, implicit
from ttcg_jax._solve.derivatives.errors import Wanted
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.running import resume
from ttcg_jax._solve.running.problem import prepare
from ttcg_jax._solve.running.watch import Runner
from ttcg_jax._solve.task import Task


def with_options_traced(
    task: Task, given: Given, x: Any, constraints: Any, multipliers: Any = None
) -> Task:
    """The task, with the functions among its options and its constraints traced at x's shapes."""
    options = capture_options(task.options, x, given)
    if constraints is not None or multipliers is not None:
        options = options._replace(
            constraints=capture_constraints(constraints, given, x, multipliers)
        )
    return task._replace(options=options)


def solve_of(task: Task) -> Runner:
    """The task's solve, ready to run. Call it under `jit`."""
    if task.options.constraints is not None:
        return constrained.solve_of(task)
    problem = prepare(task.objective, task.x0, task.options, task.size)
    if task.earlier is not None:
        problem = resume.resume(problem, task.earlier)[0]
    return Runner(problem, task.watching)


def errors_at(task: Task, result: Result, wanted: Wanted, live: Any = True) -> dict[str, Any]:
    """The fields that hold the errors of a result. `live` masks out any padding."""
    if task.options.constraints is not None:
        return constrained_errors.errors_at(task.objective, task.options, result, wanted)
    return errors.errors_at(task.objective, task.options, result, wanted, live)


def differentiable(task: Task, result: Result, inputs: list[Array]) -> Result:
    """Attach to `result` the implicit derivatives with respect to the traced `inputs`."""
    objective, options = task.objective, task.options
    if options.constraints is None:
        return implicit.differentiable(result, objective, options, inputs)
    return constrained_derivatives.differentiable(result, objective, options, inputs)
