"""Passing 64-bit numbers to a host callback as 32-bit words, so that they keep their precision.

JAX narrows a callback's arguments by the mode of the thread that runs it, which on several devices
is the global mode and not that of the caller's `jax.enable_x64` block.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Words:
    bits: Any  # with a last axis of the 32-bit words of each number
    dtype: np.dtype = dataclasses.field(metadata={"static": True})


def as_words(tree: Any) -> Any:
    def split(leaf: Array) -> Any:
        if leaf.dtype not in (np.float64, np.complex128):
            return leaf
        parts = (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,)
        words = [lax.bitcast_convert_type(part, np.uint32) for part in parts]
        return _Words(jnp.concatenate(words, -1), leaf.dtype)

    return jax.tree.map(split, tree)


def as_numpy(tree: Any) -> Any:
    """On the host: what `as_words` was given, in new arrays and scalars."""

    def joined(leaf: Any) -> Any:
        if isinstance(leaf, _Words):
            return np.array(leaf.bits, order="C").view(leaf.dtype)[..., 0][()]
        return np.array(leaf)[()]

    return jax.tree.map(joined, tree, is_leaf=lambda node: isinstance(node, _Words))
