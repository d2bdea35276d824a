"""Several sums and maxima in one pass over the vectors."""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.vector import Vector, is_spread

Joins = Sequence[Callable[[Array, Array], Array]]
Terms = Vector | Array

# A joint reduction adds its terms one after another, which loses accuracy beyond this many. A
# longer array is summed in runs, and then the sums of the runs are.
_LONGEST_RUN = 2**13
# XLA's CPU code adds one term at a time, but adds whole rows with vector instructions. So an array
# is first folded: cut into this many rows, which are added together.
_ROWS = 8
# Folding gains nothing for fewer entries than this.
_LEAST_FOLDED = 64
# Beyond this many entries the sum of the rows no longer fits in the cache.
_MOST_FOLDED = 2**17
# The least length of a run. Shorter runs would leave too many sums for the next pass.
_SHORTEST_RUN = 256


def reduce_together(
    to_sum: Mapping[str, Terms],
    to_maximise: Mapping[str, Terms] | None = None,
    *,
    is_frequent: bool = False,
) -> dict[str, Array]:
    """The sum of each vector in `to_sum`, and the largest entry of each in `to_maximise`, by name.

    The latter must have no negative entry. With `is_frequent` the reduction runs up to four times
    as fast on a CPU, but takes longer to compile.
    """
    vectors = {**to_sum, **(to_maximise or {})}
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
        reduce(*blocks) for blocks in zip(*map(jax.tree.leaves, vectors.values()), strict=True)
    ]
    totals = functools.reduce(functools.partial(_joined, joins), by_block)
    return dict(zip(vectors, totals, strict=True))


def total(terms: Terms) -> Array:
    """The sum, in code that seldom runs. A CPU compiles a lone reduction as up to four kernels."""
    return reduce_together({"sum": terms, "twin": terms})["sum"]


def largest(sizes: Terms) -> Array:
    """Likewise the largest entry, where none is negative."""
    return reduce_together({}, {"max": sizes, "twin": sizes})["max"]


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
    # Non-negative floats are ordered as their bits are, with NaN last, and integers compare faster.
    dtype = blocks[0].dtype
    terms: Sequence[Array] = [
        block if op is lax.add else jnp.abs(block).view(f"uint{8 * dtype.itemsize}")
        for op, block in zip(joins, blocks, strict=True)
    ]
    if blocks[0].size <= _MOST_FOLDED:
        terms = _along(joins, [_padded(term, _ROWS).reshape(_ROWS, -1) for term in terms], 0)
    return tuple(total.view(dtype) for total in _in_runs(joins, terms))
