"""The map between a user's pytree and the solver's real vector."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.vector import Vector, is_spread

# Leaves of up to this many entries are joined into one block. Every block costs its own kernels,
# while joining costs a copy, which matters only for a large leaf.
_LARGEST_LEAF_TO_JOIN = 2**16
# With more large leaves than this, those are joined too, to limit the time to compile.
_MOST_SEPARATE_LEAVES = 8


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Which leaves form which block. A complex block has a leading (real, imaginary) axis."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    groups: tuple[tuple[int, ...], ...]
    is_spread: bool = False  # over several devices, as far as the leaves' types show

    @classmethod
    def of(cls, tree: Any, *, join: bool = True) -> "Layout":
        """The layout of a checked tree. Without `join`, each non-empty leaf is a block."""
        leaves, treedef = jax.tree.flatten(tree)
        filled = [i for i, leaf in enumerate(leaves) if leaf.size != 0]
        joined = _leaves_to_join({i: leaves[i] for i in filled}) if join else set()
        groups: list[tuple[int, ...]] = [(i,) for i in filled if i not in joined]
        for is_complex in (False, True):
            if group := [i for i in sorted(joined) if jnp.iscomplexobj(leaves[i]) == is_complex]:
                groups.append(tuple(group))
        shapes = tuple(leaf.shape for leaf in leaves)
        dtypes = tuple(leaf.dtype for leaf in leaves)
        is_split = any(is_spread(leaf) for leaf in leaves)
        return cls(treedef, shapes, dtypes, tuple(groups), is_split)

    @property
    def _precisions(self) -> list[Any]:
        return [jnp.finfo(self.dtypes[i]) for group in self.groups for i in group]

    @property
    def dtype(self) -> np.dtype:
        """The real dtype of the solver's arithmetic: that of the widest leaf."""
        return np.dtype(max(self._precisions, key=lambda info: info.bits).dtype)

    @property
    def eps(self) -> float:
        """The machine epsilon of the least precise leaf."""
        return max(float(info.eps) for info in self._precisions)

    @property
    def size(self) -> int:
        """The number of real unknowns."""
        return sum(
            math.prod(shape) * (2 if dtype.kind == "c" else 1)
            for shape, dtype in zip(self.shapes, self.dtypes, strict=True)
        )

    def _is_complex(self, group: tuple[int, ...]) -> bool:
        return self.dtypes[group[0]].kind == "c"

    def pack(self, tree: Any, *, conjugate: bool = False) -> Vector:
        """The tree as a vector. `conjugate` turns what `jax.grad` gives into a real gradient."""
        leaves, dtype = self.treedef.flatten_up_to(tree), self.dtype

        def real_block(group: tuple[int, ...], part: Any) -> Array:
            pieces = [part(jnp.asarray(leaves[i])).astype(dtype) for i in group]
            return pieces[0] if len(group) == 1 else jnp.concatenate([p.ravel() for p in pieces])

        def block(group: tuple[int, ...]) -> Array:
            real = real_block(group, jnp.real)
            if not self._is_complex(group):
                return real
            imaginary = real_block(group, jnp.imag)
            return jnp.stack([real, -imaginary if conjugate else imaginary])

        return Vector(tuple(map(block, self.groups)))

    def unpack(self, vector: Vector, *, conjugate: bool = False) -> Any:
        """The inverse of `pack`."""
        leaves = {}
        for group, block in zip(self.groups, vector.blocks, strict=True):
            if self._is_complex(group):
                block = lax.complex(block[0], -block[1] if conjugate else block[1])
            ends = list(itertools.accumulate(math.prod(self.shapes[i]) for i in group))
            pieces = [block] if len(group) == 1 else jnp.split(block, ends[:-1])
            for i, piece in zip(group, pieces, strict=True):
                leaves[i] = piece.reshape(self.shapes[i]).astype(self.dtypes[i])
        return self.treedef.unflatten(
            leaves[i] if i in leaves else jnp.zeros(shape, self.dtypes[i])
            for i, shape in enumerate(self.shapes)
        )

    def broadcast(self, entries: list[Array]) -> Vector:
        """A vector from one real entry for each leaf. A scalar for a whole block stays one."""

        def block(group: tuple[int, ...]) -> Array:
            if len(group) == 1 and entries[group[0]].ndim == 0:
                return entries[group[0]].astype(self.dtype)
            pieces = [
                jnp.broadcast_to(entries[i], self.shapes[i]).astype(self.dtype) for i in group
            ]
            real = pieces[0] if len(group) == 1 else jnp.concatenate([p.ravel() for p in pieces])
            return jnp.stack([real, real]) if self._is_complex(group) else real

        return Vector(tuple(map(block, self.groups)))

    def blur(self, x: Vector) -> Vector:
        """The typical error of rounding each variable to a float, for estimating its cost in f."""
        return abs(x) * (self.eps / 8**0.5)

    def moduli(self, vector: Vector) -> Vector:
        """|v|; both parts of a complex entry get its modulus."""
        moduli = (
            jnp.hypot(block, block[::-1]) if self._is_complex(group) else jnp.abs(block)
            for group, block in zip(self.groups, vector.blocks, strict=True)
        )
        return Vector(tuple(moduli))


def _leaves_to_join(leaves: dict[int, Any]) -> set[int]:
    # Joining would gather a sharded leaf.
    local = {i for i, leaf in leaves.items() if isinstance(leaf.size, int) and not is_spread(leaf)}
    large = {i for i in local if leaves[i].size > _LARGEST_LEAF_TO_JOIN}
    return local if len(large) > _MOST_SEPARATE_LEAVES else local - large
