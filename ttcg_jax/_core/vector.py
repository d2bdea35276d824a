"""Arithmetic on a vector that is stored as a few real arrays of one dtype."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Vector:
    """Blocks keep their shapes, and so their sharding. Operators work entry by entry."""

    blocks: tuple[Array, ...]

    def map(self, function: Callable[..., Array], *others: Any) -> "Vector":
        """Apply `function` to each block, with the matching block of each vector in `others`."""
        count = len(self.blocks)
        columns = [v.blocks if isinstance(v, Vector) else (v,) * count for v in others]
        return Vector(tuple(map(function, self.blocks, *columns)))

    def __add__(self, other: Any) -> "Vector":
        return self.map(operator.add, other)

    def __sub__(self, other: Any) -> "Vector":
        return self.map(operator.sub, other)

    def __mul__(self, other: Any) -> "Vector":
        return self.map(operator.mul, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Vector":
        return self.map(operator.truediv, other)

    def __neg__(self) -> "Vector":
        return self.map(operator.neg)

    def __abs__(self) -> "Vector":
        return self.map(jnp.abs)

    @property
    def dtype(self) -> jnp.dtype:
        return self.blocks[0].dtype

    def zeros(self) -> "Vector":
        return self.map(zeros_like)

    def only(self, mask: "Vector | None") -> "Vector":
        """Zero wherever `mask` is false. None masks nothing."""
        if mask is None:
            return self
        return self.map(lambda block, keep: jnp.where(keep, block, 0), mask)

    def sum(self) -> Array:
        return functools.reduce(operator.add, map(jnp.sum, self.blocks))

    def max(self) -> Array:
        return functools.reduce(jnp.maximum, map(jnp.max, self.blocks))

    def dot(self, other: "Vector") -> Array:
        # Not jnp.vdot: that runs at reduced precision on accelerators and gathers shards.
        return (self * other).sum()


def flat(vector: Vector) -> Array:
    """All the entries in one array. On an explicit mesh it is replicated on every device."""

    def whole(block: Array) -> Array:
        sharding = jax.typeof(block).sharding
        if any(sharding.spec):
            return jax.reshard(block, sharding.update(spec=jax.sharding.PartitionSpec()))
        return block

    return jnp.concatenate([whole(block).ravel() for block in vector.blocks])


def flattened(tree: Any, dtype: Any) -> Array:
    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in jax.tree.leaves(tree)])


def shaped(entries: Array, like: Vector) -> Vector:
    """The inverse of `flat`."""

    def block(piece: Array, like: Array) -> Array:
        piece, sharding = piece.reshape(like.shape), jax.typeof(like).sharding
        return jax.reshard(piece, sharding) if any(sharding.spec) else piece

    ends = list(itertools.accumulate(block.size for block in like.blocks))[:-1]
    return Vector(tuple(jnp.split(entries, ends) if ends else [entries])).map(block, like)


def zeros_like(array: Array) -> Array:
    """`jnp.zeros_like`, keeping an explicit mesh's sharding, which newer JAX drops under jit."""
    sharding = jax.typeof(array).sharding
    if isinstance(array, jax.core.Tracer) and any(sharding.spec):
        return jax.reshard(jnp.zeros_like(array), sharding)
    return jnp.zeros_like(array)


def is_spread(array: Any) -> bool:
    """Whether the array's type shows a mesh of several devices."""
    mesh = jax.typeof(array).sharding.mesh
    # Inside `shard_map`, each device has its own array.
    return any(size > 1 and name not in mesh.manual_axes for name, size in mesh.shape.items())


def at_random(like: Vector, seed: Array) -> Vector:
    """Pseudorandom entries of either sign, and of size 0.5 to 1.5.

    Each is a hash of its index and the seed. `jax.random` would take much longer to compile, and
    would depend on JAX's configuration.
    """

    def block(number: int, like: Array) -> Array:
        bits = zeros_like(like).astype(jnp.uint32) + (
            seed.astype(jnp.uint32) + np.uint32(number << 20)
        )
        places: list[Any] = [
            lax.broadcasted_iota(np.uint32, like.shape, k) for k in range(like.ndim)
        ]
        for place in (*places, np.uint32(1), np.uint32(2)):
            bits = bits * np.uint32(0x9E3779B1) + place
            bits ^= bits >> np.uint32(15)
        uniform = bits.astype(jnp.int32).astype(like.dtype) * 2.0**-31
        return uniform + jnp.where(uniform < 0, -0.5, jnp.full_like(uniform, 0.5))

    return Vector(tuple(block(*pair) for pair in enumerate(like.blocks)))


def times(left: Array, right: Array, **options: Any) -> Array:
    """A matrix product at full precision, which a GPU or a TPU does not use by default."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST, **options)
