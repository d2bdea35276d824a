"""The results of many solves, with the best of them."""

from __future__ import annotations

import collections
import dataclasses
import re
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils

from ttcg_jax import _checks, _plots
from ttcg_jax._core.fields import static
from ttcg_jax._core.status import Status
from ttcg_jax._solve.compiling.programs import partition
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.results.serialization import serializable

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_OUTCOMES = ("success", "status", "nit", "nfev", "fun", "grad_norm")


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BatchResult:
    """What `multistart` and `sweep_sizes` return. It is a pytree.

    Attributes:
        results: A `Result` whose every field leads with the batch axis.
        sizes: Each member's size, from `sweep_sizes`; otherwise None.
    """

    results: Result
    sizes: Any = None

    @property
    def best_index(self) -> Array:
        """The first member with the lowest finite value, or 0 if no value is finite.

        With constraints, only successes compete; and if there is none, the least violation wins.
        """
        results = self.results
        if results.violation is None:
            return _lowest(results.fun)
        of_successes = jnp.where(results.success, results.fun, jnp.inf)
        return _lowest(jnp.where(results.success.any(), of_successes, results.violation))

    @property
    def best(self) -> Result:
        """The result of member `best_index`, which need not be a success."""
        arrays, filled = partition(self.results, lambda leaf: isinstance(leaf, Array | np.ndarray))
        return filled(_row(arrays, self.best_index))

    def to_pandas(self) -> pandas.DataFrame:
        """A row for each: member, n (with sizes), success, status, nit, nfev, fun, grad_norm."""
        return _data_frame(tidy_columns({}, self.results, self.sizes))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the final values in rising order, by status. A level stretch is one minimum.

        Args:
            ax: Where to draw. By default, on a new figure.
        """
        table = tidy_columns({}, self.results, None)
        return _plots.ranked_values(table["fun"], table["status"], table["success"], ax)


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SweepResult:
    """What `sweep` returns. It is a pytree, but `best`, tables and pictures are for outside `jit`.

    Attributes:
        results: A `Result` whose every field leads with an axis for each parameter, in the order
            of `grid`, and then with the batch axis if there are several starts or sizes.
        sizes: Each member's size, if sizes were given.
    """

    results: Result
    sizes: Any
    _axes: tuple[Any, ...]
    _names: tuple[str, ...] = static(())

    @property
    def grid(self) -> dict[str, Any]:
        """The values of each parameter."""
        return dict(zip(self._names, self._axes, strict=True))

    @property
    def best(self) -> dict[str, float] | None:
        """The first cell with the fewest evaluations among the successes; None if all failed.

        With several members to a cell, the fewest failures come first, then the total evaluations.
        """
        return self._scores().best()

    def to_pandas(self) -> pandas.DataFrame:
        """A row for each solve: its parameters, then the columns of `BatchResult.to_pandas`."""
        return _data_frame(tidy_columns(self.grid, self.results, self.sizes))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the evaluations over one or two parameters, with failed cells and the best marked.

        Args:
            ax: Where to draw. By default, on a new figure.
        """
        return self._scores().plot("", ax)

    def _scores(self) -> Scores:
        outcomes = self.results.success, self.results.status, self.results.nfev
        return Scores.of(self.grid, *map(_on_host, outcomes))


@dataclasses.dataclass(frozen=True)
class Scores:
    """Each cell's totals over its solves."""

    grid: dict[str, np.ndarray]
    solves: int
    failures: np.ndarray
    nfev: np.ndarray
    reasons: dict[str, np.ndarray]  # the failures with each status, the commonest first

    @classmethod
    def of(
        cls, grid: dict[str, Any], success: np.ndarray, status: np.ndarray, nfev: np.ndarray
    ) -> Scores:
        """From arrays that lead with the grid's axes."""
        cells = (*success.shape[: len(grid)], -1)
        failed, status = ~success.reshape(cells), status.reshape(cells)
        reasons = {
            Status(code).name: (failed & (status == code)).sum(-1)
            for code, _ in collections.Counter(status[failed].tolist()).most_common()
        }
        axes = {name: _on_host(axis) for name, axis in grid.items()}
        return cls(axes, failed.shape[-1], failed.sum(-1), nfev.reshape(cells).sum(-1), reasons)

    def best_cell(self) -> tuple[int, ...] | None:
        if self.failures.min() == self.solves:
            return None
        first = np.lexsort((self.nfev.ravel(), self.failures.ravel()))[0]
        return tuple(map(int, np.unravel_index(first, self.nfev.shape)))

    def best(self) -> dict[str, float] | None:
        if (cell := self.best_cell()) is None:
            return None
        return {name: float(self.grid[name][i]) for name, i in zip(self.grid, cell, strict=True)}

    def plot(self, title: str, ax: Axes | None = None) -> Axes:
        best, advice = self.best_cell(), advice_on(next(iter(self.reasons), ""))
        return _plots.heat_map(
            self.grid, self.nfev, self.reasons, self.solves, best, title=title, advice=advice, ax=ax
        )


def advice_on(status: str) -> str:
    """The message of the status with this name, for a batch, which cannot be continued."""
    message = Status[status].message if status in Status.__members__ else ""
    return re.sub(r", or pass this result.*", ".", message)


def tidy_columns(grid: dict[str, Any], results: Result, sizes: Any) -> dict[str, np.ndarray]:
    """A table with a row for each solve."""
    outcomes = {name: _on_host(getattr(results, name)) for name in _OUTCOMES}
    index = [axis.ravel() for axis in np.indices(outcomes["status"].shape)]
    labels = {name: _on_host(grid[name])[i] for name, i in zip(grid, index, strict=False)}
    if len(index) > len(grid):
        labels["member"] = index[-1]
    if sizes is not None:
        labels["n"] = _on_host(sizes)[index[-1]]
    outcomes["status"] = np.array([Status(code).name for code in outcomes["status"].flat])
    return labels | {name: column.ravel() for name, column in outcomes.items()}


def _data_frame(columns: dict[str, np.ndarray]) -> pandas.DataFrame:
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            'A table needs pandas. Install the `pandas` extra: pip install ".[pandas]" in a clone '
            "of ttcg-jax."
        ) from error
    return pandas.DataFrame(columns)


def _on_host(array: Any) -> np.ndarray:
    if _checks.is_traced(array):
        raise TypeError(
            "A sweep's best cell, a table or a picture cannot be made under jit or vmap. Return "
            "the result, and ask for it outside."
        )
    if not getattr(array, "is_fully_addressable", True):
        array = multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(jax.device_get(array))


@jax.jit
def _lowest(values: Array) -> Array:
    return jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))


@jax.jit
def _row(arrays: Any, index: Array) -> Any:
    def pick(leaf: Array) -> Array:
        if not any(jax.typeof(leaf).sharding.spec):
            return leaf[index]
        # An axis that is sharded on an explicit mesh cannot be indexed, but it can be summed.
        rows = lax.broadcasted_iota(index.dtype, leaf.shape, 0)
        return jnp.sum(leaf, axis=0, dtype=leaf.dtype, where=rows == index)

    return jax.tree.map(pick, arrays)
