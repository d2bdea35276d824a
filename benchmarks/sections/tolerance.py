"""What the default stopping test costs on the real jobs, beside a given tolerance."""

from typing import Any

import jax
import numpy as np

import ttcg_jax
from benchmarks import sets, workers
from benchmarks.comparison import geometric_mean
from benchmarks.protocol import GTOL, MAX_GRADIENTS, gradients_of
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.solvers import loops
from benchmarks.solvers.compiled import compile_loop
from benchmarks.solvers.interface import Objective
from benchmarks.timing import compile_program, in_turns

MOST_TIME_RATIO = 2
REPEAT_SECONDS = 0.2


def _measure(task: tuple[str, str]) -> Row:
    set_name, problem = task
    objective = Objective(case := sets.load(set_name, quick=False)[problem])

    def solve(x0: jax.Array, args: tuple[Any, ...]) -> tuple[jax.Array, ...]:
        result = ttcg_jax.minimize(case.fun, x0, args)
        return result.x, gradients_of(result), result.success

    default = compile_program(solve, case.x0, case.args)
    # The problem sets' own program, which their run has left in the cache.
    given = compile_loop(loops.ttcg(), objective)
    calls = {
        "default": lambda: default(case.x0, case.args),
        "given": lambda: given(case.x0, case.args, np.int32(MAX_GRADIENTS)),
    }
    runs = in_turns(calls, patience=REPEAT_SECONDS)
    row = {"set": set_name, "problem": problem, "success": int(runs["default"][0][2])}
    for name, ((x, evals, *_), seconds) in runs.items():
        value = float(objective.value_and_grad(x, *case.args)[0])
        row |= {f"{name}_evals": int(evals), f"{name}_seconds": seconds, f"{name}_f": value}
    return row


def _cells(row: Row, name: str) -> list[str]:
    costs = (row[f"{name}_evals"], 1e3 * row[f"{name}_seconds"])
    return [*map(figure, costs), f"{float(row[f'{name}_f']):.10g}"]


def _ratio(rows: list[Row], cost: str) -> float | None:
    return geometric_mean(row[f"default_{cost}"] / row[f"given_{cost}"] for row in rows)


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "tolerance.csv")
    if settings.measure:
        tasks = [(name, job) for name in sets.REAL_JOBS for job in sets.load(name, quick=False)]
        done = {(row["set"], row["problem"]) for row in records.rows}
        pending = [task for task in tasks[: 1 if settings.quick else None] if task not in done]
        for row in workers.results(_measure, pending, settings.jobs):
            records.add(row)

    rows = sorted(records.rows, key=lambda row: (row["set"], row["problem"]))
    groups = {name: records.select(set=name) for name in sets.REAL_JOBS} | {"all": rows}
    means = [
        [name, len(group), figure(_ratio(group, "evals")), figure(_ratio(group, "seconds"))]
        for name, group in groups.items()
    ]
    lines = [
        [
            row["set"],
            row["problem"],
            "yes" if row["success"] else "no",
            *_cells(row, "default"),
            *_cells(row, "given"),
        ]
        for row in rows
    ]
    header = [
        "set",
        "problem",
        "success",
        "gradients",
        "ms",
        "f",
        f"gradients to {GTOL:g}",
        "ms",
        "f",
    ]
    method = (
        f"The applications and jobs with no options, and then with `gtol={GTOL:g}`. Success is the "
        "solver's own word. A product with the Hessian counts as a gradient. The ratios are "
        "geometric means over all the problems, of the first cost over the second."
    )
    what = f"no tolerance: time / that with gtol={GTOL:g}"
    return Findings(
        "No tolerance given",
        [method, table(["set", "problems", "gradients", "time"], means), table(header, lines)],
        [
            Target(what, _ratio(rows, "seconds"), "≤", MOST_TIME_RATIO),
            Target("no tolerance: successes", sum(row["success"] for row in rows), "≥", len(rows)),
        ],
    )
