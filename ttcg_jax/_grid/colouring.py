"""Probes whose images hold every entry of a stencil (Curtis, Powell and Reid 1974).

Points of one colour are more than 2·radius apart, so no row of the operator meets two of them.
"""

import math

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


def _colours(lattice: Lattice, axis: int, steps: np.ndarray) -> np.ndarray:
    """Along one axis, the colour of the neighbour at each step from each point; −1 off the grid."""
    length, (run, longer) = lattice.lengths[axis], _runs(lattice, axis)
    reached = np.arange(length) + steps[:, None]
    places, end = reached % length, longer * (run + 1)
    colours = np.where(places < end, places % (run + 1), (places - end) % run)
    return np.where(lattice.periodic[axis] | (places == reached), colours, -1).astype(np.int16)


def probe(lattice: Lattice, channels: int, number: Array) -> Array:
    """Where that probe is 1. A number that is out of range gives none."""
    shape = (channels, *lattice.lengths)
    numbers = lax.broadcasted_iota(np.int32, shape, 0)
    for axis in lattice.axes:
        stride = channels * math.prod(_counts(lattice)[axis:][1:])
        colours = _colours(lattice, axis, np.zeros(1, int))[0].astype(np.int32)
        numbers += lax.broadcast_in_dim(stride * colours, shape, [len(shape) + axis])
    return numbers == number


def stencil_from(lattice: Lattice, images: Array) -> Array:
    """The stencil without its halo, from the images of the probes."""
    channels, radius, count = images.shape[1], lattice.radius, len(lattice.lengths)
    # An entry that is not finite says nothing, as at the edge of a square root's domain.
    entries = jnp.where(jnp.isfinite(images), images, 0)
    entries = entries.reshape(*_counts(lattice), channels, *images.shape[1:])
    for number, axis in enumerate(lattice.axes):  # each axis's colours become its offsets
        steps = np.arange(-radius if number else 0, radius + 1)
        shape = [1] * entries.ndim
        shape[number], shape[axis] = len(steps), lattice.lengths[axis]
        colours = _colours(lattice, axis, steps).reshape(shape)
        entries = blocks.total(
            jnp.where(colours == colour, lax.index_in_dim(entries, colour, number), 0)
            for colour in range(entries.shape[number])
        )
        if lattice.periodic[axis] and (length := lattice.lengths[axis]) <= 2 * radius:
            # Several offsets lead to one neighbour, and share its entry.
            ways = 1 + (radius - steps) // length + (radius + steps) // length
            entries /= along(ways.astype(entries.dtype), number - entries.ndim)[(None,) * number]
        if number < count - 2:
            entries = lax.optimization_barrier(entries)
    stencil = entries.reshape(-1, *entries.shape[count:])[-len(lattice.offsets) :].swapaxes(1, 2)
    if channels == 1:
        return stencil
    # Both triangles of a point's own block were probed, and need not agree.
    stencil = lax.optimization_barrier(stencil)
    is_centre = along(np.arange(len(stencil)) == 0, -stencil.ndim)
    return jnp.where(is_centre, (stencil[:1] + stencil[:1].swapaxes(1, 2)) / 2, stencil)
