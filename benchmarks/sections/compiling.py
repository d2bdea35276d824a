"""The wait before a first solve: tracing and compiling, against ``optax.lbfgs``."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import ttcg_jax
from benchmarks import sets
from benchmarks.comparison import geometric_mean
from benchmarks.problems import families_further
from benchmarks.problems.rosenbrock import chained_rosenbrock, standard_start
from benchmarks.protocol import GTOL, MAX_GRADIENTS, Case
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.solvers import loops
from benchmarks.timing import compile_seconds

SIZES = (12, 12_000)
REPEATS = 3
# A mean over the real jobs is steady with fewer.
REPEATS_OF_A_JOB = 2
MOST_RATIO = {"given": 1.3, "default": 2.2}
TESTS = {"given": f"gtol={GTOL:g}", "default": "no tolerance"}

SOLVES: dict[str, Callable[..., Any]] = {
    "optax": functools.partial(loops.optax_lbfgs, max_evals=MAX_GRADIENTS),
    "given": functools.partial(ttcg_jax.minimize, gtol=GTOL),
    "default": ttcg_jax.minimize,
}


def _cases() -> list[Case]:
    # The second derivative of a scan is a much larger program than its gradient.
    fun, draw = families_further.volatility(3)
    scan = Case(
        "a GARCH likelihood by `scan`", fun, *jax.device_put(draw(np.random.default_rng(0)))
    )
    return [
        scan,
        *(Case("chained Rosenbrock", chained_rosenbrock, standard_start(n)) for n in SIZES),
    ]


def _measure(case: Case, repeats: int) -> Row:
    times: dict[str, list[float]] = {name: [] for name in SOLVES}
    # In turns, so that a change in the machine's pace falls on all.
    for _ in range(repeats):
        for name, solve in SOLVES.items():
            program = functools.partial(solve, case.fun)
            times[name].append(compile_seconds(program, case.x0, case.args))
    return {f"{name}_seconds": min(seconds) for name, seconds in times.items()}


def _on_real_jobs(settings: Settings) -> list[Row]:
    """One row with the geometric mean of each solve's time; or none, if no job was measured."""
    records = Records(settings.out / "compiling_jobs.csv")
    if settings.measure and not settings.quick:
        jobs = (job for name in sets.REAL_JOBS for job in sets.load(name, quick=False).values())
        for job in jobs:
            if not records.select(problem=job.name):
                records.add({"problem": job.name} | _measure(job, REPEATS_OF_A_JOB))
    if not records.rows:
        return []
    columns = [f"{name}_seconds" for name in SOLVES]
    means = {column: geometric_mean(row[column] for row in records.rows) for column in columns}
    return [{"problem": f"{len(records.rows)} real jobs", "n": None} | means]


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "compiling.csv")
    for case in _cases()[: 1 if settings.quick else None]:
        key = {"problem": case.name, "n": case.x0.size}
        if settings.measure and not records.select(**key):
            records.add(key | _measure(case, 1 if settings.quick else REPEATS))
    lines, targets = [], []
    for row in records.rows + _on_real_jobs(settings):
        for name, test in TESTS.items():
            ours, peer = row[f"{name}_seconds"], row["optax_seconds"]
            lines.append([row["problem"], test, *map(figure, (row["n"], ours, peer, ours / peer))])
            size = f", n = {row['n']:,}" if row["n"] else ""
            what = f"{row['problem']}{size}, {test}: time to compile / optax.lbfgs"
            targets.append(Target(what, ours / peer, "≤", MOST_RATIO[name]))
    method = (
        "Tracing, lowering and compiling a solve, with ttcg's whole result. The best of "
        f"{REPEATS}, each with JAX's caches emptied and none on disk. The real jobs are "
        f"a geometric mean, each the best of {REPEATS_OF_A_JOB}."
    )
    header = ["objective", "ttcg's test", "n", "ttcg, s", "optax.lbfgs, s", "ratio"]
    return Findings("Compiling", [method, table(header, lines)], targets)
