"""From a grid to the next coarser one and back, one axis at a time.

A field is read as the coefficients of B-splines along each axis, and a coarser grid drops every
other knot. The splines are linear for radius 1, and quadratic for a wider stencil, whose energy
a kink would inflate. Either way Galerkin's operator PᵀAP is a stencil of the same radius.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._grid import blocks
from ttcg_jax._grid.stencil import Lattice, along, stacked

# An axis of up to so many points is not coarsened. It can still hold a linear function.
SHORTEST = 3


class Window(NamedTuple):
    """Weights for a sum of slices along an axis. The first slice starts at the point `start`."""

    start: int
    weights: np.ndarray  # [slice, ..., point]


class Transfer(NamedTuple):
    """One axis's interpolation P."""

    axis: int
    children: Window  # the rows of Pᵀ, on every other fine point
    parents: Window  # the rows of P: [slice, pair of fine points, point of the pair]
    galerkin: np.ndarray  # [slice of `children`, fine offset, coarse offset, coarse point]


class Level(NamedTuple):
    lattice: Lattice
    transfers: tuple[Transfer, ...]  # to the next level


@functools.lru_cache(maxsize=16)
def levels(lattice: Lattice, most_points: int) -> list[Level]:
    """Down to a grid of `most_points`, or to one with a single long axis."""
    degree, found = min(lattice.radius, 2), []
    intervals = [np.ones(n if p else n + degree - 2) for n, p in _axes_of(lattice)]
    while np.prod(lattice.lengths) > most_points and sum(n > SHORTEST for n in lattice.lengths) > 1:
        transfers, lengths = [], list(lattice.lengths)
        for axis in lattice.axes:
            if lengths[axis] > SHORTEST:
                intervals[axis], transfer = _coarsened_axis(lattice, axis, intervals[axis])
                lengths[axis] = transfer.galerkin.shape[-1]
                transfers.append(transfer)
        found.append(Level(lattice, tuple(transfers)))
        lattice = dataclasses.replace(lattice, lengths=tuple(lengths))
    return [*found, Level(lattice, ())]


def _axes_of(lattice: Lattice) -> list[tuple[int, bool]]:
    return list(zip(lattice.lengths, lattice.periodic, strict=True))


def _merged(intervals: np.ndarray) -> np.ndarray:
    """In pairs. Of an odd number the longest possible stays single, which keeps them alike."""
    starts = np.arange(0, len(intervals), 2)
    if len(intervals) % 2:
        starts[np.argmax(intervals[::2]) + 1 :] -= 1
    return np.add.reduceat(intervals, starts)


def _coarsened_axis(lattice: Lattice, axis: int, fine: np.ndarray) -> tuple[np.ndarray, Transfer]:
    """The coarse intervals between knots, and the transfer to them."""
    radius, is_periodic = lattice.radius, lattice.periodic[axis]
    has_outer_knots = radius > 1 and not is_periodic
    coarse = np.r_[fine[0], _merged(fine[1:-1]), fine[-1]] if has_outer_knots else _merged(fine)

    def positions(intervals: np.ndarray) -> np.ndarray:
        """Greville's abscissae. A periodic axis is unrolled, with a copy on either side."""
        knots = np.r_[0, np.cumsum(np.tile(intervals, 3) if is_periodic else intervals)]
        return (knots[:-1] + knots[1:]) / 2 if radius > 1 else knots[: len(knots) - is_periodic]

    # Inserting a knot interpolates linearly between those abscissae, for either degree.
    near, far = positions(fine), positions(coarse)
    n, m = (len(fine), len(coarse)) if is_periodic else (len(near), len(far))
    index = np.interp(near, far, np.arange(len(far)))  # of each fine point, on the coarse axis

    def hat(fine_place: np.ndarray, coarse_place: np.ndarray) -> np.ndarray:
        is_inside = (fine_place >= 0) & (fine_place < len(index))
        return is_inside * np.maximum(
            1 - abs(index.take(fine_place, mode="clip") - coarse_place), 0
        )

    def window(weights: np.ndarray) -> Window:
        first, *_, last = np.flatnonzero(weights.reshape(len(weights), -1).any(1))
        return Window(int(reach[first]), weights[first : last + 1])

    origin, points = n * is_periodic, np.arange(m)
    coarse_points, reach = points + m * is_periodic, np.arange(-5, 6)  # wider than any window
    places = origin + 2 * points + reach[:, None]
    children = window(hat(places, coarse_points))
    pairs = np.arange(-(-n // 2))[:, None]
    parents = hat(origin + 2 * pairs + np.arange(2), m * is_periodic + pairs + reach[:, None, None])
    places = places[children.start - reach[0] :][: len(children.weights), None, None]
    steps = np.arange(-radius, radius + 1)[:, None]
    reached = hat(places + steps[:, None], coarse_points + steps)
    return coarse, Transfer(
        axis, children, window(parents), children.weights[:, None, None] * reached
    )


def _slices(lattice: Lattice, haloed: Array, axis: int, window: Window, stride: int) -> list[Array]:
    count, points = window.weights.shape[:2]
    starts = range(lattice.margin + window.start, lattice.margin + window.start + count)
    haloed, extent = lax.optimization_barrier(haloed), stride * (points - 1) + 1
    return [lax.slice_in_dim(haloed, k, k + extent, stride, haloed.ndim + axis) for k in starts]


def _cropped(level: Level, haloed: Array) -> Array:
    """Without the halo of the axes that are not coarsened."""
    lattice = level.lattice
    for axis in set(lattice.axes) - {transfer.axis for transfer in level.transfers}:
        haloed = lax.slice_in_dim(haloed, lattice.margin, -lattice.margin, axis=haloed.ndim + axis)
    return haloed


def _weighted(terms: Iterable[Array], weights: np.ndarray, *axes: int) -> Array:
    """The sum of the terms, each times its weights. Those lie along the given axes."""

    def product(term: Array, weights: np.ndarray) -> Array:
        shape = [1] * term.ndim
        for axis, length in zip(axes, weights.shape, strict=True):
            shape[axis] = length
        return lax.mul(term, weights.astype(term.dtype).reshape(shape))

    return blocks.total(map(product, terms, weights))


def restricted(level: Level, v: Array) -> Array:
    """Pᵀ·v, for v with its halo."""
    v = _cropped(level, v)
    for axis, children, *_ in level.transfers:
        v = _weighted(_slices(level.lattice, v, axis, children, 2), children.weights, axis)
    return lax.optimization_barrier(v)


def prolonged(level: Level, v: Array) -> Array:
    """P·v, for v with its halo. The last axis is the slowest, so it goes while v is small."""
    v = _cropped(level, v)
    for axis, _, parents, _ in reversed(level.transfers):
        slices = (lax.expand_dims(s, [axis]) for s in _slices(level.lattice, v, axis, parents, 1))
        pairs = _weighted(slices, parents.weights, axis - 1, axis)
        v = lax.collapse(pairs, v.ndim + axis, v.ndim + axis + 2)
        v = lax.slice_in_dim(v, 0, level.lattice.lengths[axis], axis=v.ndim + axis)
    return v


def coarsened(level: Level, coarse: Lattice, stencil: Array) -> Array:
    """PᵀAP, bare. Halving the offsets with no step along the first axis gives U with A = U + Uᵀ."""
    radius, count = coarse.radius, len(coarse.lengths)
    half = _cropped(level, stencil)
    half = half.reshape(radius + 1, *[2 * radius + 1] * (count - 1), *half.shape[1:])
    shares = np.r_[0.5, np.ones(radius)]
    if level.transfers[0].axis != -count:
        half *= along(shares.astype(half.dtype), -half.ndim)
    for axis, children, _, galerkin in level.transfers:
        weights = galerkin[:, radius:] * shares[:, None, None] if axis == -count else galerkin
        rows, steps = _slices(level.lattice, half, axis, children, 2), range(weights.shape[1])
        terms = (lax.index_in_dim(row, step, axis + count) for row in rows for step in steps)
        half = _weighted(terms, weights.reshape(-1, *weights.shape[2:]), axis + count, axis)
    half = coarse.with_halo(half.reshape(-1, *half.shape[count:]))
    first = len(half) - len(coarse.offsets)
    mirrors = [first + 2 * coarse.zero - number for number in range(len(coarse.offsets))]
    # If the first axis was too short to coarsen, it has no backward steps.
    mirrored = [
        coarse.at(half, offset, k) if k >= 0 else jnp.zeros_like(coarse.centre(half))
        for k, offset in zip(mirrors, coarse.offsets, strict=True)
    ]
    return coarse.at(half)[first:] + stacked(mirrored).swapaxes(1, 2)
