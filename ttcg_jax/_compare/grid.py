"""A method in every cell of a grid. A cell's label holds its numbers, so a saved table does too."""

import collections
import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ttcg_jax._batch.grid import _places, check_grid
from ttcg_jax._plots import told_apart
from ttcg_jax._solve.arguments.options import Options

_SETTING = r"([\w.]+)=(-?\d+(?:\.\d+)?(?:e[+-]\d+)?)"
_CELL = re.compile(rf"(.*)\[({_SETTING}(?:, {_SETTING})*)\]", re.DOTALL)


class Grid(NamedTuple):
    options: Options
    axes: dict[str, np.ndarray]
    labels: list[str]  # with the last axis varying fastest


def with_grid(entrants: Mapping[str, Any], grid: Any) -> dict[str, Any]:
    """Each method is varied over the parameters that it has. One that has none runs as it is."""
    ours = {label: entry for label, entry in entrants.items() if isinstance(entry, Options)}
    if not ours:
        raise ValueError("A grid varies this library's methods, but all these are peers. Drop it.")
    known = {name for options in ours.values() for name in _places(options.method)}
    if not (isinstance(grid, Mapping) and grid and known.issuperset(grid)):
        # It raises, and names the parameters.
        unknown = (
            {n: grid[n] for n in grid if n not in known} if isinstance(grid, Mapping) else grid
        )
        check_grid(unknown, next(iter(ours.values())).method)
    varied = dict(entrants)
    for label, options in ours.items():
        if own := {name: grid[name] for name in grid if name in _places(options.method)}:
            axes = check_grid(own, options.method)
            varied[label] = Grid(options, axes, _labels(label, axes))
    if taken := varied.keys() & {
        c for g in varied.values() if isinstance(g, Grid) for c in g.labels
    }:
        raise ValueError(f"{min(taken)!r} labels both a method and a cell. Rename the method.")
    return varied


def cells_by_method(labels: Iterable[str]) -> dict[str, dict[str, dict[str, float]]]:
    """For each method that was varied, the numbers of each of its cells, by label."""
    found: dict[str, dict[str, dict[str, float]]] = collections.defaultdict(dict)
    for label in labels:
        if cell := _CELL.fullmatch(label):
            found[cell[1]][label] = {name: float(v) for name, v in re.findall(_SETTING, cell[2])}
    return dict(found)


def has_several_numbers(label: str) -> bool:
    """Whether it looks like a cell of a grid over several parameters."""
    return (cell := _CELL.fullmatch(label)) is not None and ", " in cell[2]


def _labels(method: str, axes: Mapping[str, np.ndarray]) -> list[str]:
    settings = []
    for name, axis in axes.items():
        if len(np.unique(axis)) < len(axis):
            raise ValueError(f"The grid's {name} repeats a value, in {axis.tolist()}. Drop one.")
        settings.append([f"{name}={text}" for text in told_apart(axis.tolist(), digits=6)])
    return [f"{method}[{', '.join(cell)}]" for cell in itertools.product(*settings)]
