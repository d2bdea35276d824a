"""The rows of a comparison, and what is read from them."""

from __future__ import annotations

import collections
import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ttcg_jax._batch.results import advice_on
from ttcg_jax._compare.grid import cells_by_method, has_several_numbers
from ttcg_jax._compare.markdown import markdown_table
from ttcg_jax._compare.rows import Row
from ttcg_jax._compare.table import read_table, write_runs
from ttcg_jax._names import look_up
from ttcg_jax._plots import heat_map, performance_profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COSTS = {"iterations": "iterations", "evaluations": "evaluations", "time": "seconds"}
# A profile shows so many cells of a grid, unless it is told which.
_BEST_CELLS = 4


class Totals(NamedTuple):
    runs: int
    solved: int
    iterations: int
    evaluations: int
    seconds: float


class Score(NamedTuple):
    wins: int
    losses: int
    ties: int


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` measured. It prints as a Markdown table of totals.

    A case is one problem at one size. A cost is "iterations", "evaluations" or "time". Totals
    and pictures count the cases that all their methods ran. `Comparison(a.rows + b.rows)` joins two
    studies; of a run that is in both, the later counts.

    Attributes:
        rows: A named tuple for each run, as `pandas.DataFrame` takes them: `problem`, `n`,
            `method`, `status` (a name of `Status`, "ERROR", or a peer's "DIVERGED"), `success`,
            `iterations`, `evaluations`, `seconds` (without compiling), `value`, `grad_norm`
            (max|g|) and `error` (what was raised, if anything).
    """

    rows: tuple[Row, ...]
    # For each label that `compare` itself made or was given, whether it is a cell of a grid.
    _are_cells: Mapping[str, bool] | None = dataclasses.field(
        default=None, compare=False, kw_only=True
    )

    @classmethod
    def from_csv(cls, path: str | os.PathLike[str]) -> Comparison:
        """Read what `to_csv` or `ttcg reproduce` wrote, even after a spreadsheet has saved it."""
        return cls(tuple(read_table(path, may_repeat=True).rows))

    @property
    def best(self) -> str | None:
        """The label with the fewest failures, and then evaluations; None if nothing was solved."""
        return next((label for label, total in self._ranking().items() if total.solved), None)

    def totals(self, *, common: bool = False) -> dict[str, Totals]:
        """Each method's `runs`, and its sums of `solved`, `iterations`, `evaluations`, `seconds`.

        Args:
            common: Count only the cases that every method solves. Otherwise a failed run counts
                with what it spent, so a few capped runs can outweigh all the rest.
        """
        cases = self._cases(lambda runs: not common or all(row.success for row in runs))
        return {method: _add([case[method] for case in cases]) for method in self._methods}

    def head_to_head(
        self, method: str, rival: str, cost: str = "evaluations", *, value_tol: float | None = None
    ) -> Score:
        """How often `method` costs less than `rival`, more, and as much: `wins, losses, ties`.

        A failure costs more than any success.

        Args:
            method: A method's label.
            rival: Another's.
            cost: What to compare.
            value_tol: Count only the cases where their final values differ by less than this.
        """
        for label in (method, rival):
            look_up("method", label, self._methods)
        pairs = [
            (_cost(case[method], cost), _cost(case[rival], cost))
            for case in self._cases()
            if value_tol is None or abs(case[method].value - case[rival].value) < value_tol
        ]
        wins, losses = sum(a < b for a, b in pairs), sum(a > b for a, b in pairs)
        return Score(wins, losses, len(pairs) - wins - losses)

    def plot(
        self,
        cost: str = "evaluations",
        *,
        value_tol: float = math.inf,
        ax: Axes | None = None,
        methods: Iterable[str] | None = None,
    ) -> Axes:
        """Draw Dolan and Moré's performance profile. It needs the `plot` extra.

        Args:
            cost: What to compare.
            value_tol: Leave out the cases where two successful runs end this far apart or more,
                since they found different minima.
            ax: Where to draw. By default, on a new figure.
            methods: The labels to compare. By default all, but of a grid only the best four cells.
                Rows alone do not tell a cell from a method, so in a comparison that was joined or
                read from a file only labels like "m[a=1, b=2]", with several numbers, are cells.
        """

        def agree(runs: list[Row]) -> bool:
            values = [row.value for row in runs if row.success]
            return not values or max(values) - min(values) < value_tol

        title = ""
        if methods is None:
            grids = cells_by_method(filter(self._is_cell, self._ranking())).values()
            worse = {label for cells in grids for label in [*cells][_BEST_CELLS:]}
            methods = [label for label in self._methods if label not in worse]
            count = sum(map(len, grids))
            title = f", the best {count - len(worse)} of {count} cells" * bool(worse)
        shown = self._only([methods] if isinstance(methods, str) else methods)
        if not (cases := shown._cases(agree)):
            raise ValueError(
                f"In every case two methods end value_tol = {value_tol:g} or more apart, so none "
                "is left to draw. Raise value_tol."
            )
        costs = {method: [_cost(case[method], cost) for case in cases] for method in shown._methods}
        title = f"{cost.capitalize()}, {len(cases)} cases{title}"
        return performance_profile(costs, title=title, ax=ax)

    def plot_grid(self, method: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Map each cell's total evaluations and failures. It needs the `plot` extra.

        Args:
            method: Whose cells to draw, if several methods were varied. By default, those of the
                one with the best cell.
            ax: Where to draw. By default, on a new figure.
        """
        if not (grids := cells_by_method(self._ranking())):
            raise ValueError("This comparison has no grid. Make it with compare(..., grid={...}).")
        method = next(iter(grids)) if method is None else method
        shown = self._only(look_up("varied method", method, grids))
        cells, cases, best = cells_by_method(shown._methods)[method], shown._cases(), shown.best
        names = list(next(iter(cells.values())))
        if any(numbers.keys() != set(names) for numbers in cells.values()):
            raise ValueError(
                f"{method!r} has cells over different parameters. Draw each study alone."
            )
        axes = {name: sorted({numbers[name] for numbers in cells.values()}) for name in names}
        places = {
            label: tuple(axes[name].index(numbers[name]) for name in names)
            for label, numbers in cells.items()
        }
        evaluations = np.full([*map(len, axes.values())], np.nan)
        for label, total in shown.totals().items():
            evaluations[places[label]] = total.evaluations
        failed = [row for case in cases for row in case.values() if not row.success]
        statuses = collections.Counter(row.status for row in failed).most_common()
        failures = {status: np.zeros(evaluations.shape, int) for status, _ in statuses}
        for row in failed:
            failures[row.status][places[row.method]] += 1
        return heat_map(
            {name: np.array(values) for name, values in axes.items()},
            evaluations,
            failures,
            len(cases),
            None if best is None else places[best],
            title=f"{method}, {len(cases)} cases",
            advice=(failed[0].error or advice_on(statuses[0][0])) if failed else "",
            ax=ax,
        )

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the rows to a file, in one step. A handle that has the file open sees them.

        Columns that you added to a table there stay with their runs. If an edit of yours has no
        place in the new table, the old one is kept beside it, with a warning.
        """
        write_runs(path, self.rows)

    def __repr__(self) -> str:
        return markdown_table(*totals_table(self))

    @property
    def _methods(self) -> dict[str, None]:
        return dict.fromkeys(row.method for row in self.rows)

    def _is_cell(self, label: str) -> bool:
        return (self._are_cells or {}).get(label, has_several_numbers(label))

    def _ranking(self) -> dict[str, Totals]:
        return dict(sorted(self.totals().items(), key=lambda t: (-t[1].solved, t[1].evaluations)))

    def _only(self, methods: Iterable[str]) -> Comparison:
        """The rows of these methods, which must have a case in common."""
        known = self._methods
        chosen = {label: look_up("method", label, known) for label in methods}
        part = Comparison(tuple(row for row in self.rows if row.method in chosen))
        if not part._cases():
            raise ValueError(
                f"No problem was run at one size by all {len(chosen)} methods. Run the missing "
                "cases, or choose fewer methods."
            )
        return part

    def _cases(self, keep: Callable[[list[Row]], bool] = bool) -> list[dict[str, Row]]:
        """Each case's rows by method, for the cases that all the methods ran and `keep` accepts."""
        cases: dict[tuple[str, int], dict[str, Row]] = collections.defaultdict(dict)
        for row in self.rows:
            cases[row.case][row.method] = row
        count = len(self._methods)
        return [case for case in cases.values() if len(case) == count and keep([*case.values()])]


def totals_table(comparison: Comparison) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of the table of iterations / evaluations."""
    every, common = comparison.totals(), comparison.totals(common=True)
    runs, shared = (max((t.runs for t in ts.values()), default=0) for ts in (every, common))
    header = ["iterations / evaluations", "solved", f"all {runs} runs", f"the {shared} all solve"]
    return header, [
        [method, str(total.solved), *(f"{t.iterations} / {t.evaluations}" for t in (total, part))]
        for (method, total), part in zip(every.items(), common.values(), strict=True)
    ]


def _add(rows: list[Row]) -> Totals:
    return Totals(
        runs=len(rows),
        solved=sum(row.success for row in rows),
        iterations=sum(row.iterations for row in rows),
        evaluations=sum(row.evaluations for row in rows),
        seconds=sum(row.seconds for row in rows if not row.error),
    )


def _cost(row: Row, cost: str) -> float:
    field = look_up("cost", cost, COSTS)
    return getattr(row, field) if row.success else math.inf
