"""`ttcg reproduce`: one paper's experiment."""

import argparse
import io
import math
import pathlib
import sys
from typing import Any

from ttcg_jax import methods, problems
from ttcg_jax._compare import files
from ttcg_jax._compare.comparison import COSTS, Comparison, totals_table
from ttcg_jax._compare.markdown import markdown_table
from ttcg_jax._compare.plan import Case, list_cases
from ttcg_jax._compare.rows import Row
from ttcg_jax._compare.runner import run_all
from ttcg_jax._compare.table import add_runs, read_table
from ttcg_jax._core.method import Method
from ttcg_jax._names import look_up
from ttcg_jax._papers import PAPERS, Paper
from ttcg_jax._plots import _pyplot
from ttcg_jax._solve.arguments.options import check_options

_QUICK_PROBLEMS = 8


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    summary = "run a paper's experiment, and write its tables and profiles"
    parser = subparsers.add_parser("reproduce", help=summary, description=summary)
    add = parser.add_argument
    add("paper", metavar="PAPER", help=", ".join(PAPERS))
    add("--quick", action="store_true", help=f"{_QUICK_PROBLEMS} problems at the smallest size")
    add("--out", type=pathlib.Path, help="the folder (results/PAPER, or results/PAPER-quick)")
    add("--methods", nargs="+", metavar="NAME", help="run only these; the others' rows stay")
    add("--no-share", action="store_true", help="compile for each size and method, for true times")
    return parser


def run(arguments: argparse.Namespace) -> int:
    paper = look_up("paper", arguments.paper, PAPERS)
    chosen, cases = _choose_methods(paper, arguments.methods), _list_cases(paper, arguments.quick)
    out = arguments.out or pathlib.Path("results", arguments.paper + "-quick" * arguments.quick)
    out.mkdir(parents=True, exist_ok=True)
    path = out / "runs.csv"
    if files.has_content(path):
        _check_table(path, is_needed=bool(arguments.methods))

    stop = {"gtol_l2": paper.gtol_l2, "max_iter": paper.max_iter, "max_evals": paper.max_evals}
    options = {label: check_options(method, **stop) for label, method in chosen.items()}
    fresh = run_all(options, cases, "float64", share=not arguments.no_share, progress=True)
    try:
        add_runs(path, fresh)
    except KeyboardInterrupt:
        print(f"\nThe runs that had ended are in {path}.", file=sys.stderr)
        raise

    rows = read_table(path).rows
    comparison = _compare(paper, rows, cases)
    report = _report(paper, comparison, arguments.quick)
    print(report)
    # A quick look must not replace the totals and profiles of a larger study.
    is_part = not {row.case for row in rows} <= {(problem.name, n) for problem, n in cases}
    suffix = "-quick" * (arguments.quick and is_part)
    files.replace(out / f"totals{suffix}.md", f"{report}\n".encode())
    _draw_profiles(paper, comparison, out, suffix)
    print(f"\nWritten to {out}.", file=sys.stderr)
    return 0


def _check_table(path: pathlib.Path, is_needed: bool) -> None:
    """See that new runs can join the file, and keep a copy if it has what they cannot keep."""
    files.check_writable(path)
    try:
        title = read_table(path).title
    except ValueError:
        if is_needed:
            raise
        print(f"{path} cannot be read. It is now {files.back_up(path)}.", file=sys.stderr)
        files.replace(path, b"")
        return
    if title:
        copy = files.back_up(path)
        print(f"What stood above the header, {title!r}, is kept in {copy}.", file=sys.stderr)


def _choose_methods(paper: Paper, names: list[str] | None) -> dict[str, Method]:
    """The paper's methods, and any other with its own line search and restart."""
    known = {name: make() for name, make in methods._BY_NAME.items()} | dict(paper.methods)
    return {name: look_up("method", name, known) for name in names or [*paper.methods, "ttcg"]}


def _list_cases(paper: Paper, quick: bool) -> list[Case]:
    suite = problems.suite(paper.suite)
    if not quick:
        return list_cases(suite, paper.sizes)
    return list_cases(suite[:: len(suite) // _QUICK_PROBLEMS][:_QUICK_PROBLEMS], paper.sizes[0])


def _compare(paper: Paper, rows: list[Row], cases: list[Case]) -> Comparison:
    """The methods that have a row for every case, the paper's first."""
    wanted = {(problem.name, n) for problem, n in cases}
    ordered: list[Row] = []
    for label in dict.fromkeys([*paper.methods, *(row.method for row in rows)]):
        own = [row for row in rows if row.method == label and row.case in wanted]
        if len(own) == len(wanted):
            ordered += own
        elif own:
            print(f"Left out {label}, which has {len(own)} of {len(wanted)} runs.", file=sys.stderr)
    return Comparison(tuple(ordered))


def _report(paper: Paper, comparison: Comparison, quick: bool) -> str:
    header, rows = totals_table(comparison)
    labels = [row[0] for row in rows]
    if paper.reported and not quick:
        header.append("in the paper")
        for row in rows:
            row.append(" / ".join(map(str, paper.reported.get(row[0], ()))))
    parts = [paper.title + ", on a few of its runs" * quick, markdown_table(header, rows)]

    own = next(iter(paper.methods))
    if own in labels and len(labels) > 1:
        costs = ("iterations", "evaluations")

        def score(rival: str, cost: str) -> str:
            counts = comparison.head_to_head(own, rival, cost, value_tol=paper.value_tol)
            return " / ".join(map(str, counts))

        scores = [[rival, *(score(rival, c) for c in costs)] for rival in labels if rival != own]
        parts.append(markdown_table([f"{own} wins / loses / ties against", *costs], scores))
    return "\n\n".join(parts)


def _draw_profiles(paper: Paper, comparison: Comparison, out: pathlib.Path, suffix: str) -> None:
    try:
        pyplot = _pyplot()
    except ImportError as error:
        print(f"\nNo profiles were drawn. {error}", file=sys.stderr)
        return
    for cost in COSTS:
        figure, ax = pyplot.subplots(layout="constrained")
        comparison.plot(cost, value_tol=paper.value_tol or math.inf, ax=ax)
        figure.suptitle(paper.title)
        figure.savefig(picture := io.BytesIO(), format="png")
        files.replace(out / f"{cost}{suffix}.png", picture.getvalue())
        pyplot.close(figure)
