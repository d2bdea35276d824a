"""Probes whose images hold every entry of a stencil (Curtis, Powell and Reid 1974).

Points of one colour are more than 2·radius apart, so no row of the operator meets two of them.
Each image is sorted at once by its steps along the first axis, so that fewer need to be kept.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._grid import blocks
from ttcg_jax._grid.stencil import Lattice, along


def _runs(lattice: Lattice, axis: int) -> tuple[int, int]:
    """The colours repeat in runs of this length, and so many runs at the start are one longer."""
    length, span = lattice.lengths[axis], 2 * lattice.radius + 1
    if lattice.periodic[axis]:  # the last run must end at the seam
        return divmod(length, max(length // span, 1))
    return min(span, length), 0


def _counts(lattice: Lattice) -> list[int]:
    return [run + (longer > 0) for run, longer in (_runs(lattice, a) for a in lattice.axes)]


def count(lattice: Lattice) -> int:
    return math.prod(_counts(lattice))


def _colours(lattice: Lattice, axis: int, steps: range) -> np.ndarray:
    """Along one axis, the colour of the neighbour at each step from each point; −1 off the grid."""
    length, (run, longer) = lattice.lengths[axis], _runs(lattice, axis)
    reached = np.add.outer(steps, np.arange(length))
    places, end = reached % length, longer * (run + 1)
    colours = np.where(places < end, places % (run + 1), (places - end) % run)
    return np.where(lattice.periodic[axis] | (places == reached), colours, -1).astype(np.int32)


def probe(lattice: Lattice, channels: int, number: Array) -> Array:
    """Where that probe is 1. A number that is out of range gives none."""
    shape = (channels, *lattice.lengths)
    is_set = lax.broadcasted_iota(np.int32, shape, 0) == number % channels
    colour = number // channels
    for axis in reversed(lattice.axes):
        own = colour % _counts(lattice)[axis] if axis > lattice.axes[0] else colour
        is_own = _colours(lattice, axis, range(1))[0] == own
        is_set &= lax.broadcast_in_dim(is_own, shape, [len(shape) + axis])
        colour //= _counts(lattice)[axis]
    return is_set


def blank(lattice: Lattice, channels: int, dtype: Any) -> Array:
    """[step along the first axis, colour along the others and probed channel, channel, *point]."""
    others = math.prod(_counts(lattice)[1:]) * channels
    return jnp.zeros((lattice.radius + 1, others, channels, *lattice.lengths), dtype)


def with_image(lattice: Lattice, entries: Array, number: Array, image: Array) -> Array:
    """With the entries that the image of that probe holds."""
    colour, place = divmod(number, entries.shape[1])
    colours = _colours(lattice, lattice.axes[0], range(lattice.radius + 1))
    is_held = along((colours[:, None] == colour) & (number >= 0), lattice.axes[0])
    held = jnp.where(is_held, image[None], lax.dynamic_index_in_dim(entries, place, 1, False))
    return lax.dynamic_update_index_in_dim(entries, held, place, 1)


def stencil_from(lattice: Lattice, entries: Array) -> Array:
    """The bare stencil, once `entries` has taken in every image."""
    radius, channels = lattice.radius, entries.shape[2]
    entries = entries.reshape(radius + 1, *_counts(lattice)[1:], channels, *entries.shape[2:])
    for number, axis in enumerate(lattice.axes):
        steps = range(-radius if number else 0, radius + 1)
        shape = [1] * entries.ndim
        shape[number], shape[axis] = len(steps), lattice.lengths[axis]
        if number > 0:  # this axis's colours become its steps
            colours = _colours(lattice, axis, steps).reshape(shape)
            entries = lax.optimization_barrier(entries)
            entries = blocks.total(
                jnp.where(colours == colour, lax.index_in_dim(entries, colour, number), 0)
                for colour in range(entries.shape[number])
            )
        if lattice.periodic[axis] and (length := lattice.lengths[axis]) <= 2 * radius:
            # Several steps lead to one neighbour, and share its entry.
            ways = [1 + (radius - step) // length + (radius + step) // length for step in steps]
            entries /= along(np.array(ways, entries.dtype), number - entries.ndim)[(None,) * number]
    return entries.reshape(-1, *entries.shape[len(lattice.axes) :]).swapaxes(1, 2)
