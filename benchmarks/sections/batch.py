"""``multistart`` against ``optax.lbfgs`` under the better of ``vmap`` and ``lax.map``."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

import ttcg_jax
from benchmarks.problems import batches
from benchmarks.problems.batches import Batch
from benchmarks.protocol import GTOL, MAX_GRADIENTS, gradients_of
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.solvers import loops
from benchmarks.solvers.schedules import SCHEDULES, scheduled
from benchmarks.timing import compile_program, in_turns
from benchmarks.workers import available_cores

CHAIN, PLAIN = "chained_rosenbrock", "a plain call"
# How each batch is made, and its members.
BATCHES = {
    CHAIN: (batches.chain_starts, 4096),
    "ext_wood": (functools.partial(batches.andrei_starts, "ext_wood", 8), 4096),
    "hager": (functools.partial(batches.andrei_starts, "hager", 20), 4096),
    "decay_fits": (batches.decay_fits, 4096),
    "ridge_path": (batches.ridge_path, 256),
}
QUICK_BATCHES, QUICK_MEMBERS = ("decay_fits", "ridge_path"), 16
LEAST_SPEED_UP = 2.5

METHOD = (
    f"Every member runs to max|g| ≤ {GTOL:g}, which is checked afresh. The test problems start "
    f"from the standard point plus normal noise of deviation {batches.SPREAD}. In `decay_fits` "
    "each member has a trace of its own, and in `ridge_path` all share one table. A plain call of "
    "`multistart` runs a thread on each core. The other rows are one program each, and use a "
    "further core only where XLA splits an operation. A speed-up is over the peer's faster "
    "schedule."
)


def _measure(batch: Batch) -> Iterator[Row]:
    def ours(starts: jax.Array, own: tuple[Any, ...], shared: tuple[Any, ...]) -> loops.Solution:
        results = ttcg_jax.multistart(
            batch.fun,
            starts,
            (*own, *shared),
            batched_args=[True] * len(own) + [False] * len(shared),
            gtol=GTOL,
            max_evals=MAX_GRADIENTS,
        ).results
        return results.x, gradients_of(results)

    def peer(member: tuple[Any, ...], shared: tuple[Any, ...]) -> loops.Solution:
        return loops.optax_lbfgs(batch.fun, member[0], (*member[1:], *shared), MAX_GRADIENTS)

    inputs = (batch.starts, batch.own, batch.shared)
    calls = scheduled(peer, (batch.starts, *batch.own), batch.shared) | {
        "under jit": functools.partial(compile_program(ours, *inputs), *inputs),
        PLAIN: functools.partial(ours, *inputs),
    }
    jax.block_until_ready(calls[PLAIN]())  # it compiles in its first call
    gradients = jax.jit(jax.vmap(lambda *member: jax.grad(batch.fun)(*member, *batch.shared)))
    for schedule, ((x, evals), seconds) in in_turns(calls).items():
        is_small = jnp.all(jnp.abs(gradients(x, *batch.own)) <= GTOL, axis=1)
        yield {
            "solver": "optax.lbfgs" if schedule in SCHEDULES else "ttcg",
            "schedule": schedule,
            "n": x.shape[1],
            "members": len(x),
            "solved": int(jnp.sum(is_small & (evals <= MAX_GRADIENTS))),
            "mean_evals": float(evals.mean()),
            "max_evals": int(evals.max()),
            "seconds": seconds,
            "cores": len(available_cores()),
        }


def _speed_up(records: Records, row: Row) -> float:
    peers = records.select(problem=row["problem"], solver="optax.lbfgs")
    return min(peer["seconds"] for peer in peers) / row["seconds"]


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "batch.csv")
    for name in QUICK_BATCHES if settings.quick else BATCHES:
        build, members = BATCHES[name]
        if settings.measure and not records.select(problem=name):
            # All of a batch's rows or none, so that an interrupted run resumes rightly.
            for row in list(_measure(build(QUICK_MEMBERS if settings.quick else members))):
                records.add({"problem": name, **row})

    labels = ["problem", "solver", "schedule"]
    columns = {
        "n": "n",
        "members": "members",
        "solved": "solved",
        "mean_evals": "mean gradients",
        "max_evals": "most gradients",
        "seconds": "run, s",
    }
    lines = [
        [
            *(row[key] for key in labels),
            *(figure(row[key]) for key in columns),
            figure(_speed_up(records, row)),
        ]
        for row in records.rows
    ]
    targets = [
        Target(
            f"{row['members']} starts of {CHAIN}, n = {row['n']}: speed-up over optax.lbfgs",
            _speed_up(records, row),
            "≥",
            LEAST_SPEED_UP,
        )
        for row in records.select(problem=CHAIN, schedule=PLAIN)
    ]
    header = [*labels, *columns.values(), "speed-up"]
    return Findings("Batches", [METHOD, table(header, lines)], targets)
