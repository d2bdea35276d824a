"""Symmetric operators that couple each point of a grid only to its neighbours.

A stencil is an array [offset, to channel, from channel, *point]. It holds the offsets that do not
step back along the first axis, and symmetry gives the rest. Entries that point off the grid are
zero. It has a halo unless a docstring calls it bare, so that every neighbour is a plain slice.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._grid import blocks

# A negative diagonal entry becomes so many times its size, which about dominates its row.
_FLIPPED = 3


@dataclasses.dataclass(frozen=True)
class Lattice:
    """The points of a grid. Its axes are the last axes of every array on it."""

    lengths: tuple[int, ...]
    periodic: tuple[bool, ...]
    radius: int

    @property
    def axes(self) -> range:
        return range(-len(self.lengths), 0)

    @property
    def margin(self) -> int:
        """The halo's width. A transfer between grids reaches one point further than the stencil."""
        return self.radius + (self.radius > 0 and len(self.lengths) > 1)

    @property
    def offsets(self) -> list[tuple[int, ...]]:
        steps = range(-self.radius, self.radius + 1)
        return list(itertools.product(steps[self.radius :], *[steps] * (len(self.lengths) - 1)))

    @property
    def zero(self) -> int:
        """The place of the zero offset. The offsets before it mirror some of those after it."""
        return self.offsets.index((0,) * len(self.lengths))

    def with_halo(self, array: Array) -> Array:
        """With more points at both ends of each axis: zeros, or those of the other end."""
        margin, widths = self.margin, [(0, 0, 0)] * array.ndim
        if any(self.periodic):
            array = lax.optimization_barrier(array)
        for axis in self.axes:
            if self.periodic[axis]:
                length, place = self.lengths[axis], array.ndim + axis
                turns = -(-margin // length)
                copies = (*array.shape[:place], 2 * turns + 1, *array.shape[place:])
                array = jnp.broadcast_to(jnp.expand_dims(array, place), copies)
                array, start = lax.collapse(array, place, place + 2), turns * length - margin
                array = lax.slice_in_dim(array, start, start + length + 2 * margin, axis=place)
            else:
                widths[axis] = (margin, margin, 0)
        # Without the barrier XLA would test for the edge at every neighbour of every point.
        return lax.optimization_barrier(lax.pad(array, np.zeros((), array.dtype), widths))

    def at(self, haloed: Array, offset: Sequence[int] | None = None, *first: int) -> Array:
        """For each point, the value at that offset from it, in `haloed[first]`."""
        kept = haloed.shape[len(first) : haloed.ndim - len(self.lengths)]
        corner = [self.margin + step for step in offset or [0] * len(self.lengths)]
        starts, sizes = (
            [*first, *[0] * len(kept), *corner],
            [*[1] * len(first), *kept, *self.lengths],
        )
        return lax.squeeze(
            lax.slice(haloed, starts, np.add(starts, sizes).tolist()), range(len(first))
        )

    def centre(self, stencil: Array) -> Array:
        """Each point's own block. The offsets before it may have been dropped."""
        return self.at(stencil, None, len(stencil) - len(self.offsets) + self.zero)

    def couplings(self, stencil: Array) -> Iterator[tuple[Array, Sequence[int]]]:
        """The blocks that couple each point to another, and the offset of that other."""
        later = self.offsets[self.zero + 1 :]
        for number, offset in enumerate(later, len(stencil) - len(later)):
            back = [-step for step in offset]
            yield self.at(stencil, None, number), offset
            yield blocks.transposed(self.at(stencil, back, number)), back

    def times(self, stencil: Array, v: Array) -> Array:
        """The product with a field that has its halo."""
        terms = (self.centre(stencil), None), *self.couplings(stencil)
        return blocks.total(blocks.times(block, self.at(v, offset)) for block, offset in terms)

    def norms(self, stencil: Array, sizes: Array | None) -> Array:
        """The ℓ1 norm of each row's couplings to other points.

        Given a size for each diagonal entry, it is taken with those scaled to 1, in any units.
        Only one channel can do without.
        """
        if sizes is None:
            return blocks.total(abs(block[:, 0]) for block, _ in self.couplings(stencil))
        scales = self.with_halo(lax.rsqrt(sizes))
        terms = (
            blocks.times(abs(block), self.at(scales, o)) for block, o in self.couplings(stencil)
        )
        return blocks.total(terms) / self.at(scales)

    def restricted(self, stencil: Array, keeps: Array) -> Array:
        """Bare, and with zeros for the variables that it does not keep."""
        columns = self.with_halo(keeps)
        for axis in reversed(self.axes):
            first = self.margin - (self.radius if axis > self.axes[0] else 0)
            starts, length = range(first, self.margin + self.radius + 1), self.lengths[axis]
            columns = jnp.stack(
                [lax.slice_in_dim(columns, s, s + length, axis=axis) for s in starts]
            )
        columns = lax.optimization_barrier(columns).reshape(-1, 1, *keeps.shape)
        return jnp.where(keeps[None, :, None] & columns, self.at(stencil), 0)

    def is_diagonal(self, channels: int) -> np.ndarray:
        """It broadcasts against a stencil."""
        is_zero = np.arange(len(self.offsets))[:, None, None] == self.zero
        return along(is_zero & np.eye(channels, dtype=bool), -1 - len(self.lengths))

    def plus_diagonal(self, bare: Array, entries: Array) -> Array:
        return jnp.where(self.is_diagonal(len(entries)), bare + entries[None, None], bare)

    def flipped(self, bare: Array) -> Array:
        """With no negative entry on its diagonal."""
        return jnp.where(self.is_diagonal(bare.shape[1]) & (bare < 0), -_FLIPPED * bare, bare)


def stacked(arrays: list[Array]) -> Array:
    """`jnp.stack` as selections. XLA would compile a kernel for each of many parts."""
    shape = (len(arrays), *arrays[0].shape)
    numbers = lax.broadcasted_iota(np.int32, shape, 0)
    return lax.select_n(numbers, *(lax.broadcast(array, shape[:1]) for array in arrays))


def along(values: Any, axis: int) -> Any:
    """With the last axis moved to `axis`, which is negative, by adding axes of length 1."""
    return values.reshape(*values.shape, *[1] * (-1 - axis))
