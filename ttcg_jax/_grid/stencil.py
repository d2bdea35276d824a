"""Symmetric operators that couple each point of a grid only to its neighbours.

A stencil is an array [offset, to channel, from channel, *point]. It holds the centre and half of
the other offsets, and symmetry gives the rest. Entries that point off the grid are zero. It is
kept with a halo, so that every neighbour is a plain slice.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._grid import blocks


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
    def offsets(self) -> list[tuple[int, ...]]:
        """Those that a stencil holds, with the centre first."""
        steps = range(-self.radius, self.radius + 1)
        every = list(itertools.product(steps, repeat=len(self.lengths)))
        return every[len(every) // 2 :]

    def extended(self, array: Array, axis: int, before: int, after: int) -> Array:
        """With more points at the ends of one axis: zeros, or those of the other end."""
        if self.periodic[axis]:
            places = np.arange(-before, array.shape[axis] + after) % array.shape[axis]
            return taken(array, jnp.asarray(places, jnp.int32), axis)
        widths = [(0, 0, 0)] * array.ndim
        widths[axis] = (before, after, 0)
        return lax.pad(array, np.zeros((), array.dtype), widths)

    def with_halo(self, array: Array) -> Array:
        for axis in self.axes:
            array = self.extended(array, axis, self.radius, self.radius)
        # Without the barrier XLA would test for the edge at every neighbour of every point.
        return lax.optimization_barrier(array)

    def at(self, haloed: Array, offset: Sequence[int] | None = None, *first: int) -> Array:
        """For each point, the value at that offset from it, in `haloed[first]`."""
        kept = haloed.shape[len(first) : haloed.ndim - len(self.lengths)]
        corner = [self.radius + step for step in offset or [0] * len(self.lengths)]
        starts = np.array([*first, *[0] * len(kept), *corner])
        part = lax.slice(haloed, starts, starts + np.r_[(1,) * len(first) + kept + self.lengths])
        return lax.squeeze(part, range(len(first)))

    def centre(self, stencil: Array) -> Array:
        return self.at(stencil, None, 0)

    def couplings(self, stencil: Array) -> Iterator[tuple[Array, Sequence[int]]]:
        """The blocks that couple each point to another, and the offset of that other."""
        for number, offset in enumerate(self.offsets[1:], 1):
            back = [-step for step in offset]
            yield self.at(stencil, None, number), offset
            yield blocks.transposed(self.at(stencil, back, number)), back

    @functools.partial(jax.jit, static_argnums=0, inline=True)
    def times(self, stencil: Array, v: Array) -> Array:
        """The product with a field that has its halo."""
        terms = (self.centre(stencil), None), *self.couplings(stencil)
        return blocks.total(blocks.times(block, self.at(v, offset)) for block, offset in terms)

    def restricted(self, stencil: Array, keeps: Array) -> Array:
        """Without its halo, and with zeros for the variables that it does not keep."""
        haloed = self.with_halo(keeps)
        columns = stacked([self.at(haloed, offset) for offset in self.offsets])
        return jnp.where(keeps[None, :, None] & columns[:, None], self.at(stencil), 0)


def stacked(arrays: list[Array]) -> Array:
    """`jnp.stack` as selections. XLA would compile a kernel for each of many parts."""
    shape = (len(arrays), *arrays[0].shape)
    numbers = lax.broadcasted_iota(np.int32, shape, 0)
    return lax.select_n(numbers, *(lax.broadcast(array, shape[:1]) for array in arrays))


def taken(array: Array, places: Array, axis: int) -> Array:
    index = (..., places, *[slice(None)] * (-1 - axis))
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def along(values: Any, axis: int) -> Any:
    """With the last axis moved to `axis`, which is negative, by adding axes of length 1."""
    return values.reshape(*values.shape, *[1] * (-1 - axis))


def plus_diagonal(stencil: Array, entries: Array) -> Array:
    """For a stencil without its halo."""
    is_centre = along(np.arange(len(stencil)) == 0, -stencil.ndim)
    return stencil + jnp.where(is_centre, (blocks.identity(stencil[0]) * entries[None])[None], 0)


def repairs(lattice: Lattice, stencil: Array, *, is_scaled: bool) -> tuple[Array, Array]:
    """What to add to the diagonal, and the ℓ1 norm of each row's couplings to other points.

    A row that no positive definite operator could have is made diagonally dominant. If `is_scaled`,
    the norms are taken with the diagonal scaled to 1, so that the variables' units do not matter.
    """
    centre = lattice.centre(stencil)
    own = blocks.diagonal(centre)
    if not is_scaled:
        outer = lax.optimization_barrier(
            blocks.total(abs(block[0]) for block, _ in lattice.couplings(stencil))
        )
        return jnp.where(own <= 0, outer - 2 * own, 0), outer
    size = jnp.where(own == 0, 1, abs(own))
    scales = lattice.with_halo(lax.rsqrt(size))
    terms = (
        blocks.times(abs(block), lattice.at(scales, o)) for block, o in lattice.couplings(stencil)
    )
    outer = lax.optimization_barrier(blocks.total(terms) / lattice.at(scales))
    norm = outer + blocks.times(abs(centre), lattice.at(scales)) / lattice.at(scales)
    most_entries = 2 * len(stencil) * len(own)
    is_impossible = (norm > 0) & ((own <= 0) | (norm > most_entries * size))
    return lax.optimization_barrier(jnp.where(is_impossible, norm - own, 0)), outer
