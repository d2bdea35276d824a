"""Pictures. matplotlib is optional, so it is imported only when one is drawn."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

_LINE_STYLES = ("-", "--", "-.", ":")
_MARKERS = "XP^vsD<>p*"
_FAILURE_COLOURS = ("crimson", "darkorange", "orchid", "saddlebrown", "black")
_SUCCESS_COLOURS = ("tab:blue", "tab:green", "tab:cyan")
_MOST_TICKS, _LETTERS_AN_AXIS = 12, 60


def _pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as pyplot
    except ImportError as error:
        raise ImportError(
            'Plotting needs matplotlib. Install the `plot` extra: pip install ".[plot]" in a clone '
            "of ttcg-jax."
        ) from error
    return pyplot


def _axes(ax: Axes | None) -> Axes:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _set_text(text: Text, words: str) -> None:
    """What stands between dollar signs is a formula only if it can be drawn as one."""
    from matplotlib.mathtext import MathTextParser

    text.set_text(words)
    if "$" in words:
        try:
            MathTextParser("path").parse(words)
        except ValueError:
            text.set_parse_math(False)


def told_apart(values: Any, digits: int) -> list[str]:
    """The numbers to so many digits, or to as many more as keep different ones different."""
    while len({f"{value:.{digits}g}" for value in values}) < len({*values}):
        digits += 1
    return [f"{value:.{digits}g}" for value in values]


def _performance_ratios(costs: Mapping[str, Sequence[float]]) -> np.ndarray:
    """Each cost over the least on its problem, a row for each solver; infinite for a failure."""
    lengths = {solver: len(row) for solver, row in costs.items()}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise ValueError(
            f"Every solver needs a cost for each of the same problems; the counts are {lengths}."
        )
    table = np.array(list(costs.values()), dtype=float)
    if np.any(table < 0):
        raise ValueError("Costs cannot be negative. Mark a failure with inf.")
    solved = np.isfinite(table)
    best = np.min(table, axis=0, where=solved, initial=np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        # A tie is tested for, since the best cost may be zero.
        return np.where(solved, np.where(table == best, 1.0, table / best), np.inf)


def performance_profile(
    costs: Mapping[str, Sequence[float]], *, title: str, ax: Axes | None = None
) -> Axes:
    """Draw Dolan and Moré's performance profile.

    Each solver's curve is the share of the problems that it solves within τ times the least cost
    of any solver. Problems that none solves count in the total.

    Args:
        costs: For each solver, its cost on every problem, in one order. `inf` or NaN is a failure.
        title: The title of the axes.
        ax: Where to draw. By default, on a new figure.

    Returns:
        The axes.
    """
    ratios, ax = _performance_ratios(costs), _axes(ax)
    handles, labels = ax.get_legend_handles_labels()
    # Past the largest ratio, so that each curve's last step shows.
    right_edge = max(2.0, 1.2 * np.max(ratios, where=np.isfinite(ratios), initial=1.0))
    for index, (solver, row) in enumerate(zip(costs, ratios, strict=True)):
        factors = np.unique([1.0, *row[np.isfinite(row)], right_edge])
        shares = np.searchsorted(np.sort(row), factors, side="right") / row.size
        style = _LINE_STYLES[index % len(_LINE_STYLES)]
        handles += ax.step(factors, shares, where="post", label=solver, linestyle=style)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(
        title=title,
        xlabel="τ, the cost over the best solver's",
        ylabel="share of problems solved within τ",
        xlim=(1.0, right_edge),
        ylim=(0.0, 1.02),
    )
    ax.grid(alpha=0.3)
    # Named afterwards, since a legend drops a label that starts with an underscore.
    legend = ax.legend(handles, ["solver"] * len(handles), loc="lower right", fontsize="small")
    for text, label in zip(legend.get_texts(), [*labels, *costs], strict=True):
        _set_text(text, label)
    return ax


def heat_map(
    grid: Mapping[str, np.ndarray],
    evaluations: np.ndarray,
    failures: Mapping[str, np.ndarray],
    solves: int,
    best: tuple[int, ...] | None,
    *,
    title: str,
    advice: str,
    ax: Axes | None = None,
) -> Axes:
    """Draw a sweep, with its first parameter along x and any second along y.

    Args:
        grid: The values of each parameter.
        evaluations: Each cell's total, with an axis for each parameter; NaN if it was not run.
        failures: For each status, how many of each cell's solves failed with it. A cell with any
            is marked, and one with nothing else has no colour.
        solves: The number of solves in each cell.
        best: The index of the cell to outline.
        title: The title of the axes.
        advice: What to say if no cell has a colour.
        ax: Where to draw. By default, on a new figure.

    Returns:
        The axes.
    """
    check_drawable(grid)
    pyplot, ax = _pyplot(), _axes(ax)

    def as_image(cells: np.ndarray) -> np.ndarray:
        return cells.reshape(len(cells), -1).T

    evaluations = as_image(evaluations)
    failures = {status: as_image(counts) for status, counts in failures.items()}
    is_blank = np.isnan(evaluations) | (sum(failures.values()) == solves)
    shown = np.ma.masked_where(is_blank, evaluations)
    colours = pyplot.get_cmap("viridis_r").with_extremes(bad="0.85")
    is_wide = bool(shown.count()) and shown.max() > 10 * shown.min()
    norm = "log" if is_wide else "linear"
    # Stretched over a few percent, the colours would make a flat map look rough.
    top = max(shown.max(), 1.25 * shown.min()) if shown.count() else None
    image = ax.imshow(shown, cmap=colours, norm=norm, vmax=top, origin="lower", aspect="auto")
    if shown.count():
        label = "evaluations" if solves == 1 else f"evaluations, in total over {solves} solves"
        ax.figure.colorbar(image, ax=ax, label=label)

    _mark_failures(ax, failures, solves)
    if best is not None:
        corner = np.array([*best, 0][:2]) - 0.5
        outline = {"fill": False, "edgecolor": "black", "linewidth": 2.5, "clip_on": False}
        ax.add_patch(pyplot.Rectangle(corner, 1, 1, label="best", **outline))

    ax.set_yticks([])
    _set_text(ax.set_title(""), title)
    for axis, (name, values) in zip((ax.xaxis, ax.yaxis), grid.items(), strict=False):
        names = told_apart(values.tolist(), digits=3)
        room = _LETTERS_AN_AXIS // (1 + max(map(len, names))) if axis is ax.xaxis else _MOST_TICKS
        ticks = range(0, len(values), -(-len(values) // min(room, _MOST_TICKS)))
        axis.set_ticks(ticks, [names[i] for i in ticks])
        axis.set_label_text(name)
    heading = None if shown.count() else textwrap.fill(f"No solve succeeded. {advice}", 72)
    place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.12)}
    ax.legend(**place, ncols=2, frameon=False, title=heading)
    return ax


def _mark_failures(ax: Axes, failures: Mapping[str, np.ndarray], solves: int) -> None:
    """A marker for each status; or, with many solves to a cell, the number that failed."""
    counts = np.array(list(failures.values()))
    for index, (status, own) in enumerate(failures.items()):
        colour, label = _failure_style(index)["color"], f"{own.sum()} failed: {status}"
        if solves == 1:
            rows, columns = np.nonzero(own)
            ax.scatter(columns, rows, label=label, ec="black", lw=0.6, **_failure_style(index))
            continue
        ax.scatter([], [], marker="s", color=colour, label=label)
        box = {"boxstyle": "round,pad=0.15", "color": colour}
        # A cell's number has the colour of its commonest failure.
        for row, column in np.argwhere((own > 0) & (counts.argmax(0) == index)).tolist():
            count = str(counts[:, row, column].sum())
            ax.text(column, row, count, color="white", size=7, ha="center", va="center", bbox=box)


def _failure_style(index: int) -> dict[str, Any]:
    colour = _FAILURE_COLOURS[index % len(_FAILURE_COLOURS)]
    return {"color": colour, "marker": _MARKERS[index % len(_MARKERS)]}


def ranked_values(
    values: np.ndarray, statuses: np.ndarray, success: np.ndarray, ax: Axes | None = None
) -> Axes:
    """Draw the final values of many solves in rising order, with a marker for each status."""
    ax, is_finite = _axes(ax), np.isfinite(values)
    ranks = 1 + np.argsort(np.argsort(np.where(is_finite, values, np.inf), kind="stable"))
    kinds = {False: 0, True: 0}
    # Failures last, so that a few of them show among many successes.
    for has_failed, status in sorted({*zip((~success).tolist(), statuses.tolist(), strict=True)}):
        index, own = kinds[has_failed], (statuses == status) & (success != has_failed)
        kinds[has_failed] += 1
        colour = _SUCCESS_COLOURS[index % len(_SUCCESS_COLOURS)]
        style = _failure_style(index) if has_failed else {"color": colour, "marker": "o"}
        style |= {"s": 40 if has_failed else 20, "lw": 0}
        placed, lost = own & is_finite, own & ~is_finite
        label = f"{status} ({own.sum()})" + ", at the top if not finite" * bool(lost.any())
        ax.scatter(ranks[placed], values[placed], label=label, **style)
        if lost.any():
            top = ax.get_xaxis_transform()
            ax.scatter(ranks[lost], np.ones(lost.sum()), transform=top, clip_on=False, **style)

    finite = values[is_finite].astype(float)
    sizes = np.abs(finite[finite != 0])
    if sizes.size and sizes.max() > 100 * sizes.min() and finite.min() > 0:
        ax.set_yscale("log")
    elif sizes.size and sizes.max() > 100 * np.median(sizes):
        ax.set_yscale("symlog", linthresh=np.median(sizes))
    margin = 0.5 + 0.02 * len(values)
    ax.set(xlabel="members, from the lowest value up", ylabel="final value")
    ax.set_xlim(1 - margin, len(values) + margin)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", fontsize="small")
    return ax


def check_drawable(grid: Mapping[str, object]) -> None:
    """Raise unless `heat_map` can draw a sweep over this grid."""
    if len(grid) > 2:
        raise ValueError(
            f"A heat map shows one or two parameters, but the grid has {len(grid)}. Sweep fewer, "
            "or draw from the table."
        )
    _pyplot()
