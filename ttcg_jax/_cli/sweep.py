"""`ttcg sweep`: a grid of a method's numbers, on one test problem or on a suite."""

import argparse
import contextlib
import csv
import pathlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ttcg_jax import _plots, problems
from ttcg_jax._batch import SweepResult, sweep
from ttcg_jax._batch.grid import check_grid
from ttcg_jax._batch.results import Scores, tidy_columns
from ttcg_jax._cli import memory, options
from ttcg_jax._compare import files
from ttcg_jax._names import look_up
from ttcg_jax._solve.arguments.options import check_options
from ttcg_jax.problems._problem import check_size

_PHI_GRID = ("phi1=0:1:11", "phi2=0:1:11")
_MOST_SOLVES = 10**7


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    summary = "try a grid of a method's parameters on a problem or a suite"
    parser = subparsers.add_parser("sweep", help=summary, description=summary)
    add = parser.add_argument
    add("problem", metavar="PROBLEM", help="a name from `ttcg list problems` or `ttcg list suites`")
    add("-n", type=options.count, nargs="+", default=[1000], help="the numbers of unknowns (1000)")
    add(
        "--grid",
        type=_axis,
        nargs="+",
        action="extend",
        metavar="NAME=VALUES",
        help=f"NAME=A,B,C or NAME=FIRST:LAST:COUNT ({' '.join(_PHI_GRID)})",
    )
    options.add_solver(parser, method="jameel_abdullah")
    add("--batch-size", type=options.count, default=16, help="the solves that run at once (16)")
    add("--csv", type=pathlib.Path, metavar="FILE", help="write a row for each solve")
    add("--plot", type=pathlib.Path, metavar="FILE", help="draw a heat map (needs matplotlib)")
    return parser


def _axis(text: str) -> tuple[str, np.ndarray]:
    name, _, values = text.partition("=")
    try:
        if ":" not in values:
            return name, np.array([float(value) for value in values.split(",")])
        first, last, count = values.split(":")
        if not 0 < int(count) <= _MOST_SOLVES:
            raise ValueError(count)
        spaced = np.linspace(float(first), float(last), int(count))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not like phi1=0.1,0.3,0.5 or phi1=0:1:11"
        ) from None
    # So that a cell is 0.3, and not 0.30000000000000004.
    return name, np.array([float(f"{value:.14g}") for value in spaced])


def run(arguments: argparse.Namespace) -> int:
    keywords = options.solver_keywords(arguments)
    axes = arguments.grid or [_axis(text) for text in _PHI_GRID]
    if len(dict(axes)) < len(axes):
        raise ValueError("--grid names a parameter twice. Give all its values at once.")
    grid = check_grid(dict(axes), check_options(**keywords).method)
    chosen = _sizes_by_problem(arguments.problem, arguments.n)
    _check_room(arguments, grid)
    if arguments.plot:
        _plots.check_drawable(grid)
        _check_picture_path(arguments.plot)

    outcomes = []
    with _table(arguments.csv) as write:
        for problem, sizes in chosen:
            out = _sweep(problem, sizes, grid, arguments, keywords)
            write(problem.name, out)
            found = out.results
            outcomes.append([np.asarray(a) for a in (found.success, found.status, found.nfev)])
            print(f"{problem.name}: {_summary(Scores.of(grid, *outcomes[-1]))}", flush=True)

    scores = Scores.of(grid, *(np.concatenate(part, -1) for part in zip(*outcomes, strict=True)))
    if len(chosen) > 1:
        print(f"{arguments.problem}: {_summary(scores)}")
    if arguments.plot:
        sizes_shown = ", ".join(map(str, arguments.n))
        ax = scores.plot(f"{arguments.method} on {arguments.problem}, n = {sizes_shown}")
        figure: Any = ax.figure
        figure.savefig(arguments.plot, dpi=120)
        _plots._pyplot().close(figure)
    return 1 if scores.best() is None else 0


def _sizes_by_problem(name: str, sizes: list[int]) -> list[tuple[problems.Problem, list[int]]]:
    """A suite's problems round each size down to one that they take; a single one does not."""
    look_up("problem or suite", name, dict.fromkeys([*problems.names(), *problems.suite_names()]))
    if name in problems.names():
        return [(problems.get(name), [check_size(problems.get(name), n) for n in sizes])]
    return [(p, [p.round_size(n) for n in sizes]) for p in problems.suite(name)]


def _check_room(arguments: argparse.Namespace, grid: dict[str, np.ndarray]) -> None:
    solves = len(arguments.n) * np.prod([float(len(axis)) for axis in grid.values()])
    if solves > _MOST_SOLVES:
        raise ValueError(f"The grid makes {solves:.3g} solves of each problem. Use fewer values.")
    if arguments.batch_size < 1:
        raise ValueError("--batch-size must be at least 1.")
    # The start, x and the gradient of every solve are held: a quarter of what a running one needs.
    held = int(min(arguments.batch_size, solves) + solves / 4)
    memory.check_fits(max(arguments.n), arguments.dtype, held)


def _check_picture_path(path: pathlib.Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    formats = FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"{path} does not end in a picture's format: {', '.join(formats)}.")
    if not path.parent.is_dir():
        raise ValueError(f"There is no folder {path.parent} for the picture. Make it first.")


def _sweep(
    problem: problems.Problem,
    sizes: list[int],
    grid: dict[str, np.ndarray],
    arguments: argparse.Namespace,
    keywords: dict[str, Any],
) -> SweepResult:
    starts = [np.asarray(problem.x0(n, arguments.dtype)) for n in sizes]
    x0 = np.stack([np.pad(start, (0, max(sizes) - len(start))) for start in starts])
    return sweep(
        problem.fun, x0, grid=grid, sizes=sizes, batch_size=arguments.batch_size, **keywords
    )


@contextlib.contextmanager
def _table(path: pathlib.Path | None) -> Iterator[Callable[[str, SweepResult], None]]:
    """Writes each problem's rows as they come, so that an interrupt loses none.

    An old file is kept beside the new one, until that is complete and has all its columns.
    """
    if path is None:
        yield lambda name, out: None
        return
    files.check_writable(path)
    old = files.back_up(path) if files.has_content(path) else None
    header: list[str] = []
    try:
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")

            def write(name: str, out: SweepResult) -> None:
                columns = tidy_columns(out.grid, out.results, out.sizes)
                del columns["member"]
                if not header:
                    header.extend(["problem", *columns])
                    writer.writerow(header)
                rows = zip(*(column.tolist() for column in columns.values()), strict=True)
                writer.writerows([name, *row] for row in rows)
                file.flush()

            yield write
        if old and _has_only(old, header):
            old.unlink()
    finally:
        if old and not header:
            files.replace(path, old.read_bytes())
            old.unlink()
        if old and old.exists():
            print(f"The earlier {path} is now {old}.", file=sys.stderr)


def _has_only(path: pathlib.Path, header: list[str]) -> bool:
    with path.open(encoding="utf-8", errors="replace") as file:
        return file.readline().strip().split(",") == header


def _summary(scores: Scores) -> str:
    total = scores.failures.size * scores.solves
    solved = f"{total - scores.failures.sum()} of {total} solved"
    best, cell = scores.best(), scores.best_cell()
    if best is None:
        return solved
    where = ", ".join(f"{name} = {value:g}" for name, value in best.items())
    failed = f" and {scores.failures[cell]} failed" if scores.failures[cell] else ""
    return f"{solved}; best at {where}, with {scores.nfev[cell]} evaluations{failed}"
