"""Problems with constraints, against SciPy's SLSQP and IPOPT."""

import functools
import importlib.util
import statistics
import time

import jax
import numpy as np
import threadpoolctl

from benchmarks.problems import hock_schittkowski
from benchmarks.problems.constrained import JOBS, Constrained
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.solvers import constrained

SOLVERS = {
    "ttcg": constrained.ttcg,
    "SLSQP": constrained.slsqp,
    "IPOPT": constrained.ipopt,
    "IPOPT, L-BFGS": functools.partial(constrained.ipopt, is_exact=False),
}
SIZES, QUICK_SIZE, QUICK_PROBLEMS = (300, 3000), 60, 2
# SLSQP's work grows with the cube of the size.
MOST_FOR_SLSQP = 1000
MOST_VIOLATION, MOST_EXCESS = 1e-6, 1e-5
SMALL = "Hock-Schittkowski"

METHOD = (
    "Ours runs with no options. The peers get compiled derivatives, which for IPOPT are sparse. A "
    f"problem is solved by a success that violates no constraint by over {MOST_VIOLATION:g}, and "
    f"is at most {MOST_EXCESS:g}·max(1, |f|) above the published value. Times are the process's "
    "CPU seconds, less compiling. IPOPT needs cyipopt, from conda-forge. Left out, for its time to "
    f"compile: {', '.join(hock_schittkowski.LEFT_OUT)}."
)


@threadpoolctl.threadpool_limits.wrap(limits=1, user_api="blas")
def measure(problem: Constrained, solver: str) -> Row:
    solve = SOLVERS[solver](problem)
    started = time.process_time()
    x, success, gradients = solve()
    seconds = time.process_time() - started
    rows, lower, upper = constrained.stacked(problem)
    value, values = jax.device_get(jax.jit(lambda x: (problem.fun(x), rows(x)))(x))
    violation, published = np.abs(values - np.clip(values, lower, upper)).max(), problem.published
    is_low = published is None or value <= published + MOST_EXCESS * max(1, abs(published))
    return {
        "success": int(success),
        "solved": int(bool(success) and violation <= MOST_VIOLATION and is_low),
        "value": float(value),
        "violation": float(violation),
        "gradients": int(gradients),
        "seconds": seconds,
    }


def _take_measurements(records: Records, is_quick: bool) -> None:
    sizes = (QUICK_SIZE,) if is_quick else SIZES
    tasks = [("jobs", name, build(size)) for name, build in JOBS.items() for size in sizes]
    small = [(SMALL, *case) for case in hock_schittkowski.cases().items()]
    has_ipopt = importlib.util.find_spec("cyipopt") is not None
    for group, name, problem in tasks[:1] + small[:QUICK_PROBLEMS] if is_quick else small + tasks:
        for solver in SOLVERS:
            key = {"group": group, "problem": name, "n": problem.x0.size, "solver": solver}
            skips = solver == "SLSQP" and problem.x0.size > MOST_FOR_SLSQP
            skips |= solver == "IPOPT, L-BFGS" and group == SMALL
            if not (skips or records.select(**key) or ("IPOPT" in solver and not has_ipopt)):
                records.add(key | measure(problem, solver))


def _summary(rows: list[Row]) -> list[float]:
    infeasible = sum(row["success"] and not row["violation"] <= MOST_VIOLATION for row in rows)
    medians = (statistics.median(row[key] for row in rows) for key in ("gradients", "seconds"))
    return [len(rows), sum(row["solved"] for row in rows), infeasible, *medians]


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "constraints.csv")
    if settings.measure:
        _take_measurements(records, settings.quick)
    by_solver = {solver: records.select(group=SMALL, solver=solver) for solver in SOLVERS}
    summaries = {solver: _summary(rows) for solver, rows in by_solver.items() if rows}
    small = table(
        [SMALL, "problems", "solved", "infeasible successes", "median gradients", "median CPU, s"],
        [[solver, *map(figure, summary)] for solver, summary in summaries.items()],
    )
    columns = ("success", "violation", "gradients", "seconds")
    jobs = table(
        ["job", "n", "solver", "f", *columns],
        [
            [row["problem"], row["n"], row["solver"], f"{row['value']:.8g}"]
            + [figure(row[key]) for key in columns]
            for row in records.select(group="jobs")
        ],
    )
    solved, infeasible = summaries["ttcg"][1:3] if "ttcg" in summaries else (None, None)
    targets = [
        Target(f"{SMALL}: solved", solved, "≥", 78),
        Target(f"{SMALL}: successes at an infeasible point", infeasible, "≤", 0),
    ]
    return Findings("Constraints", [METHOD, small, jobs], targets)
