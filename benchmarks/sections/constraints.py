"""Problems with constraints, against SciPy's SLSQP and IPOPT."""

import collections
import importlib.util
import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np
import threadpoolctl

from benchmarks import cache
from benchmarks.problems import hock_schittkowski
from benchmarks.problems.constrained import JOBS, Constrained
from benchmarks.problems.drawn import FAMILIES
from benchmarks.problems.drawn.parts import (
    FAILED,
    FALSE,
    INFEASIBLE,
    RIGHT,
    SUCCESS,
    UNBOUNDED,
    VERDICTS,
)
from benchmarks.problems.trajectories import TRAJECTORIES
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.solvers import constrained, drawn

SOLVERS = {
    "ttcg": constrained.ttcg,
    "ttcg, grid": partial(constrained.ttcg, on_a_grid=True),
    "SLSQP": constrained.slsqp,
    "IPOPT": constrained.ipopt,
    "IPOPT, L-BFGS": partial(constrained.ipopt, is_exact=False),
}
IN_FLOAT32 = "ttcg, float32"
FOR_DRAWS = {
    "ttcg": drawn.ttcg,
    IN_FLOAT32: partial(drawn.ttcg, dtype="float32"),
    "SLSQP": drawn.slsqp,
    "IPOPT": drawn.ipopt,
}
DRAWS, POINTS = 20, (100, 500, 5000)
SIZES, QUICK_SIZE, QUICK_PROBLEMS = (300, 3000), 60, 2
# SLSQP's work grows with the cube of the size.
MOST_FOR_SLSQP = 1000
# Without its preconditioner, ours spends its cap on a trajectory of this many points already.
MOST_POINTS_UNAIDED = 500
MOST_VIOLATION, MOST_EXCESS, FAR_BELOW = 1e-6, 1e-5, -1e20
SMALL = "Hock-Schittkowski"

METHOD = (
    "Ours runs with no options, and on a trajectory also with `grid(axes=0)`. "
    "The peers get compiled derivatives, which for IPOPT are sparse. A "
    f"problem is right with a success that violates no constraint by over {MOST_VIOLATION:g}, and "
    f"is at most {MOST_EXCESS:g}·max(1, |f|) above the published value. "
    "A success at an infeasible point is false, as is a claim that there is no solution. "
    "A trajectory has its own judge. Times are the process's "
    "CPU seconds, less compiling. IPOPT needs cyipopt, from conda-forge. Left out, for its time to "
    f"compile: {', '.join(hock_schittkowski.LEFT_OUT)}."
)
OF_DRAWS = (
    f"Each family has {DRAWS} random draws, and one judge for every solver. An answer is false if "
    "it claims a success beyond the limits in `problems/drawn/parts.py`, or wrongly calls the "
    "problem infeasible or unbounded. The peers get exact derivatives, IPOPT its Hessian too, and "
    f"{drawn.MOST_ITERATIONS:,} iterations. They give no derivatives or error bars of a solution."
)


def measure(problem: Constrained, solver: str, judge: Callable[..., str] | None = None) -> Row:
    """`judge(x, ending)` gives the verdict. Without one, the violation and the value do."""
    solve = SOLVERS[solver](problem)
    started = time.process_time()
    x, ending, gradients = solve()
    seconds = time.process_time() - started
    rows, lower, upper = constrained.stacked(problem)
    value, values = jax.device_get(jax.jit(lambda x: (problem.fun(x), rows(x)))(x))
    violation, published = np.abs(values - np.clip(values, lower, upper)).max(), problem.published
    is_low = published is None or value <= published + MOST_EXCESS * max(1, abs(published))
    if judge is not None:
        verdict = judge(x, ending)
    elif ending == SUCCESS and violation <= MOST_VIOLATION:
        verdict = RIGHT if is_low else FAILED
    elif ending == UNBOUNDED and violation <= MOST_VIOLATION and value < FAR_BELOW:
        verdict = FAILED  # the claim is true of HS108's port, which reverses its inequalities
    else:
        verdict = FALSE if ending in (SUCCESS, INFEASIBLE, UNBOUNDED) else FAILED
    return {
        "ending": ending,
        "verdict": verdict,
        "value": float(value),
        "violation": float(violation),
        "gradients": int(gradients),
        "seconds": seconds,
    }


def _problems(settings: Settings) -> list[tuple[str, str, Constrained, Any]]:
    """The group, the name, the problem and its own judge."""
    sizes = (QUICK_SIZE,) if settings.quick else SIZES
    jobs = [("jobs", name, build(size), None) for name, build in JOBS.items() for size in sizes]
    paths = [
        ("jobs", f"{name}, {points} points", path.problem(points), partial(path.verdict, points))
        for points in POINTS
        for name, path in TRAJECTORIES.items()
    ]
    small = [(SMALL, *case, None) for case in hock_schittkowski.cases().items()]
    return jobs[:1] + paths[:1] + small[:QUICK_PROBLEMS] if settings.quick else small + jobs + paths


def _available(solvers: Iterable[str]) -> list[str]:
    has_ipopt = importlib.util.find_spec("cyipopt") is not None
    return [solver for solver in solvers if has_ipopt or "IPOPT" not in solver]


def _measure_problems(records: Records, settings: Settings) -> None:
    for group, name, problem, judge in _problems(settings):
        for solver in _available(SOLVERS):
            key = {"group": group, "problem": name, "n": problem.x0.size, "solver": solver}
            skips = solver == "SLSQP" and problem.x0.size > MOST_FOR_SLSQP
            skips |= solver == "IPOPT, L-BFGS" and (group == SMALL or judge is not None)
            skips |= solver == "ttcg, grid" and problem.points is None
            skips |= solver == "ttcg" and (problem.points or 0) > MOST_POINTS_UNAIDED
            if not (skips or records.select(**key)):
                records.add(key | measure(problem, solver, judge))


def _measure_draws(records: Records, settings: Settings) -> None:
    cache.reuse_programs(True)
    names = list(FAMILIES)[: 1 if settings.quick else None]
    for name, seed in itertools.product(names, range(QUICK_PROBLEMS if settings.quick else DRAWS)):
        draw = FAMILIES[name].draw(seed)
        for solver in _available(FOR_DRAWS):
            key = {"family": name, "seed": seed, "solver": solver}
            if records.select(**key) or (draw.model.asks_for and "ttcg" not in solver):
                continue
            answer = FOR_DRAWS[solver](draw)
            verdict = draw.verdict(answer, "float32" if solver == IN_FLOAT32 else "float64")
            found = {"ending": answer.ending, "verdict": verdict, "gradients": answer.gradients}
            records.add(key | found)


def _summary(rows: list[Row], *medians: str) -> list[str]:
    counts = collections.Counter(row["verdict"] for row in rows)
    middles = (statistics.median(row[key] for row in rows) for key in medians)
    return list(map(figure, [len(rows), *(counts[verdict] for verdict in VERDICTS), *middles]))


def _draw_tables(draws: Records) -> list[str]:
    groups = {"all": {}} | {name: {"family": name} for name in FAMILIES}
    rows = [
        [name, solver, *_summary(found, "gradients")]
        for name, group in groups.items()
        for solver in FOR_DRAWS
        if (found := draws.select(solver=solver, **group))
    ]
    return [OF_DRAWS, table(["family", "solver", "draws", *VERDICTS, "median gradients"], rows)]


def _count(rows: list[Row], verdict: str) -> int | None:
    return sum(row["verdict"] == verdict for row in rows) if rows else None


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "constraints.csv")
    draws = Records(settings.out / "constraints_drawn.csv")
    if settings.measure:
        with threadpoolctl.threadpool_limits(limits=1, user_api="blas"):
            _measure_problems(records, settings)
            _measure_draws(draws, settings)
    small = table(
        [SMALL, "problems", *VERDICTS, "median gradients", "median CPU, s"],
        [
            [solver, *_summary(rows, "gradients", "seconds")]
            for solver in SOLVERS
            if (rows := records.select(group=SMALL, solver=solver))
        ],
    )
    words, figures = ("n", "solver", "ending", "verdict"), ("violation", "gradients", "seconds")
    jobs = table(
        ["job", *words, "f", *figures],
        [
            [row["problem"], *(row[key] for key in words), f"{row['value']:.8g}"]
            + [figure(row[key]) for key in figures]
            for row in records.select(group="jobs")
        ],
    )
    ours = records.select(group=SMALL, solver="ttcg")
    targets = [
        Target(f"{SMALL}: right", _count(ours, RIGHT), "≥", 78),
        Target(f"{SMALL}: false", _count(ours, FALSE), "≤", 0),
    ]
    for solver, share, most_false in (("ttcg", 0.97, 0), (IN_FLOAT32, 0.9, 2)):
        rows, least_right = draws.select(solver=solver), math.ceil(share * DRAWS * len(FAMILIES))
        targets += [
            Target(f"Constrained families, {solver}: right", _count(rows, RIGHT), "≥", least_right),
            Target(f"Constrained families, {solver}: false", _count(rows, FALSE), "≤", most_false),
        ]
    return Findings("Constraints", [METHOD, small, jobs, *_draw_tables(draws)], targets)
