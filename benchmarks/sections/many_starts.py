"""How the time and memory of ``multistart`` grow with its members, when no tolerance is given."""

import re
from pathlib import Path

import jax

import ttcg_jax
from benchmarks import workers
from benchmarks.problems.batches import GENTLE, VALLEY_SIZE, valley_starts
from benchmarks.problems.rosenbrock import chained_rosenbrock
from benchmarks.protocol import gradients_of
from benchmarks.records import Records, Row
from benchmarks.report import Findings, figure, table
from benchmarks.settings import Settings
from benchmarks.timing import best_time

COUNTS, QUICK_COUNTS = (10_000, 100_000), (100,)
REPEAT_SECONDS = 2.0
MIB = 2**20

METHOD = (
    f"Plain calls on a chained Rosenbrock valley of {VALLEY_SIZE} variables and steepness "
    f"{GENTLE:g}. Each row has a new process. Its peak is the most resident memory up to the end "
    "of the first call, so it includes Python, JAX and the compiler, which are the same in every "
    "row."
)


def _peak_mib() -> float | None:
    # `getrusage` would not do: a new process inherits its parent's peak there.
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / MIB if found else None


def _measure(count: int) -> Row:
    starts = jax.device_put(valley_starts(count))

    def solve() -> ttcg_jax.Result:
        return ttcg_jax.multistart(chained_rosenbrock, starts, GENTLE).results

    results = jax.block_until_ready(solve())
    peak = _peak_mib()
    seconds = best_time(solve, patience=REPEAT_SECONDS)
    return {
        "starts": count,
        "solved": int(results.success.sum()),
        "mean_evals": float(gradients_of(results).mean()),
        "seconds": seconds,
        "microseconds_each": 1e6 * seconds / count,
        "results_mib": sum(leaf.nbytes for leaf in jax.tree.leaves(results)) / MIB,
        "peak_mib": peak,
    }


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "many_starts.csv")
    for count in QUICK_COUNTS if settings.quick else COUNTS:
        if settings.measure and not records.select(starts=count):
            records.add(workers.in_new_process(_measure, count))
    header = [
        "starts",
        "solved",
        "mean gradients",
        "run, s",
        "µs a start",
        "results, MiB",
        "peak, MiB",
    ]
    lines = [[figure(value) for value in row.values()] for row in records.rows]
    return Findings("Very many starts", [METHOD, table(header, lines)])
