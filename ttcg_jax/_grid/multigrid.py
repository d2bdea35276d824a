"""A positive definite approximation to a stencil's inverse: one V-cycle above a direct solve.

With one long axis there is only the direct solve, and with radius 0 only a block for each point.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._grid import blocks, transfer
from ttcg_jax._grid.chain import Chain
from ttcg_jax._grid.stencil import Lattice

# The coarsest grid is factored as a dense matrix, of about a vector's size. Its order may always
# reach the first of these, and never exceeds the second.
_LEAST_DENSE, _MOST_DENSE = 100, 300
# The weight of an ℓ1-Jacobi step. Below 2 the cycle is positive definite, whatever the stencil.
_DAMPING = 1.6
# The diagonal of a smoother's blocks is raised by so many roundings, so that they stay definite.
_SMOOTHER_ROUNDINGS = 100
# A pivot of the direct solve must exceed so many roundings of its diagonal entry.
_PIVOT_ROUNDINGS = 4
# Below a V-cycle it must exceed this. A null vector would magnify the cycle's rounding errors.
_LEAST_COARSE_PIVOT = 1e-4


class Smoother(NamedTuple):
    stencil: Array  # with its halo
    weights: Array  # a block for each point


class Inverse(NamedTuple):
    smoothers: tuple[Smoother, ...]
    factors: Any  # of the coarsest grid


def _plan(lattice: Lattice, channels: int) -> tuple[list[transfer.Level], Chain]:
    most = min(max(math.isqrt(channels * math.prod(lattice.lengths)), _LEAST_DENSE), _MOST_DENSE)
    levels = transfer.levels(lattice, most // channels)
    coarsest = levels[-1].lattice
    # On one axis a chain of short blocks takes less time than the dense matrix.
    is_dense = len(lattice.lengths) > 1 and channels * math.prod(coarsest.lengths) <= _MOST_DENSE
    return levels, Chain(coarsest, channels, is_dense)


def has_cycle(lattice: Lattice, channels: int) -> bool:
    return lattice.radius > 0 and len(_plan(lattice, channels)[0]) > 1


def inverted(lattice: Lattice, bare: Array, cycle_dtype: Any) -> Inverse:
    """For a bare stencil whose typical diagonal entry is 1. A row of zeros is left out."""
    if lattice.radius == 0:
        return Inverse((), blocks.positive_factor(bare[0], _sizes(bare[0])))
    levels, chain = _plan(lattice, bare.shape[1])
    if len(levels) == 1:
        lifts = _lifts(lattice, lattice.with_halo(bare))
        least_pivot = _PIVOT_ROUNDINGS * float(jnp.finfo(bare.dtype).eps)
        return Inverse((), chain.factored(lattice.plus_diagonal(bare, lifts), least_pivot))
    stencils, bounds = [], []
    for level, coarse in itertools.pairwise(levels):
        stencil = level.lattice.with_halo(level.lattice.flipped(bare))
        stencils.append(stencil[lattice.zero :].astype(cycle_dtype))
        bounds.append(_bounding_blocks(level.lattice, stencil))
        bare = transfer.coarsened(level, coarse.lattice, stencil)
    smoothers = map(Smoother, stencils, _smoothing_weights(bounds, cycle_dtype))
    factors = chain.factored(chain.lattice.flipped(bare), _LEAST_COARSE_PIVOT)
    return Inverse(tuple(smoothers), factors)


def negligible(dtype: Any) -> float:
    """A diagonal entry this far below the typical one counts as 0, lest its inverse overflow."""
    return float(jnp.finfo(dtype).eps) ** 4


def _sizes(own: Array, dtype: Any = None) -> Array:
    diagonal = abs(blocks.diagonal(own))
    return jnp.where(diagonal > negligible(dtype or own.dtype), diagonal, 1)


def _lifts(lattice: Lattice, stencil: Array) -> Array:
    """What makes a row diagonally dominant, if no positive definite operator could have it.

    The direct solve would otherwise shift the whole diagonal for the sake of a few rows.
    """
    centre = lattice.centre(stencil)
    own, sizes = blocks.diagonal(centre), _sizes(centre)
    norms = lattice.norms(stencil, sizes) + blocks.times(abs(centre), lax.rsqrt(sizes)) * jnp.sqrt(
        sizes
    )
    most_entries = 2 * len(stencil) * len(own)
    is_impossible = (own < 0) | (norms > most_entries * own)
    return lax.optimization_barrier(jnp.where(is_impossible, norms - own, 0))


def _bounding_blocks(lattice: Lattice, stencil: Array) -> Array:
    """Those of block ℓ1-Jacobi (Baker, Falgout, Kolev and Yang 2011), which exceed the operator."""
    own = lattice.centre(stencil)
    if len(own) == 1:
        return own + lattice.norms(stencil, None)[None]
    return blocks.plus_diagonal(own, lax.optimization_barrier(lattice.norms(stencil, _sizes(own))))


def _smoothing_weights(bounds: list[Array], dtype: Any) -> list[Array]:
    """The damped inverses of every level's blocks. One factorisation serves them all."""
    if (channels := len(bounds[0])) == 1:
        return [(_DAMPING / _sizes(bound, dtype)[None]).astype(dtype) for bound in bounds]
    joined = jnp.concatenate([bound.reshape(channels, channels, -1) for bound in bounds], -1)
    sizes = _sizes(joined, dtype) * (1 + _SMOOTHER_ROUNDINGS * float(jnp.finfo(dtype).eps))
    joined = jnp.where(blocks.identity(joined) == 1, sizes[None], joined)
    factor = blocks.positive_factor(joined, sizes)
    weights = (_DAMPING * blocks.times(blocks.transposed(factor), factor)).astype(dtype)
    ends = np.cumsum([bound[0, 0].size for bound in bounds])[:-1]
    parts = zip(jnp.split(lax.optimization_barrier(weights), ends, -1), bounds, strict=True)
    return [part.reshape(bound.shape) for part, bound in parts]


def applied(lattice: Lattice, inverse: Inverse, v: Array) -> Array:
    if lattice.radius == 0:
        return blocks.solved(inverse.factors, v)
    levels, chain = _plan(lattice, len(v))

    def cycle(number: int, r: Array) -> Array:
        if number == len(inverse.smoothers):
            return chain.solved(inverse.factors, r.astype(inverse.factors.scales.dtype)).astype(
                r.dtype
            )
        level, (stencil, weights) = levels[number], inverse.smoothers[number]
        lattice, coarse = level.lattice, levels[number + 1].lattice
        e = lattice.with_halo(blocks.times(weights, r))
        left = transfer.restricted(level, lattice.with_halo(r - lattice.times(stencil, e)))
        correction = transfer.prolonged(level, coarse.with_halo(cycle(number + 1, left)))
        e = lattice.with_halo(lattice.at(e) + correction)
        left = r - lattice.times(stencil, e)
        left = lax.optimization_barrier(left) if len(r) > 1 else left  # each channel reads it all
        return lattice.at(e) + blocks.times(weights, left)

    return cycle(0, v)
