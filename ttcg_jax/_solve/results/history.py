"""The record of a solve's iterations."""

from __future__ import annotations

import dataclasses
import numbers
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax import _checks, _plots
from ttcg_jax._solve.arguments.options import DEFAULT_MAX_EVALS, Options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# `history=True` allocates rows for at most this many iterations, so that a huge cap costs little.
_MOST_ITERATIONS_UNASKED = 100_000
# A row takes 22 bytes in float32, and is stored twice: in the loop and in the result.
_BYTES_A_ROW = 2 * 22


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class History:
    """A row for the start, and one for each iteration. Each field but `length` is a column.

    Under `jit` and `vmap` the columns have a fixed size, and the last row repeats to fill it. If
    the rows run out, the last one holds the newest iteration.

    Attributes:
        nit: The iteration's number.
        fun: The value.
        grad_norm: max|g|; with bounds, of the projected gradient.
        step: The α of `x + α·d` that led here; 0 at the start.
        nfev: The calls of the objective so far.
        restarted: Whether the solve left this point by steepest descent.
        interpolated: Whether `fun` and `grad_norm` are estimates, at a point never evaluated.
        length: The number of rows in use.
    """

    nit: Array
    fun: Array
    grad_norm: Array
    step: Array
    nfev: Array
    restarted: Array
    interpolated: Array
    length: Array

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Axes:
        """Draw max|g| against evaluations, with a dot at each evaluated point.

        Args:
            ax: Where to draw. By default, on a new figure.
            label: The curve's name in the legend. A batch has one curve for each member.

        Returns:
            The axes.
        """
        ax, batch, colour = _plots._axes(ax), jax.device_get(self), None
        for member in np.ndindex(np.shape(batch.length)):
            rows = trimmed(jax.tree.map(lambda column, at=member: column[at], batch))
            (line,) = ax.semilogy(
                rows.nfev,
                rows.grad_norm,
                marker=".",
                markevery=(~rows.interpolated).tolist(),
                linewidth=1,
                color=colour,
                label=None if colour else label,
            )
            colour = line.get_color()
        ax.set(xlabel="evaluations", ylabel="max|g|")
        ax.grid(alpha=0.3)
        if label is not None:
            ax.legend()
        return ax


def count_rows(history: Any, options: Options) -> int:
    """The rows that a user's `history` asks for."""
    if history is None or isinstance(history, bool | np.bool_):
        if not history:
            return 0
        caps = (options.max_iter, options.max_evals)
        cap = min(DEFAULT_MAX_EVALS if _checks.is_traced(cap) else cap for cap in caps)
        return min(cap, _MOST_ITERATIONS_UNASKED) + 1
    if not isinstance(history, numbers.Integral) or int(history) < 0:
        raise ValueError(
            f"history must be True, False or a number of rows, but it is {history!r}. It sets the "
            "shapes of arrays, so it cannot be traced."
        )
    check_fits(int(history))
    return int(history)


def check_fits(rows: int, solves: Any = 1) -> None:
    _checks.check_fits(
        f"A history of {rows} rows" + (f" for each of {solves} solves" if solves != 1 else ""),
        rows * solves * _BYTES_A_ROW,
        "Give history a smaller number of rows: the last one then holds the newest iteration.",
    )


def _map_columns(function: Any, table: History, *others: History) -> History:
    hollow = (dataclasses.replace(history, length=None) for history in (table, *others))  # type: ignore[arg-type]
    return dataclasses.replace(jax.tree.map(function, *hollow), length=table.length)


def blank(row: History, rows: int) -> History:
    """An empty table for rows like `row`."""
    return _map_columns(lambda entry: jnp.zeros(rows, entry.dtype), row)


def written(table: History, row: History) -> History:
    """`table` with `row` as its row number `row.length`, or as its last."""
    length = jnp.minimum(row.length, len(table.nit))

    def write(column: Array, entry: Array) -> Array:
        return lax.dynamic_update_index_in_dim(column, entry, jnp.maximum(length - 1, 0), 0)

    return dataclasses.replace(_map_columns(write, table, row), length=length)


def padded(table: History, last_row: History) -> History:
    used = jnp.arange(len(table.nit), dtype=jnp.int32) < table.length
    return _map_columns(lambda column, entry: jnp.where(used, column, entry), table, last_row)


def trimmed(table: History) -> History:
    """The rows in use. NumPy slices them, since JAX would compile for each new length."""
    length = int(jax.device_get(table.length))
    return _map_columns(lambda column: jax.device_get(column)[:length].copy(), table)
