"""NIST's certified curve fits: which are solved, and where success is reported at no minimum."""

import statistics
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from benchmarks import workers
from benchmarks.problems import nist
from benchmarks.protocol import MAX_GRADIENTS
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.solvers.fitters import FITTERS

LEAST_SOLVED = {"float64": 53, "float32": 51}
MAX_FALSE_SUCCESSES = {"float64": 0, "float32": 1}

METHOD = (
    "Data sets from NIST's Statistical Reference Datasets, each from its two starts. A fit is "
    f"solved if it reaches the certified sum of squares within {MAX_GRADIENTS} evaluations: to "
    f"{nist.SLACK['float64']:g} in float64, or {nist.SLACK['float32']:g} in float32. A false "
    "success is one reported at a point that is no minimum, NIST's or another. `ttcg` gets no "
    "options. A peer is shown at its usual setting, and at the best of several: "
    "the one that solves most, and then has the fewest false successes. `least_squares` is given "
    "the residuals and their Jacobian, and the others only the sum and its gradient. In float32, "
    "SciPy still does its own arithmetic in float64. A product with the Hessian counts as an "
    "evaluation."
)


class Task(NamedTuple):
    group: str
    data_set: str
    precision: str
    solver: str


def _runs(task: Task) -> Iterator[Row]:
    data_set = nist.data_sets(task.group)[task.data_set]
    starts = data_set.starts.astype(task.precision)
    for setting, fit in FITTERS[task.solver](data_set, starts[0]).items():
        for number, start in enumerate(starts, 1):
            x, success, evals = jax.device_get(fit(start))
            verdict = data_set.judge(x.astype(task.precision), bool(success))
            yield task._asdict() | {
                "setting": setting,
                "start": number,
                "verdict": "late" if verdict == "solved" and evals > MAX_GRADIENTS else verdict,
                "success": int(success),
                "evals": int(evals),
            }


def _measure(task: Task) -> list[Row]:
    with jax.enable_x64(task.precision == "float64"), np.errstate(all="ignore"):
        return list(_runs(task))


def _count(rows: list[Row], verdict: nist.Verdict) -> int:
    return sum(row["verdict"] == verdict for row in rows)


def _shown_settings(rows: list[Row]) -> dict[str, list[Row]]:
    by_setting: dict[str, list[Row]] = {}
    for row in rows:
        by_setting.setdefault(row["setting"], []).append(row)

    def merit(setting: str) -> tuple[int, int]:
        return _count(by_setting[setting], "solved"), -_count(by_setting[setting], "false_success")

    usual_and_best = (rows[0]["setting"], max(by_setting, key=merit)) if rows else ()
    return {setting: by_setting[setting] for setting in usual_and_best}


def _cells(rows: list[Row]) -> list[object]:
    confirmed = _count([row for row in rows if row["success"]], "solved")
    counts = [len(rows), _count(rows, "solved"), confirmed, _count(rows, "false_success")]
    return [*counts, figure(statistics.median(row["evals"] for row in rows))]


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "fits.csv")
    if settings.measure:
        tasks = [
            Task(group, name, precision, solver)
            for group in nist.GROUPS
            for name in list(nist.data_sets(group))[: 1 if settings.quick else None]
            for precision in nist.SLACK
            for solver in FITTERS
        ]
        pending = [task for task in tasks if not records.select(**task._asdict())]
        for rows in workers.results(_measure, pending, settings.jobs):
            for row in rows:
                records.add(row)

    lines, misses, targets = [], [], []
    for precision in nist.SLACK:
        for solver in FITTERS:
            shown = _shown_settings(records.select(precision=precision, solver=solver))
            lines += [[precision, solver, name, *_cells(rows)] for name, rows in shown.items()]
        if not (ours := records.select(precision=precision, solver="ttcg")):
            continue
        unsolved = [row for row in ours if row["verdict"] != "solved"]
        misses += [[precision, r["data_set"], r["start"], r["verdict"]] for r in unsolved]
        what, false = f"{len(ours)} NIST fits in {precision}", _count(ours, "false_success")
        targets += [
            Target(f"{what}: solved", _count(ours, "solved"), "≥", LEAST_SOLVED[precision]),
            Target(f"{what}: false successes", false, "≤", MAX_FALSE_SUCCESSES[precision]),
        ]

    header = ["precision", "solver", "setting", "fits", "solved", "solved, and says so"]
    blocks = [METHOD, table([*header, "false successes", "median evaluations"], lines)]
    if misses:
        blocks.append(table(["not solved by ttcg", "data set", "start", "verdict"], sorted(misses)))
    return Findings("Certified fits", blocks, targets)
