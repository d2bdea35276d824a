"""The time and memory of one trip round the loop, at a million unknowns."""

import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.protocol import Case
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.solvers import SOLVERS
from benchmarks.solvers.compiled import compile_loop
from benchmarks.solvers.interface import Objective
from benchmarks.timing import Program, best_time, timed

SIZE, QUICK_SIZE = 10**6, 10**5
COMPARED = ("optax_lbfgs", "ttcg_identity", "ttcg")
MOST_VECTORS = {"temporary": 7, "measuring": 10}
# Two runs' difference leaves out the set-up, the first touch of memory and the final evaluation.
SHORT_RUN, LONG_RUN = 4, 24
ROUNDS = 3

METHOD = (
    "The objective is a cheap, ill-conditioned chain. A trip is one evaluation and the solver's "
    f"work on it: the difference between runs of {LONG_RUN} and {SHORT_RUN} evaluations, over the "
    "evaluations between them. Its own time is that less one value and gradient. The objective "
    "is timed writing into memory that is already mapped. So is the first `x + α·d`, which "
    "works in place and so stays in the cache; a plain call, which allocates, is shown beside it."
)


def _chain(x: jax.Array) -> jax.Array:
    return jnp.sum((x[1:] - x[:-1]) ** 2) + 1e-4 * jnp.sum(x**2 + x**4)


def _reference_times(case: Case) -> Row:
    """Each call donates its output's buffer: a fresh one's page faults would flatter the trip."""
    axpy = jax.jit(lambda x, alpha, d: x + alpha * d, donate_argnums=0)
    evaluate = jax.jit(
        lambda _, x: jax.value_and_grad(case.fun)(x)[::-1], donate_argnums=0, keep_unused=True
    )
    plain_axpy = jax.jit(lambda x, alpha, d: x + alpha * d)
    buffer, alpha = jnp.zeros_like(case.x0), jnp.asarray(1e-3)

    def step() -> jax.Array:
        nonlocal buffer
        buffer = axpy(buffer, alpha, case.x0)
        return buffer

    def gradient() -> jax.Array:
        nonlocal buffer
        buffer, _ = evaluate(buffer, case.x0)
        return buffer

    jax.block_until_ready(step())
    jax.block_until_ready(gradient())
    jax.block_until_ready(plain_axpy(buffer, alpha, case.x0))
    return {
        "axpy_seconds": best_time(step, repeats=30),
        "plain_seconds": best_time(lambda: plain_axpy(buffer, alpha, case.x0), repeats=30),
        "objective_seconds": best_time(gradient, repeats=30),
    }


def _passes(program: Program, n: int) -> int:
    """The vectors that the solver's own kernels read or write in a trip that learns nothing."""
    bodies = [text.splitlines() for text in program.as_text().split("\n\n") if "jvp(" in text]
    trip = max(bodies, key=lambda lines: sum(" fusion(" in line for line in lines))
    vectors = set(re.findall(rf"(%\S+) = f64\[{n}\]", "\n".join(trip)))
    kernels = (line for line in trip if " fusion(" in line and "jvp(" not in line)
    return sum(len(vectors.intersection(re.findall(r"%[\w.-]+", line))) for line in kernels)


def _measure(solvers: tuple[str, ...], n: int) -> list[Row]:
    case = Case("chain", _chain, jnp.asarray(np.random.default_rng(0).standard_normal(n)))
    objective = Objective(case)
    programs = {solver: compile_loop(SOLVERS[solver].build().loop, objective) for solver in solvers}
    evals, seconds = {}, {}
    # In turns, so that a change in the machine's pace falls on every solver.
    for _, solver, cap in itertools.product(range(ROUNDS), solvers, (SHORT_RUN, LONG_RUN)):
        (_, count), took = timed(functools.partial(programs[solver], case.x0, (), np.int32(cap)))
        evals[solver, cap] = int(count)
        seconds[solver, cap] = min(took, seconds.get((solver, cap), took))
    references = _reference_times(case)
    # Measuring the curvature has vectors of its own, which a tolerance leaves out.
    measuring = compile_loop(SOLVERS["ttcg"].build().loop, Objective(case._replace(gtol=None)))
    return [
        {
            "solver": solver,
            "n": n,
            "trip_seconds": (seconds[solver, LONG_RUN] - seconds[solver, SHORT_RUN])
            / (evals[solver, LONG_RUN] - evals[solver, SHORT_RUN]),
            **references,
            "passes": _passes(program, n) if "ttcg" in solver else None,
            "temporary_vectors": objective.vectors_beyond_own(program),
            "measuring_vectors": objective.vectors_beyond_own(measuring)
            if solver == "ttcg"
            else None,
        }
        for solver, program in programs.items()
    ]


def _own_time_in_axpys(row: Row, kind: str = "axpy") -> float:
    return (row["trip_seconds"] - row["objective_seconds"]) / row[f"{kind}_seconds"]


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "trips.csv")
    if settings.measure and not records.rows:
        for row in _measure(COMPARED, QUICK_SIZE if settings.quick else SIZE):
            records.add(row)

    header = [
        "solver",
        "n",
        "trip, ms",
        "objective, ms",
        "`x + α·d`, ms",
        "own time / `x + α·d`",
        "own time / a plain call",
        "trip, ns a variable",
        "vectors read or written",
        "temporary vectors",
        "with no tolerance",
    ]
    lines = [
        [
            SOLVERS[row["solver"]].label,
            figure(row["n"]),
            *(figure(1e3 * row[f"{part}_seconds"]) for part in ("trip", "objective", "axpy")),
            figure(_own_time_in_axpys(row)),
            figure(_own_time_in_axpys(row, "plain")),
            figure(1e9 * row["trip_seconds"] / row["n"]),
            figure(row["passes"]),
            figure(round(row["temporary_vectors"], 1)),
            figure(row["measuring_vectors"] and round(row["measuring_vectors"], 1)),
        ]
        for row in records.rows
    ]
    targets = []
    for row in records.select(solver="ttcg"):
        size = f"n = {row['n']:,}"
        for column, test in (("temporary", "a tolerance"), ("measuring", "no tolerance")):
            # Rounded, so that the loop's few scalars do not count as part of a vector.
            vectors = round(row[f"{column}_vectors"], 1)
            what = f"{size}, {test}: temporary vectors beyond the objective's"
            targets.append(Target(what, vectors, "≤", MOST_VECTORS[column]))
        for plain in records.select(solver="ttcg_identity"):
            ratio = row["trip_seconds"] / plain["trip_seconds"]
            targets.append(Target(f"{size}: a trip / one with no diagonal", ratio, "≤", 1.3))
    return Findings("One trip", [METHOD, table(header, lines)], targets)
