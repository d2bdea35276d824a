"""Run the solvers on the problem sets."""

import itertools
import math
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import threadpoolctl

from benchmarks import sets, workers
from benchmarks.protocol import GTOL, MAX_GRADIENTS, Case
from benchmarks.records import Records, Row
from benchmarks.settings import Settings
from benchmarks.solvers import SOLVERS
from benchmarks.solvers.interface import Objective, Run

# A successful run is repeated, and its best time kept, until either of these is reached.
MAX_REPEATS = 5
REPEAT_SECONDS = 0.1
# So many unknowns are bound by memory traffic, and a neighbour would disturb their times.
ALONE_FROM = 500_000


class Task(NamedTuple):
    set_name: str
    problem: str
    solvers: list[str]
    time_limit: float
    quick: bool


def _outcome(run: Run, is_stationary: bool, time_limit: float) -> str:
    if run.seconds >= time_limit:
        return "time_limit"
    return "solved" if is_stationary and run.evals <= MAX_GRADIENTS else "failed"


def _measure(task: Task, objective: Objective, solver: str) -> Row:
    prepared = SOLVERS[solver].build().prepare(objective)
    run = prepared.run(task.time_limit)
    gradient_norm = math.inf if run.x is None else objective.gradient_norm(run.x)
    outcome = _outcome(run, gradient_norm <= objective.case.gtol, task.time_limit)
    times = [run.seconds]
    if outcome == "solved" and sets.SETS[task.set_name].is_timed:
        while len(times) < MAX_REPEATS and sum(times) < REPEAT_SECONDS:
            times.append(prepared.run(task.time_limit).seconds)
    return {
        "set": task.set_name,
        "problem": task.problem,
        "n": objective.case.x0.size,
        "solver": solver,
        "outcome": outcome,
        "evals": round(run.evals, 2),
        "seconds": min(times),
        "temporary_vectors": prepared.temporary_vectors,
        "gradient_norm": gradient_norm if math.isfinite(gradient_norm) else None,
        "gtol": objective.case.gtol,
        "time_limit": task.time_limit if math.isfinite(task.time_limit) else None,
        "cores": len(workers.available_cores()),
    }


def _case(task: Task) -> Case:
    return sets.load(task.set_name, quick=task.quick)[task.problem]


def run_task(task: Task) -> list[Row]:
    """One problem's runs, back to back, so that a drift in the machine's speed affects them all."""
    objective = Objective(case := _case(task))
    if sets.SETS[task.set_name].is_relative:
        objective.case = case._replace(gtol=GTOL * objective.gradient_norm(case.x0))
    # BLAS threads that fight XLA's for the cores would slow SciPy many times over.
    with threadpoolctl.threadpool_limits(1, "blas"), warnings.catch_warnings():
        # SciPy warns of each failed line search, and jaxopt of its own retirement.
        warnings.filterwarnings("ignore", module="scipy|jaxopt")
        return [_measure(task, objective, solver) for solver in task.solvers]


def _pending_tasks(set_name: str, settings: Settings, records: Records) -> Iterator[Task]:
    problem_set = sets.SETS[set_name]
    time_limit = settings.time_limit or problem_set.time_limit
    earlier = records.select(set=set_name)
    if any((row["time_limit"] or math.inf) != time_limit for row in earlier):
        raise SystemExit(f"{records.path} holds {set_name} under another time limit.")
    done = {(row["problem"], row["solver"]) for row in earlier}
    solvers = settings.solvers or problem_set.solvers + problem_set.sampled_solvers
    unsampled = [solver for solver in solvers if solver not in problem_set.sampled_solvers]
    for index, problem in enumerate(sets.load(set_name, quick=settings.quick)):
        runs_all = settings.exhaustive or settings.quick or index % sets.SAMPLE_EVERY == 0
        wanted = solvers if runs_all else unsampled
        if pending := [solver for solver in wanted if (problem, solver) not in done]:
            yield Task(set_name, problem, pending, time_limit, settings.quick)


def run_sets(settings: Settings, records: Records) -> None:
    """Add to ``records`` each run that it lacks."""
    start = time.perf_counter()
    tasks = [task for name in settings.sets for task in _pending_tasks(name, settings, records)]
    alone = [task for task in tasks if _case(task).x0.size >= ALONE_FROM]
    together = [task for task in tasks if task not in alone]
    finished = itertools.chain(
        workers.results(run_task, together, settings.jobs), map(run_task, alone)
    )
    for count, rows in enumerate(finished, 1):
        for row in rows:
            records.add(row)
        progress = f"{count}/{len(tasks)}, {time.perf_counter() - start:.0f} s"
        print(f"{progress}: {rows[0]['set']}, {rows[0]['problem']}", flush=True)
