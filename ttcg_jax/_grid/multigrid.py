"""A positive definite approximation to a stencil's inverse: one V-cycle above a direct solve.

With one long axis there is only the direct solve, and with radius 0 only a block for each point.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._grid import blocks, transfer
from ttcg_jax._grid.chain import Chain
from ttcg_jax._grid.stencil import Lattice, plus_diagonal, repairs

# The coarsest grid is factored as a dense matrix if it has up to so many unknowns.
_MOST_DENSE = 300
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
    is_exact: Array


def _plan(lattice: Lattice, channels: int) -> tuple[list[transfer.Level], Chain]:
    levels = transfer.levels(lattice, _MOST_DENSE // channels)
    coarsest = levels[-1].lattice
    # A chain of short blocks takes less time than the dense matrix.
    is_dense = len(lattice.lengths) > 1 and channels * math.prod(coarsest.lengths) <= _MOST_DENSE
    return levels, Chain(coarsest, channels, is_dense)


def inverted(lattice: Lattice, stencil: Array, cycle_dtype: Any) -> Inverse:
    """For a stencil without its halo, whose typical diagonal entry is 1. A row of zeros is left out."""
    if lattice.radius == 0:
        return Inverse((), *blocks.positive_factor(stencil[0], _sizes(stencil[0])))
    channels, smoothers = stencil.shape[1], []
    levels, chain = _plan(lattice, channels)
    for number, level in enumerate(levels):
        haloed = level.lattice.with_halo(stencil)
        lifts, norms = repairs(level.lattice, haloed, is_scaled=channels > 1 or not level.transfers)
        stencil = plus_diagonal(level.lattice.at(haloed), lifts)
        if level.transfers:
            smoothers.append(_smoother(level.lattice, haloed, lifts + norms, cycle_dtype))
            stencil = transfer.coarsened(level, levels[number + 1].lattice, stencil)
    rounding = _PIVOT_ROUNDINGS * float(jnp.finfo(stencil.dtype).eps)
    factors = chain.factored(stencil, _LEAST_COARSE_PIVOT if smoothers else rounding)
    is_exact = np.False_ if smoothers else (factors.shift == 0) & (lifts == 0).all()
    return Inverse(tuple(smoothers), factors, jnp.asarray(is_exact))


def _sizes(own: Array) -> Array:
    diagonal = abs(blocks.diagonal(own))
    return jnp.where(diagonal > 0, diagonal, 1)


def _smoother(lattice: Lattice, stencil: Array, norms: Array, dtype: Any) -> Smoother:
    """Block ℓ1-Jacobi (Baker, Falgout, Kolev and Yang 2011): its blocks bound the operator."""
    own = blocks.plus_diagonal(lattice.centre(stencil), norms)
    sizes = _sizes(own)
    if len(own) == 1:
        weights = 1 / sizes[None]
    else:
        own = blocks.plus_diagonal(own, sizes * (_SMOOTHER_ROUNDINGS * float(jnp.finfo(dtype).eps)))
        factor, _ = blocks.positive_factor(own, sizes)
        weights = blocks.times(blocks.transposed(factor), factor)
    return Smoother(stencil.astype(dtype), (_DAMPING * weights).astype(dtype))


def applied(lattice: Lattice, inverse: Inverse, v: Array) -> Array:
    if lattice.radius == 0:
        return blocks.solved(inverse.factors, v)
    levels, chain = _plan(lattice, len(v))

    def cycle(number: int, r: Array) -> Array:
        if number == len(inverse.smoothers):
            return chain.solved(inverse.factors, r.astype(v.dtype)).astype(r.dtype)
        level, (stencil, weights) = levels[number], inverse.smoothers[number]
        lattice = level.lattice
        e = lattice.with_halo(blocks.times(weights, r))
        coarse = cycle(number + 1, transfer.restricted(level, r - lattice.times(stencil, e)))
        e = lattice.with_halo(lattice.at(e) + transfer.prolonged(level, coarse))
        r = r - lattice.times(stencil, e)
        return lattice.at(e) + blocks.times(
            weights, lax.optimization_barrier(r) if r[1:].size else r
        )

    if not inverse.smoothers or (dtype := inverse.smoothers[0].weights.dtype) == v.dtype:
        return cycle(0, v)
    # Scaling keeps v within the range of the narrower type.
    size = abs(v).max()
    size = jnp.where(size > 0, size, 1)
    r = lax.optimization_barrier((v / size).astype(dtype))
    return lax.optimization_barrier(cycle(0, r)).astype(v.dtype) * size
