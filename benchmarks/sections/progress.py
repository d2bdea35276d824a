"""What the progress bar adds to a solve of a few seconds."""

import contextlib
import io

import jax
import jax.numpy as jnp

import ttcg_jax
from benchmarks.protocol import gradients_of
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.timing import timed

# Cheap trips show the cost of each trip, and dear ones that of each report.
SIZES = (1000, 100_000)
SECONDS, QUICK_SECONDS = 2.0, 0.05
REPEATS = 3
CALIBRATION_EVALS = 200


def _endless_valley(x: jax.Array) -> jax.Array:
    """So ill-conditioned that a solve spends whatever budget it is given."""
    return jnp.sum(jnp.diff(jnp.pad(x, 3), 3) ** 2)


def _measure(n: int, seconds: float) -> Row:
    x0 = jnp.sin(jnp.linspace(0, 30, n) ** 2)

    def solve(max_evals: int, progress: bool) -> tuple[ttcg_jax.Result, float]:
        options = {"gtol": 0.0, "max_evals": max_evals, "progress": progress}
        with contextlib.redirect_stderr(io.StringIO()):
            return timed(lambda: ttcg_jax.minimize(_endless_valley, x0, **options))

    for progress in (False, True):
        solve(1, progress)
    budget = CALIBRATION_EVALS
    for _ in range(2):  # the time of a short solve is mostly that of the call
        budget = max(round(budget * seconds / solve(budget, False)[1]), 1)
    # In turns, so that a change in the machine's pace falls on both.
    pairs = [(solve(budget, False), solve(budget, True)) for _ in range(REPEATS)]
    return {
        "n": n,
        "evals": int(gradients_of(pairs[0][0][0])),
        "seconds": min(plain[1] for plain, _ in pairs),
        "seconds_with_bar": min(with_bar[1] for _, with_bar in pairs),
    }


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "progress.csv")
    for n in SIZES[:1] if settings.quick else SIZES:
        if settings.measure and not records.select(n=n):
            records.add(_measure(n, QUICK_SECONDS if settings.quick else SECONDS))
    overheads = [100 * (row["seconds_with_bar"] / row["seconds"] - 1) for row in records.rows]
    lines = [
        [figure(value) for value in (*row.values(), overhead)]
        for row, overhead in zip(records.rows, overheads, strict=True)
    ]
    header = ["n", "gradients", "run, s", "with the bar, s", "overhead, %"]
    method = f"The best of {REPEATS} runs, with the bar drawn into a buffer."
    return Findings(
        "Progress bar",
        [method, table(header, lines)],
        [Target("progress bar: largest overhead, %", max(overheads, default=None), "≤", 5)],
    )
