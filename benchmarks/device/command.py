"""Check ttcg-jax's answers on the device that JAX finds, and time it beside optax.lbfgs.

The exit code is 1 if an answer is wrong.
"""

import argparse
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

from benchmarks.device import jobs
from benchmarks.device.jobs import Line
from benchmarks.device.problems import MOST_ERROR, chain, regression
from benchmarks.report import figure
from ttcg_jax._compare.markdown import markdown_table

# No job starts later than this, so that a slow device also ends within eight minutes.
LAST_START_SECONDS = 360
KEY = f"""\
Times are in ms, without compiling. A call with no options gives the first, and the answer, which is
right within {MOST_ERROR:.0e}. The other two are under jit, to one gtol and at one precision."""


class Sizes(NamedTuple):
    unknowns: tuple[int, ...]
    starts: tuple[int, ...]
    grid_side: int
    regression: tuple[int, int, int]  # rows, columns and outputs
    stream_length: int  # of the vectors that measure the bandwidth: beyond any cache


ACCELERATOR = Sizes((10**3, 10**5, 10**7), (10**3, 10**5), 16, (16384, 1024, 256), 2**27)
CPU = Sizes((10**3, 10**5, 10**6), (10**3, 10**4), 8, (2048, 128, 32), 2**25)
QUICK = Sizes((10**3,), (16,), 2, (256, 32, 8), 2**20)


def list_jobs(sizes: Sizes) -> dict[str, Callable[[], Line]]:
    """One of each kind comes first, and the largest last, in case time runs out."""
    (least, *more), (fewest, *many) = sizes.unknowns, sizes.starts
    fit, largest = f"{sizes.regression[1]} × {sizes.regression[2]} regression", sizes.unknowns[-1]

    def solve(n: int) -> dict[str, Callable[[], Line]]:
        return {f"minimize, n = {n:,}": lambda: jobs.one_solve(chain(n))}

    def batch(count: int) -> dict[str, Callable[[], Line]]:
        return {f"multistart, {count:,} starts": lambda: jobs.batch(count)}

    listed = {
        **solve(least),
        f"minimize, {fit}": lambda: jobs.one_solve(regression(*sizes.regression)),
        f"optax loop, {fit}": lambda: jobs.optax_loop(regression(*sizes.regression)),
        f"sweep, {sizes.grid_side**2} cells": lambda: jobs.sweep(sizes.grid_side),
        **batch(fewest),
        f"one trip, {fit}": lambda: jobs.precision(regression(*sizes.regression)),
        f"one trip, n = {largest:,}": lambda: jobs.trip(largest, sizes.stream_length),
    }
    for larger in (*map(solve, more), *map(batch, many)):
        listed |= larger
    return listed


def _run(job: Callable[[], Line]) -> Line:
    try:
        return job()
    except Exception as error:
        traceback.print_exc()
        return Line(success=False, note=f"raised {type(error).__name__}")


def _cells(line: Line) -> list[str]:
    ours, peer = line.seconds, line.peer_seconds
    answer = "WRONG" if line.is_wrong else "–" if line.error is None else "right"
    error = "–" if line.error is None else f"{line.error:.0e}"
    times = [figure(seconds and 1e3 * seconds) for seconds in (line.plain_seconds, ours, peer)]
    return [answer, error, *times, figure(ours and peer and peer / ours), line.note]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("command", choices=["device"])
    parser.add_argument("--quick", action="store_true", help="tiny sizes: only the answers matter")
    is_quick, device = parser.parse_args(argv).quick, jax.devices()[0]
    sizes = QUICK if is_quick else CPU if device.platform == "cpu" else ACCELERATOR

    lines, started = {}, time.perf_counter()
    with jax.enable_x64(False):
        for name, job in list_jobs(sizes).items():
            seconds = time.perf_counter() - started
            print(f"{seconds:3.0f} s: {name}", file=sys.stderr, flush=True)
            lines[name] = _run(job) if seconds < LAST_START_SECONDS else Line(note="no time left")

    header = ["job", "answer", "error", "no options", "ttcg", "optax.lbfgs", "speed-up", "note"]
    print(f"{device.device_kind}, jax {jax.__version__}, float32\n")
    print(markdown_table(header, ([name, *_cells(line)] for name, line in lines.items())))
    print(f"\n{KEY}")
    return int(any(line.is_wrong for line in lines.values()))
