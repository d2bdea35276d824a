"""Every solver on every problem set: solved counts, gradients, run time and memory."""

import math
import statistics
from collections.abc import Iterator
from pathlib import Path

from benchmarks.comparison import Comparison
from benchmarks.protocol import GTOL, MAX_GRADIENTS
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.runner import MAX_REPEATS, run_sets
from benchmarks.sets import ABLATIONS, LARGE_JOBS, PEERS, REAL_JOBS, SAMPLE_EVERY, SETS
from benchmarks.settings import Settings
from benchmarks.solvers import SOLVERS
from ttcg_jax._plots import performance_profile

DEFAULT = "ttcg"
GRADIENT_BASELINE = "cg_descent_11"
SPEED_BASELINE = "optax_lbfgs"
SPEED_UP_TARGETS = (
    {"andrei_12": 1.2, "andrei_1200": 4.5, "andrei_12000": 8.5}
    | dict.fromkeys(REAL_JOBS, 3)
    | dict.fromkeys(LARGE_JOBS, 4)
)
GRADIENT_TARGETS = dict.fromkeys(REAL_JOBS, 0.5) | dict.fromkeys(LARGE_JOBS, 0.45)
MOST_HARM_BY_THE_DIAGONAL = 1.3
# Sets that are shown apart, and held to their targets as one.
JUDGED_AS = {"cutest_small": "CUTEst", "cutest_large": "CUTEst"}
USUAL_GRADIENT_TARGET = 0.8
WORST_CASES_SHOWN = 5
COST_NAMES = {"evals": "gradients", "seconds": "run time"}

METHOD = (
    f"A run is solved if a recomputed gradient has max|g| ≤ {GTOL:g}, within {MAX_GRADIENTS} "
    "gradients; a value alone counts a third of a gradient, and a product with the Hessian a "
    "whole one. Ratios are geometric means over the "
    "problems that both solvers solve, whose number is in brackets. Run times leave out compiling, "
    f"and short ones are the best of up to {MAX_REPEATS}. Temporary vectors are the "
    "median of XLA's temporary memory, less that of one gradient. Where a solver ran on only part "
    f"of a set, that is one problem in {SAMPLE_EVERY}, evenly spaced by name; a profile shows the "
    "solvers that ran on every problem listed."
)


def _with_count(runs: Comparison, column: str, solver: str, baseline: str) -> str:
    mean = runs.mean_ratio(column, solver, baseline)
    count = len(runs.ratios(column, solver, baseline))
    return f"{figure(mean)} ({count})" if count else figure(None)


def _median_vectors(runs: Comparison, solver: str) -> float | None:
    vectors = [row["temporary_vectors"] for row in runs.runs[solver].values()]
    return None if None in vectors else statistics.median(vectors)


def _summary(runs: Comparison, *, is_timed: bool) -> str:
    header = ["solver", "run", "solved", "failed", "out of time"]
    header += ["gradients / CG_DESCENT 11", "gradients / ttcg"]
    if is_timed:
        header += ["run time / ttcg", "temporary vectors"]
    lines = []
    for solver in filter(runs.runs.__contains__, SOLVERS):
        line = [
            SOLVERS[solver].label,
            len(runs.runs[solver]),
            *(runs.count(solver, outcome) for outcome in ("solved", "failed", "time_limit")),
            _with_count(runs, "evals", solver, GRADIENT_BASELINE),
            _with_count(runs, "evals", solver, DEFAULT),
        ]
        if is_timed:
            line += [
                _with_count(runs, "seconds", solver, DEFAULT),
                figure(_median_vectors(runs, solver)),
            ]
        lines.append(line)
    return table(header, lines)


def _conditions(rows: list[Row], *, is_timed: bool) -> str:
    text = f"Problems: {len({row['problem'] for row in rows})}."
    if is_timed:
        cores = " or ".join(map(str, sorted({row["cores"] for row in rows})))
        text += f" Host cores for each run: {cores}."
    if limit := rows[0]["time_limit"]:
        text += (
            f" Each run had {limit:g} s. A run that is out of time might have succeeded with more, "
            "so here the solved counts favour fast solvers and the ratios cover the easier cases."
        )
    return text


def _peer_wins(runs: Comparison, columns: list[str]) -> Iterator[str]:
    peers = [peer for peer in PEERS if peer in runs.runs]
    solved_by_peers = {problem for peer in peers for problem in runs.solved(peer)}
    missed = (solved_by_peers & set(runs.runs.get(DEFAULT, ()))) - set(runs.solved(DEFAULT))
    if missed:
        yield f"Solved by a peer and not by ttcg: {', '.join(sorted(missed))}."
    lines = []
    for column in columns:
        best_peer: dict[str, tuple[float, str]] = {}
        for peer in peers:
            for problem, ratio in runs.ratios(column, DEFAULT, peer).items():
                if ratio > best_peer.get(problem, (1.0, ""))[0]:
                    best_peer[problem] = (ratio, SOLVERS[peer].label)
        for problem in sorted(best_peer, key=best_peer.get, reverse=True)[:WORST_CASES_SHOWN]:
            ratio, label = best_peer[problem]
            lines.append([problem, COST_NAMES[column], label, figure(ratio)])
    if lines:
        yield table(["where a peer wins most", "in", "best peer", "ttcg / peer"], lines)


def _profiles(set_name: str, runs: Comparison, columns: list[str], out: Path) -> Iterator[str]:
    from matplotlib.figure import Figure

    most_runs = max(map(len, runs.runs.values()))
    complete = {solver for solver, rows in runs.runs.items() if len(rows) == most_runs}
    solvers = [solver for solver in SOLVERS if solver in complete and solver not in ABLATIONS]
    if len(solvers) < 2:
        return
    picture = Figure(figsize=(6 * len(columns), 4.5), layout="constrained")
    for column, ax in zip(
        columns, picture.subplots(1, len(columns), squeeze=False)[0], strict=True
    ):
        costs = {SOLVERS[name].label: cost for name, cost in runs.costs(column, solvers).items()}
        performance_profile(costs, title=f"{set_name}: {COST_NAMES[column]}", ax=ax)
    picture.savefig(out / f"profile_{set_name}.png", dpi=110)
    yield f"![Dolan-Moré profiles of {set_name}](profile_{set_name}.png)"


def _harm_by_the_diagonal(runs: Comparison) -> dict[str, float]:
    """Gradients over those with none; infinite where only the solve with none succeeds."""
    ratios = runs.ratios("evals", DEFAULT, "ttcg_identity")
    return {problem: ratios.get(problem, math.inf) for problem in runs.solved("ttcg_identity")}


def _each_job(runs: Comparison) -> str:
    solvers = [solver for solver in SOLVERS if solver in runs.runs]

    def cell(row: Row | None) -> str:
        if row is None:
            return figure(None)
        cost = f"{figure(row['evals'])} in {figure(row['seconds'])} s"
        return cost if row["outcome"] == "solved" else f"{cost}, unsolved"

    sizes = {name: row["n"] for rows in runs.runs.values() for name, row in rows.items()}
    lines = [
        [name, figure(n), *(cell(runs.runs[solver].get(name)) for solver in solvers)]
        for name, n in sorted(sizes.items())
    ]
    return table(["gradients and time", "n", *(SOLVERS[name].label for name in solvers)], lines)


def _targets(set_name: str, rows: list[Row]) -> Iterator[Target]:
    runs = Comparison(rows)
    peers = [peer for peer in PEERS if peer in runs.runs]
    if DEFAULT not in runs.runs or not peers:
        return
    best = max(peers, key=lambda peer: runs.count(peer, "solved"))
    within = f" within {limit:g} s" if (limit := rows[0]["time_limit"]) else ""
    yield Target(
        f"{set_name}: problems solved{within}, against the best peer ({SOLVERS[best].label})",
        runs.count(DEFAULT, "solved"),
        "≥",
        runs.count(best, "solved"),
    )
    yield Target(
        f"{set_name}: gradients / CG_DESCENT 11",
        runs.mean_ratio("evals", DEFAULT, GRADIENT_BASELINE),
        "≤",
        GRADIENT_TARGETS.get(set_name, USUAL_GRADIENT_TARGET),
    )
    if set_name in SPEED_UP_TARGETS:
        yield Target(
            f"{set_name}: speed-up over {SOLVERS[SPEED_BASELINE].label}",
            runs.mean_ratio("seconds", SPEED_BASELINE, DEFAULT),
            "≥",
            SPEED_UP_TARGETS[set_name],
        )
    if set_name in LARGE_JOBS and (harm := _harm_by_the_diagonal(runs)):
        worst = max(harm, key=harm.get)
        what = f"{set_name}: gradients / those with no diagonal, at worst ({worst})"
        yield Target(what, harm[worst], "≤", MOST_HARM_BY_THE_DIAGONAL)


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "problems.csv")
    if settings.measure:
        run_sets(settings, records)
    blocks, judged = [METHOD], {}
    for set_name, problem_set in SETS.items():
        if not (rows := records.select(set=set_name)):
            continue
        runs = Comparison(rows)
        columns = ["evals", "seconds"] if problem_set.is_timed else ["evals"]
        blocks += [
            f"### {set_name}",
            f"{problem_set.description} {_conditions(rows, is_timed=problem_set.is_timed)}",
            _summary(runs, is_timed=problem_set.is_timed),
            *([_each_job(runs)] if set_name in LARGE_JOBS else []),
            *_profiles(set_name, runs, columns, settings.out),
            *_peer_wins(runs, columns),
        ]
        judged.setdefault(JUDGED_AS.get(set_name, set_name), []).extend(rows)
    targets = [target for name, rows in judged.items() for target in _targets(name, rows)]
    return Findings("Problem sets", blocks, targets)
