"""A sweep of φ₁ and φ₂, against its own cells under ``lax.map`` and ``vmap``."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import ttcg_jax
from benchmarks.problems import andrei
from benchmarks.protocol import GTOL, gradients_of
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.solvers.schedules import SCHEDULES, scheduled
from benchmarks.timing import in_turns

PROBLEM, SWEEP, JITTED = "ext_rosenbrock", "sweep", "sweep of a jitted fun"
SIZES = (10, 100, 2000)
SIDE, QUICK_SIDE = 16, 3
PHI_RANGE = (0.1, 0.9)
LEAST_SPEED_UP, ROUNDS = 1.5, 20


def _measure(n: int, side: int) -> Iterator[Row]:
    case, values = andrei.case(PROBLEM, n), np.linspace(*PHI_RANGE, side)

    def cell(phi: jax.Array, x0: jax.Array) -> ttcg_jax.Result:
        method = ttcg_jax.methods.jameel_abdullah(phi1=phi[0], phi2=phi[1])
        return ttcg_jax.minimize(case.fun, x0, method=method, gtol=GTOL)

    def sweep(fun: Callable[..., jax.Array]) -> ttcg_jax.Result:
        grid = {"phi1": values, "phi2": values}
        return ttcg_jax.sweep(fun, case.x0, grid=grid, gtol=GTOL).results

    cells = jnp.asarray([(phi1, phi2) for phi1 in values for phi2 in values])
    funs = {SWEEP: case.fun, JITTED: jax.jit(case.fun)}
    plain = {name: functools.partial(sweep, fun) for name, fun in funs.items()}
    jax.block_until_ready([call() for call in plain.values()])  # each compiles in its first call
    calls = scheduled(cell, cells, case.x0) | plain
    for schedule, (results, seconds) in in_turns(calls, rounds=ROUNDS).items():
        yield {
            "n": n,
            "schedule": schedule,
            "cells": len(cells),
            "solved": int(results.success.sum()),
            "mean_evals": float(gradients_of(results).mean()),
            "seconds": seconds,
        }


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "sweeps.csv")
    targets = []
    for n in SIZES[:1] if settings.quick else SIZES:
        if settings.measure and not records.select(n=n):
            for row in list(_measure(n, QUICK_SIDE if settings.quick else SIDE)):
                records.add(row)
        if seconds := {row["schedule"]: row["seconds"] for row in records.select(n=n)}:
            best = min(SCHEDULES, key=seconds.get)
            what = f"φ sweep, n = {n}: speed-up over its cells at their best ({best})"
            targets.append(Target(what, seconds[best] / seconds[SWEEP], "≥", LEAST_SPEED_UP))

    columns = {
        "cells": "cells",
        "solved": "solved",
        "mean_evals": "mean gradients",
        "seconds": "run, s",
    }
    lines = [
        [row["n"], row["schedule"], *(figure(row[key]) for key in columns)] for row in records.rows
    ]
    method = (
        f"`jameel_abdullah` on `{PROBLEM}` to {GTOL:g}, with φ₁ and φ₂ each from {PHI_RANGE[0]} to "
        f"{PHI_RANGE[1]}. `sweep` is a plain call, with a thread on each core. The others are "
        "`minimize` on the same cells, in one compiled program."
    )
    return Findings("Sweeps", [method, table(["n", "schedule", *columns.values()], lines)], targets)
