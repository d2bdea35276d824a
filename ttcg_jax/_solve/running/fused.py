"""A small solve as one program, which either begins or goes on.

Each program that is called, and each array that it takes or returns, costs more than some trips of
a small solve. So the carry goes between segments as one vector of each dtype, and zeros begin.
"""

import collections
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import select
from ttcg_jax._solve.compiling.programs import Static


def fused(
    start: Callable[..., Any], shapes: list[Any], name: str
) -> tuple[Callable[..., Any], list[Array]]:
    """A segment that takes the data itself, and its first carry.

    `start(data)` gives the first carry, of these `shapes`, and the ordinary segment.
    """
    shapes = [jax.ShapeDtypeStruct((), bool), *shapes]  # whether it has begun
    groups: dict[Any, list[int]] = collections.defaultdict(list)
    for place, leaf in enumerate(shapes):
        groups[np.dtype(np.int32) if leaf.dtype == bool else leaf.dtype].append(place)
    sizes = [[math.prod(shapes[place].shape) for place in group] for group in groups.values()]

    def joined(carry: list[Array]) -> list[Array]:
        return [
            jnp.concatenate([carry[place].ravel().astype(dtype) for place in group])
            for dtype, group in groups.items()
        ]

    def parted(vectors: list[Array]) -> list[Array]:
        found: dict[int, Array] = {}
        for vector, group, lengths in zip(vectors, groups.values(), sizes, strict=True):
            pieces = jnp.split(vector, list(itertools.accumulate(lengths))[:-1])
            found |= zip(group, pieces, strict=True)
        return [found[i].reshape(leaf.shape).astype(leaf.dtype) for i, leaf in enumerate(shapes)]

    def segment(vectors: list[Array], data: list[Any], most: Array) -> Any:
        (has_begun, *before), (first, go_on) = parted(vectors), start(data)
        carry, unfinished, others, layout = go_on(select(has_begun, before, first), most)
        (structure, places), outputs = layout.value, carry + others
        layout = Static((structure, range(len(groups), len(groups) + len(places))))
        leaves = [outputs[place] for place in places]
        return joined([jnp.asarray(True), *carry]), unfinished, leaves, layout

    segment.__name__ = name
    # An unused argument may be the one that names the device.
    program = jax.jit(segment, keep_unused=True)

    blank = jax.device_put(
        [np.zeros(sum(n), dtype) for dtype, n in zip(groups, sizes, strict=True)]
    )

    def call(vectors: list[Array], data: list[Any], most: Any) -> Any:
        # Like the blank, a later carry must be bound to no device, or it would compile again.
        return program(vectors if vectors is blank else jax.device_get(vectors), data, most)

    return call, blank
