"""Generated fits in their users' own units: right answers, false successes and speed."""

import functools
import statistics
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import threadpoolctl

import ttcg_jax
from benchmarks import workers
from benchmarks.comparison import geometric_mean
from benchmarks.problems import families, families_further
from benchmarks.problems.referee import SLACK, Referee
from benchmarks.protocol import MAX_GRADIENTS
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.solvers import fitters, loops
from benchmarks.solvers.fitters import DEFAULTS, Answer, Fitters
from benchmarks.timing import best_time, timed

GROUPS = {"main": families.FAMILIES, "further": families_further.FAMILIES}
DRAWS, QUICK_DRAWS = {"main": 10, "further": 5}, 2
LBFGSB = "SciPy L-BFGS-B"
REPEAT_SECONDS = 0.01
LEAST_PERCENT_RIGHT, MOST_FALSE_SUCCESSES, LEAST_SPEED_UP = 97, 1, 5

METHOD = (
    "Regressions, curve fits, mixtures, Gaussian processes and softmax weights, drawn at random; "
    "the further families are of other kinds and sizes. An answer has reached a minimum if "
    f"Newton's method in float64 gains at most {SLACK['float64']:g} of f from it, or "
    f"{SLACK['float32']:g} for one in float32; if it is no further than that above L-BFGS-B's at "
    f"its defaults; and if it took at most {MAX_GRADIENTS} evaluations. It is right if it also "
    "reports success. A false success is one from which Newton's method gains more. `ttcg` is a "
    "plain call on a jitted function with no options, and its products with the Hessian count as "
    "evaluations. Each peer is shown at several settings, with its best in bold. Times leave out "
    "compiling, and are compared where both reach a minimum; the target takes L-BFGS-B's faster "
    "setting."
)


def _solvers(fun: loops.Function, x0: jax.Array, *data: jax.Array) -> dict[str, Fitters]:
    jitted = jax.jit(fun)

    def ours(start: jax.Array, *data: jax.Array) -> Answer:
        result = ttcg_jax.minimize(jitted, start, data)
        # Added on the host, so that the count costs the timed call no dispatch.
        return Answer(result.x, result.success, int(result.nfev) + int(result.nhev))

    # Tolerances go from loose to tight, as `_answers` expects.
    return {
        "ttcg": {DEFAULTS: ours},
        LBFGSB: fitters.scipy_lbfgsb(fun, x0, *data, tolerances=(1e-10,)),
        "optax.lbfgs": fitters.optax_lbfgs(fun, x0, *data, tolerances=(1e-2, 1e-4, 1e-6, 1e-8)),
    }


def _answers(solvers: dict[str, Fitters], *inputs: Any) -> Iterator[tuple[str, str, Answer, float]]:
    solvers["ttcg"][DEFAULTS](*inputs)  # a plain call compiles when it must
    for solver, settings in solvers.items():
        has_given_up = False
        for setting, fit in settings.items():
            # A run that fails at one tolerance would take the same steps at any tighter one.
            if not has_given_up:
                call = functools.partial(fit, *inputs)
                answer, seconds = timed(call)
                if seconds < REPEAT_SECONDS:
                    seconds = min(seconds, best_time(call, patience=REPEAT_SECONDS))
                has_given_up = setting != DEFAULTS and not answer.success
            yield solver, setting, answer, seconds


def _runs(group: str, family: str, draws: int) -> Iterator[Row]:
    fun, draw = GROUPS[group][family]
    fits = [draw(np.random.default_rng(seed)) for seed in range(draws)]
    referee = Referee(fun, *jax.tree.map(lambda array: np.asarray(array, np.float64), fits[0]))
    for precision, slack in SLACK.items():
        with jax.enable_x64(precision == "float64"):
            inputs = [
                [jax.device_put(np.asarray(a, precision)) for a in (x0, *data)] for x0, data in fits
            ]
            solvers = _solvers(fun, *inputs[0])
            found = [list(_answers(solvers, *each)) for each in inputs]
        for seed, (runs, (_, *data)) in enumerate(zip(found, inputs, strict=True)):
            points = {(solver, setting): answer.x for solver, setting, answer, _ in runs}
            places = referee.places(list(points.values()), points[LBFGSB, DEFAULTS], data, slack)
            for (solver, setting, answer, seconds), place in zip(runs, places, strict=True):
                is_late = place == "reached" and int(answer.evals) > MAX_GRADIENTS
                yield {
                    "group": group,
                    "family": family,
                    "seed": seed,
                    "precision": precision,
                    "solver": solver,
                    "setting": setting,
                    "place": "late" if is_late else place,
                    "success": int(answer.success),
                    "evals": int(answer.evals),
                    "seconds": seconds,
                }


def _measure(task: tuple[str, str, int]) -> list[Row]:
    # BLAS threads that fight XLA's for the cores would slow SciPy many times over.
    with threadpoolctl.threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        return list(_runs(*task))


def _successes(rows: list[Row], place: str) -> int:
    return sum(row["success"] for row in rows if row["place"] == place)


def _time_over(rows: list[Row], ours: list[Row]) -> float | None:
    seconds = {(r["family"], r["seed"]): r["seconds"] for r in ours if r["place"] == "reached"}
    return geometric_mean(
        row["seconds"] / seconds[fit]
        for row in rows
        if row["place"] == "reached" and (fit := (row["family"], row["seed"])) in seconds
    )


def _by_setting(rows: list[Row], solver: str) -> dict[str, list[Row]]:
    found: dict[str, list[Row]] = {}
    for row in rows:
        if row["solver"] == solver:
            found.setdefault(row["setting"], []).append(row)
    return found


def _lines(rows: list[Row], ours: list[Row]) -> Iterator[list[object]]:
    for solver in dict.fromkeys(row["solver"] for row in rows):
        settings = _by_setting(rows, solver)
        best = max(
            settings.values(),
            key=lambda runs: (_successes(runs, "reached"), -_successes(runs, "no_minimum")),
        )
        for setting, runs in settings.items():
            yield [
                runs[0]["precision"],
                solver,
                f"**{setting}**" if runs is best else setting,
                len(runs),
                sum(row["place"] == "reached" for row in runs),
                _successes(runs, "reached"),
                _successes(runs, "no_minimum"),
                figure(statistics.median(row["evals"] for row in runs)),
                figure(_time_over(runs, ours)),
            ]


def _targets(rows: list[Row], ours: list[Row]) -> list[Target]:
    what = f"{len(ours)} fits of the {ours[0]['group']} families in {ours[0]['precision']}"
    ratios = [_time_over(runs, ours) for runs in _by_setting(rows, LBFGSB).values()]
    speed_up = min(filter(None, ratios), default=None)
    right = 100 * _successes(ours, "reached") / len(ours)
    return [
        Target(f"{what}: right, %", right, "≥", LEAST_PERCENT_RIGHT),
        Target(
            f"{what}: false successes", _successes(ours, "no_minimum"), "≤", MOST_FALSE_SUCCESSES
        ),
        Target(f"{what}: speed-up over L-BFGS-B", speed_up, "≥", LEAST_SPEED_UP),
    ]


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "families.csv")
    if settings.measure:
        pending = [
            (group, family, QUICK_DRAWS if settings.quick else DRAWS[group])
            for group, members in GROUPS.items()
            for family in list(members)[: 1 if settings.quick else None]
            if not records.select(group=group, family=family)
        ]
        for rows in workers.results(_measure, pending, settings.jobs):
            for row in rows:
                records.add(row)

    header = ["precision", "solver", "setting", "fits", "reached", "right", "false successes"]
    header += ["median evaluations", "run time / ttcg"]
    blocks, targets = [METHOD], []
    for group in GROUPS:
        lines = []
        for precision in SLACK:
            rows = records.select(group=group, precision=precision)
            if ours := [row for row in rows if row["solver"] == "ttcg"]:
                lines += _lines(rows, ours)
                targets += _targets(rows, ours)
        blocks += [f"### The {group} families", table(header, lines)]
    misses = sorted(
        [row["family"], row["seed"], row["precision"], row["place"], bool(row["success"])]
        for row in records.select(solver="ttcg")
        if not _successes([row], "reached")
    )
    if misses:
        blocks.append(table(["not right by ttcg", "seed", "precision", "end", "success"], misses))
    return Findings("Families of fits", blocks, targets)
