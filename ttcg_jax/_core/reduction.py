"""Several sums and maxima in one pass over the vectors."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.vector import Vector, is_spread

Joins = Sequence[Callable[[Array, Array], Array]]

# A joint reduction adds its terms in order, which is accurate only for so many.
_LONGEST_RUN = 2**13
# XLA's CPU code takes one term at a time, but adds so many rows with vector instructions. That
# pays from the first size on, and for as long as the rows' sums stay in the cache.
_ROWS, _LEAST_FOLDED, _MOST_FOLDED = 8, 64, 2**17
# Shorter runs would leave too many sums for the next pass.
_SHORTEST_RUN = 256


def reduce_together(
    to_sum: dict[str, Vector],
    to_maximise: dict[str, Vector] | None = None,
    *,
    is_frequent: bool = False,
) -> dict[str, Array]:
    """By name, the sums of some vectors, and the greatest entries of others that are never < 0.

    One that `is_frequent` runs up to four times as fast on a CPU, and takes longer to compile.
    """
    vectors = to_sum | (to_maximise or {})
    joins = [lax.add if name in to_sum else lax.max for name in vectors]

    def reduce(*blocks: Array) -> Sequence[Array]:
        # A joint reduction would gather a sharded block.
        if any(is_spread(block) or not isinstance(block.size, int) for block in blocks):
            pairs = zip(joins, blocks, strict=True)
            return [jnp.sum(block) if op is lax.add else jnp.max(block) for op, block in pairs]
        if not is_frequent or blocks[0].size < _LEAST_FOLDED:
            return _in_runs(joins, blocks)
        cpu, default = (functools.partial(way, joins) for way in (_folded, _in_runs))
        return lax.platform_dependent(blocks, cpu=cpu, default=default)

    by_block = [
        reduce(*blocks) for blocks in zip(*(v.blocks for v in vectors.values()), strict=True)
    ]
    totals = functools.reduce(functools.partial(_joined, joins), by_block)
    return dict(zip(vectors, totals, strict=True))


def _joined(joins: Joins, left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
    return tuple(op(a, b) for op, a, b in zip(joins, left, right, strict=True))


def _along(joins: Joins, blocks: Sequence[Array], *axes: int) -> tuple[Array, ...]:
    zeros = tuple(np.zeros((), block.dtype) for block in blocks)
    return lax.reduce(tuple(blocks), zeros, functools.partial(_joined, joins), axes)


def _padded(block: Array, multiple: int) -> Array:
    return jnp.pad(block.ravel(), (0, -block.size % multiple))


def _in_runs(joins: Joins, blocks: Sequence[Array]) -> tuple[Array, ...]:
    size = blocks[0].size
    if size <= _LONGEST_RUN:
        return _along(joins, blocks, *range(blocks[0].ndim))
    run = next((n for n in range(_SHORTEST_RUN, _LONGEST_RUN) if size % n == 0), _SHORTEST_RUN)
    return _in_runs(joins, _along(joins, [_padded(b, run).reshape(-1, run) for b in blocks], 1))


def _folded(joins: Joins, blocks: Sequence[Array]) -> tuple[Array, ...]:
    # The bits of a modulus are ordered as it is, with NaN last, and integers compare far sooner.
    dtype = blocks[0].dtype
    terms: Sequence[Array] = [
        block if op is lax.add else jnp.abs(block).view(f"uint{8 * dtype.itemsize}")
        for op, block in zip(joins, blocks, strict=True)
    ]
    if blocks[0].size <= _MOST_FOLDED:
        terms = _along(joins, [_padded(term, _ROWS).reshape(_ROWS, -1) for term in terms], 0)
    return tuple(total.view(dtype) for total in _in_runs(joins, terms))
