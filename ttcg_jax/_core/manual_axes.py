"""Solving inside `jax.shard_map`, where a value's type says along which mesh axes it varies.

Each device then has a problem of its own, so all that a loop carries must be typed as varying.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")
Axes = frozenset[Any]


def are_in_use() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of(tree: Any) -> Axes:
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return Axes().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def varying(tree: T, axes: Axes) -> T:
    def cast(leaf: Any) -> Any:
        lacking = axes - axes_of(leaf)
        return lax.pcast(leaf, tuple(lacking), to="varying") if lacking else leaf

    return jax.tree.map(cast, tree) if axes else tree


def alike(tree: T) -> T:
    """The tree, with every leaf varying along each axis along which any leaf varies."""
    return varying(tree, axes_of(tree)) if are_in_use() else tree


def example(shape: tuple[int, ...], dtype: Any, like: Any) -> Any:
    """An example argument for tracing, which varies along the same axes as the tree `like`."""
    blank: Any = jnp.zeros if are_in_use() else jax.ShapeDtypeStruct
    return varying(blank(shape, dtype), axes_of(like))
