"""A batch in which a few members are slow, against ``minimize`` under ``vmap`` and ``lax.map``."""

from collections.abc import Iterator

import jax
import numpy as np

import ttcg_jax
from benchmarks.problems.batches import GENTLE, VALLEY_SIZE, valley_starts
from benchmarks.problems.rosenbrock import chained_rosenbrock
from benchmarks.protocol import gradients_of
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.solvers.schedules import SCHEDULES, scheduled
from benchmarks.timing import in_turns

STARTS, QUICK_STARTS = 4096, 200
SLOW_ONE_IN = 100
STEEP = 1.5e5
MULTISTART = "multistart"


def _measure(count: int) -> Iterator[Row]:
    is_slow = np.arange(count) % SLOW_ONE_IN == 0
    members = jax.device_put((valley_starts(count), np.where(is_slow, STEEP, GENTLE)))

    def multistart() -> ttcg_jax.Result:
        return ttcg_jax.multistart(chained_rosenbrock, *members, batched_args=True).results

    calls = scheduled(lambda member, _: ttcg_jax.minimize(chained_rosenbrock, *member), members)
    jax.block_until_ready(multistart())  # it compiles in its first call
    for schedule, (results, seconds) in in_turns(calls | {MULTISTART: multistart}).items():
        evals = np.asarray(gradients_of(results))
        yield {
            "schedule": schedule,
            "starts": count,
            "solved": int(results.success.sum()),
            "usual_evals": float(evals[~is_slow].mean()),
            "slow_evals": float(evals[is_slow].mean()),
            "seconds": seconds,
        }


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "stragglers.csv")
    if settings.measure and not records.rows:
        for row in list(_measure(QUICK_STARTS if settings.quick else STARTS)):
            records.add(row)

    columns = {
        "starts": "starts",
        "solved": "solved",
        "usual_evals": "mean gradients",
        "slow_evals": "of a slow member",
        "seconds": "run, s",
    }
    lines = [[row["schedule"], *(figure(row[key]) for key in columns)] for row in records.rows]
    seconds = {row["schedule"]: row["seconds"] for row in records.rows}
    speed_up = min(map(seconds.get, SCHEDULES)) / seconds[MULTISTART] if seconds else None
    method = (
        f"A chained Rosenbrock valley of {VALLEY_SIZE} variables and steepness {GENTLE:g}, "
        f"with no tolerance. One member in {SLOW_ONE_IN} has steepness {STEEP:g}. `multistart` is "
        "a plain call, with a thread on each core. The others are `minimize` in one compiled "
        "program."
    )
    return Findings(
        "Stragglers",
        [method, table(["schedule", *columns.values()], lines)],
        [Target("stragglers: speed-up over the better of vmap and lax.map", speed_up, "≥", 1)],
    )
