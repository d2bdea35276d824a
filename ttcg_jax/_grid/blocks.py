"""Many small matrices at once. Their own two axes come first, so loops run along the long ones."""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ttcg_jax._core import manual_axes

# Up to this size, elementwise arithmetic across the blocks is faster than a library's routines.
_LARGEST_SMALL_BLOCK = 12


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def transposed(blocks: Array) -> Array:
    return blocks.swapaxes(0, 1)


def times(left: Array, right: Array) -> Array:
    """Blocks times blocks, or times vectors. No accelerator rounds it to a lower precision."""
    if right.ndim < left.ndim:
        return times(left, right[:, None])[:, 0]
    if len(right) > _LARGEST_SMALL_BLOCK:
        return jnp.einsum("ik...,kj...->ij...", left, right, precision=lax.Precision.HIGHEST)
    return total(left[:, k, None] * right[None, k] for k in range(len(right)))


def identity(like: Array) -> Array:
    """It broadcasts against the blocks `like`."""
    return jnp.expand_dims(jnp.eye(len(like), dtype=like.dtype), range(2, like.ndim))


def diagonal(blocks: Array) -> Array:
    return blocks.reshape(-1, *blocks.shape[2:])[:: len(blocks) + 1]


def plus_diagonal(blocks: Array, entries: Array) -> Array:
    return blocks + identity(blocks) * entries[None]


def scaled(blocks: Array, scales: Array) -> Array:
    return blocks * scales[:, None] * scales[None]


def modified_inverse_factor(blocks: Array, least_pivot: float) -> tuple[Array, Array]:
    """G with GᵀG = (A + E)⁻¹, and whether E = 0, for blocks A with no diagonal entry above 1.

    E is the diagonal of Gill and Murray's modified Cholesky factorisation, which keeps every pivot
    positive and the factor bounded.
    """
    index = jnp.expand_dims(jnp.arange(len(blocks), dtype=jnp.int32), range(1, blocks.ndim - 1))

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The first k columns hold the inverse factor so far, and the rest a Schur complement.
        work, is_definite = carry
        row = lax.optimization_barrier(work[k])
        later = jnp.where(index > k, row, 0)
        is_kept = row[k] >= least_pivot
        bound = functools.reduce(jnp.maximum, later**2) / 2
        pivot = jnp.maximum(jnp.maximum(abs(row[k]), least_pivot), bound)[None]
        is_definite &= is_kept & (row[k] >= bound)
        row = jnp.where(index == k, 1, row)
        work = jnp.where(index[None] == k, 0, work) - (later / pivot)[:, None] * row[None]
        finished = jnp.where(index <= k, row * lax.rsqrt(pivot), 0)
        return jnp.where(index[:, None] == k, finished[None], work), is_definite

    start = manual_axes.alike((blocks, jnp.ones(blocks.shape[2:], bool)))
    bounds = jnp.int32(0), jnp.int32(len(blocks))
    factor, is_definite = (
        eliminate(bounds[0], start)
        if len(blocks) == 1
        else lax.fori_loop(*bounds, eliminate, start)
    )
    return factor, is_definite.all()


def inverse_factor(blocks: Array, least_pivot: float) -> tuple[Array, Array]:
    """G with GᵀG = A⁻¹, and whether every A is positive definite. If not, G is of no use."""
    if len(blocks) <= _LARGEST_SMALL_BLOCK:
        return modified_inverse_factor(blocks, least_pivot)
    blocks = blocks if blocks.ndim == 2 else jnp.moveaxis(blocks, -1, 0)
    lower = lax.linalg.cholesky(blocks.mT, symmetrize_input=False)
    unit = jnp.broadcast_to(jnp.eye(blocks.shape[-1], dtype=blocks.dtype), lower.shape)
    factor = solve_triangular(lower, unit, lower=True)
    is_definite = (jnp.diagonal(lower, axis1=-2, axis2=-1) ** 2 >= least_pivot).all()
    return factor if blocks.ndim == 2 else jnp.moveaxis(factor, 0, -1), is_definite


def positive_factor(blocks: Array, sizes: Array) -> Array:
    """`modified_inverse_factor` in any units, given a positive size for each diagonal entry."""
    scales = lax.rsqrt(sizes)
    # A singular block's null vector should get a long step, but not one as long as 1 / eps.
    least_pivot = float(jnp.finfo(blocks.dtype).eps) ** 0.75
    factor, _ = modified_inverse_factor(scaled(blocks, scales), least_pivot)
    return factor * scales[None]


def solved(factor: Array, v: Array) -> Array:
    """GᵀG·v."""
    return times(transposed(factor), lax.optimization_barrier(times(factor, v)))
