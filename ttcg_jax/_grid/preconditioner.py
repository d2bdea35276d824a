"""The preconditioner on a user's pytree: its probes, its state and its application."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core import manual_axes
from ttcg_jax._grid import low_rank, patches
from ttcg_jax._grid.low_rank import Fields, Rows
from ttcg_jax._grid.placement import Placement, placed
from ttcg_jax._grid.stencil import along


class GridState(NamedTuple):
    inverses: tuple[patches.PatchInverse, ...]
    border: low_rank.Border | None
    dense_rows: low_rank.DenseRows | None

    @property
    def is_misfit(self) -> Array:
        """Whether the operator was not the stencil that the user described."""
        return self.inverses[0].is_misfit


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grid:
    """A preconditioner from `ttcg_jax.preconditioners.grid`."""

    axes: tuple[int, ...] | None
    radius: int
    periodic: bool | tuple[bool, ...]

    def __repr__(self) -> str:
        return f"grid(axes={self.axes}, radius={self.radius}, periodic={self.periodic})"

    def _placed(self, x: Any) -> Placement:
        return placed(x, self.axes, self.radius, self.periodic)

    def check(self, x: Any) -> None:
        """Raise unless x has such a grid."""
        self._placed(x)

    def products(self, x: Any) -> int:
        """How many products a build takes."""
        return _firsts(self._placed(x))[-1]

    def build(
        self,
        product: Callable[[Any], Any],
        x: Any,
        free: Any = None,
        rows: Rows | None = None,
        gradient: Any = None,
    ) -> GridState:
        """For the operator `product` + JᵀWJ. A variable that is not `free` gets its diagonal.

        With a `gradient`, a variable with little curvature is kept from taking a huge step.
        """
        placement = self._placed(x)
        rows = rows if rows is not None and rows.weights.size else None
        is_dense = None if rows is None else _find_dense(placement, rows, x)

        def local_product(fields: Fields) -> Fields:
            v = placement.tree(fields, x)
            image = product(v)
            if rows is not None and is_dense is not None:
                pulls = rows.backward(jnp.where(is_dense, 0, rows.weights * rows.forward(v)))
                image = jax.tree.map(jnp.add, image, pulls)
            return placement.fields(image)

        readings, columns = _probed(placement, local_product, x)
        free = None if free is None else placement.fields(free, bool)
        # Float32 halves the cycle's traffic. It cannot resolve fourth derivatives, or penalties.
        cycle_dtype = np.dtype(np.float32) if self.radius == 1 and rows is None else placement.dtype
        if gradient is not None:
            fields = placement.fields(x), placement.fields(gradient)
            readings = list(map(patches.with_floors, readings, *fields))
        state = _inverted(placement, cycle_dtype, readings, columns, free)
        if rows is None or is_dense is None:
            return state

        def backward(y: Array) -> Fields:
            return _known(placement.fields(rows.backward(y.astype(rows.weights.dtype))), free)

        solve, weights = functools.partial(_solved, placement, state), rows.weights
        dense = low_rank.dense_rows_of(solve, backward, weights.astype(placement.dtype), is_dense)
        return state._replace(dense_rows=dense)

    def rough_and_smooth(self, x: Any) -> tuple[Any, Any, int]:
        """A random move of x, a smooth one of a like size, and the length of the longest axis."""
        placement = self._placed(x)
        lattice, (field, *others) = placement.grids[0].lattice, placement.fields(x)
        rough = patches.at_random_for(placement.grids[0], placement.dtype)
        smooth = rough[:, *[slice(1)] * len(lattice.axes)]
        for axis in lattice.axes:
            angles = np.linspace(0, 2 * np.pi, lattice.lengths[axis], False, dtype=field.dtype)
            smooth *= jnp.broadcast_to(along(1 + np.sin(angles) / 2, axis), field.shape)
        rest = list(map(jnp.zeros_like, others))
        return (
            placement.tree([rough, *rest], x),
            placement.tree([smooth, *rest], x),
            max(lattice.lengths),
        )

    def apply(self, state: GridState, v: Any) -> Any:
        """A symmetric positive definite approximation to the operator's inverse, times v."""
        placement = self._placed(v)
        return placement.tree(_solved(placement, state, placement.fields(v)), v)


def _firsts(placement: Placement) -> list[int]:
    """The number of each grid's first probe, that of the border's, and the number of all."""
    border = placement.border.channels if placement.border else 0
    return [0, *itertools.accumulate([*map(patches.probe_count, placement.grids), border])]


def _probed(
    placement: Placement, product: Callable[[Fields], Fields], x: Any
) -> tuple[list[patches.Readings], Fields]:
    """The readings of each grid; and the border's columns, as a stack of fields for each patch."""
    *firsts, border_first, count = _firsts(placement)
    grids, dtype, axes = placement.grids, placement.dtype, manual_axes.axes_of(x)

    def one_probe(number: Array, carry: Any) -> Any:
        readings, columns = carry
        numbers = [number - first for first in firsts]
        probes = list(map(patches.probe, grids, numbers, readings))
        if placement.border:
            probes.append((np.arange(border_first, count, dtype=np.int32) == number).astype(dtype))
        images = product(lax.optimization_barrier(manual_axes.varying(probes, axes)))
        # An entry that is not finite says nothing, as at the edge of a square root's domain.
        images = lax.optimization_barrier(_known(images, None))
        place = jnp.maximum(number - border_first, 0)  # the border's own probes come last
        columns = [
            stack.at[place].set(image) for stack, image in zip(columns, images, strict=False)
        ]
        return list(map(patches.with_image, grids, readings, numbers, images)), columns

    shapes = [(count - border_first, p.channels, *p.lattice.lengths) for p in placement.patches]
    columns = [jnp.zeros(shape, dtype) for shape in shapes if placement.border]
    blank = manual_axes.varying(([patches.blank(grid, dtype) for grid in grids], columns), axes)
    return lax.fori_loop(np.int32(0), np.int32(count), one_probe, blank)


def _find_dense(placement: Placement, rows: Rows, x: Any) -> Array:
    others = [jnp.zeros_like(field) for field in placement.fields(x)[1:]]

    def forward(field: Array) -> Array:
        fields = manual_axes.varying([field, *others], manual_axes.axes_of(x))
        return rows.forward(placement.tree(fields, x))

    return low_rank.find_dense(placement.grids[0], forward, rows.weights.astype(placement.dtype))


def _known(fields: Fields, free: Fields | None) -> Fields:
    """Zero where an entry is not finite, or its variable not free."""
    fields = [jnp.where(jnp.isfinite(field), field, 0) for field in fields]
    if free is None:
        return fields
    pairs = zip(fields, free, strict=True)
    return [jnp.where(jnp.broadcast_to(keeps, field.shape), field, 0) for field, keeps in pairs]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _inverted(
    placement: Placement, dtype: Any, readings: list[Any], whole: Fields, free: Fields | None
) -> GridState:
    inverses = tuple(
        patches.inverted(grid, readings[k], free[k] if free else None, dtype)
        for k, grid in enumerate(placement.grids)
    )
    state = GridState(inverses, None, None)
    if placement.border is None:
        return state
    *columns, corner = _known(whole, free)
    if free is not None:
        columns = [jnp.where(along(free[-1], -c.ndim), c, 0) for c in columns]
        corner = jnp.where(free[-1][:, None], corner, jnp.diag(jnp.diagonal(whole[-1])))
    solve = functools.partial(_solved, placement, state)
    return state._replace(border=low_rank.border_of(solve, columns, corner))


@functools.partial(jax.jit, static_argnums=0)
def _solved(placement: Placement, state: GridState, v: Fields) -> Fields:
    if state.dense_rows is not None:
        inner = functools.partial(_solved, placement, state._replace(dense_rows=None))
        return low_rank.with_dense_rows(inner, state.dense_rows, v)
    if state.border is not None:
        inner = functools.partial(_solved, placement, state._replace(border=None))
        return low_rank.with_border(inner, state.border, v)
    return list(map(patches.applied, placement.grids, state.inverses, v))
