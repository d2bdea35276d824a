"""Whether a success is true on large problems, with no options."""

import collections
import statistics

import jax
import numpy as np

import ttcg_jax
from benchmarks import workers
from benchmarks.problems import known_minima
from benchmarks.problems.known_minima import SLACK
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings

GROUPS = {"main": known_minima.FAMILIES, "further": known_minima.FURTHER}
DRAWS = 8
OUTCOMES = ("right", "false", "denied", "short")
# Of the main group: the fewest right answers, and the most false successes.
TARGETS = {"float64": (94, 0), "float32": (88, 1)}

METHOD = (
    "Saddles, exact fits with a symmetry, regressions in raw units and stiff structures, of 120 to "
    f"22,500 unknowns, with {DRAWS} draws each. A success is right at the known minimum, and false "
    "elsewhere. A failure is denied there, and short elsewhere. Counts are medians."
)


def _measure(task: tuple[str, str, str, int]) -> list[Row]:
    group, name, precision, draws = task
    family, rows = GROUPS[group][name], []
    solve = jax.jit(lambda start, data: ttcg_jax.minimize(family.fun, start, data))
    for seed in range(draws):
        draw = family.draw(np.random.default_rng(seed))
        with jax.enable_x64(precision == "float64"):
            result = jax.device_get(solve(*draw.rounded(precision)))
        row: Row = {"group": group, "family": name, "precision": precision, "seed": seed}
        row |= {"outcome": family.judge(draw, result.x, bool(result.success))}
        rows.append(row | {key: int(getattr(result, key)) for key in ("status", "nfev", "nhev")})
    return rows


def _line(rows: list[Row]) -> list[object]:
    counts = collections.Counter(row["outcome"] for row in rows)
    costs = (statistics.median(row[key] for row in rows) for key in ("nfev", "nhev"))
    return [*(counts[outcome] for outcome in OUTCOMES), *map(figure, costs)]


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "verdicts.csv")
    cells = [(group, name, p) for p in SLACK for group in GROUPS for name in GROUPS[group]]
    if settings.measure:
        chosen, draws = (cells[1:2], 2) if settings.quick else (cells, DRAWS)
        tasks = [
            (g, n, p, draws) for g, n, p in chosen if not records.select(family=n, precision=p)
        ]
        for rows in workers.results(_measure, tasks, settings.jobs):
            for row in rows:
                records.add(row)

    totals = {(g, p): records.select(group=g, precision=p) for g in GROUPS for p in SLACK}
    each = {(n, p): records.select(family=n, precision=p) for _, n, p in cells}
    header = ["precision", *OUTCOMES, "gradients", "products"]
    tables = [
        table([first, *header], [[*key, *_line(rows)] for key, rows in found.items() if rows])
        for first, found in (("group", totals), ("family", each))
    ]
    targets = []
    for precision, (least, most) in TARGETS.items():
        right, false = _line(rows)[:2] if (rows := totals["main", precision]) else (None, None)
        targets += [
            Target(f"large families, {precision}: right", right, "≥", least),
            Target(f"large families, {precision}: false successes", false, "≤", most),
        ]
    return Findings("Success at any size", [METHOD, *tables], targets)
