"""The solver's state as users save it: named arrays, and pytrees like the parameters.

The solver joins small leaves, by a rule that depends on their sharding. What is stored does not.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

from ttcg_jax._core.layout import Layout
from ttcg_jax._core.vector import Vector
from ttcg_jax._optax.formats import FORMAT_VERSION, UNIT_STEPS
from ttcg_jax._solve.results import stored

T = TypeVar("T")

# In every format, these entries show the kind of optimizer.
_OF_THE_METHOD = (
    *("metric_weights", "metric_origin_image", "metric_memory_inverse", "metric_factor"),
    *("kept_0", "previous_x"),
)


def store(layout: Layout, entries: dict[str, Any]) -> dict[str, Any]:
    # The solver's arithmetic has the widest leaf's precision, and none of it may be lost.
    wide = dataclasses.replace(
        layout, dtypes=tuple(np.promote_types(dtype, layout.dtype) for dtype in layout.dtypes)
    )
    shapes = layout.treedef.unflatten(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))
    rank = jax.eval_shape(layout.pack, shapes).blocks[0].ndim

    def as_tree(vector: Vector) -> Any:
        return (jax.vmap(wide.unpack) if vector.blocks[0].ndim > rank else wide.unpack)(vector)

    return {k: as_tree(part) if stored.is_vector(part) else part for k, part in entries.items()}


def restore(layout: Layout, carried: dict[str, Any], like: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `store`."""

    def as_vector(tree: Any) -> Vector:
        is_stack = jax.tree.leaves(tree)[0].ndim > len(layout.shapes[0])
        return (jax.vmap(layout.pack) if is_stack else layout.pack)(tree)

    found = matched(carried, like).items()
    return like | {k: as_vector(part) if stored.is_vector(like[k]) else part for k, part in found}


def matched(carried: dict[str, Any], like: dict[str, Any]) -> dict[str, Any]:
    """The entries that `like` has, if both belong to one optimizer."""
    if differing := [name for name in _OF_THE_METHOD if (name in carried) != (name in like)]:
        raise ValueError(
            "This state was made for another method, preconditioner or memory size: it differs in "
            f"{differing}. Make a new one with this optimizer's init(params)."
        )
    # Release 0.1.0 took no unit steps.
    stored.check_whole(carried, like.keys() - {UNIT_STEPS}, "optax state")
    return {name: part for name, part in carried.items() if name in like}


def is_readable(version: jax.Array) -> jax.Array:
    """What a state of a later format learned is dropped."""
    return version <= FORMAT_VERSION


def with_own_buffers(state: T) -> T:
    """A state that can be donated: none of its arrays is another's, or the user's."""
    return jax.tree.map(jax.numpy.copy, state)
