"""Exact corrections for what no stencil holds: a few dense columns, and a few dense rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core import manual_axes
from ttcg_jax._grid import blocks
from ttcg_jax._grid.patches import at_random_for
from ttcg_jax._grid.placement import Patch
from ttcg_jax._grid.stencil import along

Fields = list[Array]
Solve = Callable[[Fields], Fields]

# So many dense rows can be kept out of the stencil. Each place costs two vectors.
_MOST_DENSE_ROWS = 4


class Rows(Protocol):
    """The term JᵀWJ of a penalised operator."""

    @property
    def weights(self) -> Array:
        """W's diagonal, with an entry for each row."""

    def forward(self, v: Any) -> Array:
        """J·v."""

    def backward(self, y: Array) -> Any:
        """Jᵀ·y."""


class Border(NamedTuple):
    """For the matrix [[A, C], [Cᵀ, E]]."""

    responses: Fields  # A⁻¹C, with the columns along the first axis
    factor: Array  # of the Schur complement's inverse


class DenseRows(NamedTuple):
    """For the matrix A + UUᵀ."""

    columns: Fields  # U
    responses: Fields  # A⁻¹U
    factor: Array  # of (I + UᵀA⁻¹U)⁻¹


def _dots(columns: Fields, v: Fields) -> Array:
    pairs = zip(columns, v, strict=True)
    return blocks.total((c * field[None]).sum(range(1, c.ndim)) for c, field in pairs)


def _minus(v: Fields, columns: Fields, amounts: Array) -> Fields:
    return [
        field - blocks.total(column * amount for column, amount in zip(c, amounts, strict=True))
        for field, c in zip(v, columns, strict=True)
    ]


def _gram(columns: Fields, responses: Fields) -> Array:
    matrix = lax.map(lambda response: _dots(columns, response), responses)
    return (matrix + matrix.T) / 2


def border_of(solve: Solve, columns: Fields, corner: Array) -> Border:
    responses = lax.map(solve, columns)
    gram = _gram(columns, responses)
    sizes = jnp.maximum(abs(jnp.diagonal(corner)), jnp.diagonal(gram))
    complement = (corner + corner.T) / 2 - gram
    # An unknown with no curvature at all gets the weight 1.
    complement += jnp.diag(sizes == 0).astype(sizes.dtype)
    return Border(responses, blocks.positive_factor(complement, jnp.where(sizes > 0, sizes, 1)))


def with_border(solve: Solve, border: Border, v: Fields) -> Fields:
    *inner, outer = v
    outer = blocks.solved(border.factor, outer - _dots(border.responses, inner))
    return [*_minus(solve(inner), border.responses, outer), outer]


def find_dense(patch: Patch, forward: Callable[[Array], Array], weights: Array) -> Array:
    """Which rows reach further along an axis than the stencil does, if there are few enough.

    A row within the radius meets at most radius + 1 of the radius + 2 colours of that axis.
    """
    lattice, colours = patch.lattice, patch.lattice.radius + 2
    axes, values = jnp.array(lattice.axes, jnp.int32), at_random_for(patch, weights.dtype)

    def meets(number: Array) -> Array:
        is_coloured = jnp.zeros(values.shape, bool)
        for axis in lattice.axes:
            places = jnp.arange(lattice.lengths[axis], dtype=jnp.int32)
            is_here = (axes[number // colours] == axis) & (places % colours == number % colours)
            is_coloured |= jnp.broadcast_to(along(is_here, axis), values.shape)
        return forward(jnp.where(is_coloured, values, 0)) != 0

    met = lax.map(meets, jnp.arange(len(axes) * colours, dtype=jnp.int32))
    is_dense = met.reshape(len(axes), colours, -1).all(1).any(0) & (weights > 0)
    return is_dense & (is_dense.sum() <= _MOST_DENSE_ROWS)


def dense_rows_of(
    solve: Solve, backward: Callable[[Array], Fields], weights: Array, is_dense: Array
) -> DenseRows:
    places, backward = min(len(weights), _MOST_DENSE_ROWS), jax.jit(backward)

    def with_next(carry: Any) -> Any:
        place, is_left, found = carry
        is_this = jnp.arange(len(weights)) == jnp.argmax(is_left)
        column = backward(jnp.where(is_this, jnp.sqrt(weights), 0))
        found = jax.tree.map(
            lambda all, one: all.at[place].set(one), found, (column, solve(column))
        )
        return place + 1, is_left & ~is_this, found

    blank = [jnp.zeros((places, *a.shape), a.dtype) for a in backward.eval_shape(weights)]
    start = manual_axes.alike((jnp.int32(0), is_dense, (blank, blank)))
    columns, responses = lax.while_loop(lambda carry: carry[1].any(), with_next, start)[2]
    capacitance = _gram(columns, responses) + np.eye(places, dtype=weights.dtype)
    factor = blocks.positive_factor(capacitance, jnp.diagonal(capacitance))
    return DenseRows(columns, responses, factor)


def with_dense_rows(solve: Solve, rows: DenseRows, v: Fields) -> Fields:
    """Woodbury's identity in Joseph's form, a sum of two terms that rounding leaves positive."""
    amounts = blocks.solved(rows.factor, _dots(rows.responses, v))
    image = solve(_minus(v, rows.columns, amounts))
    amounts = blocks.solved(rows.factor, _dots(rows.columns, image) - amounts)
    return _minus(image, rows.responses, amounts)
