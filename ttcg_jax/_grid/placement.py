"""Which leaves of x lie on which grid, and the map between those leaves and fields."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._grid.stencil import Lattice

# Up to so many unknowns off the grid get their whole columns, at a product and a vector each.
_LARGEST_BORDER = 16


class Leaf(NamedTuple):
    number: int
    shape: tuple[int, ...]
    dtype: np.dtype
    axes: tuple[int, ...] = ()  # those along the grid

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.axes)

    @property
    def size(self) -> int:
        """The real and imaginary parts of a complex entry are two channels."""
        return math.prod(self.shape) * (2 if self.dtype.kind == "c" else 1)

    @property
    def channels(self) -> int:
        return self.size // math.prod(self.lengths)


class Patch(NamedTuple):
    """Leaves that form one field. With no axes it is the border, whose entries are channels."""

    lattice: Lattice
    leaves: tuple[Leaf, ...]

    @property
    def channels(self) -> int:
        return sum(leaf.channels for leaf in self.leaves)

    def field(self, arrays: list[Array], dtype: Any) -> Array:
        """A leaf that is a point short gets zeros at its end."""

        def piece(leaf: Leaf) -> Array:
            array = jnp.moveaxis(_whole(arrays[leaf.number]), leaf.axes, self.lattice.axes)
            if leaf.dtype.kind == "c":
                array = jnp.stack([array] * 2 if dtype is bool else [array.real, array.imag])
            gaps = np.subtract(self.lattice.lengths, leaf.lengths)
            array = array.astype(dtype).reshape(leaf.channels, *leaf.lengths)
            return jnp.pad(array, [(0, 0), *((0, gap) for gap in gaps)])

        return jnp.concatenate([piece(leaf) for leaf in self.leaves])

    def arrays(self, field: Array) -> dict[int, Array]:
        found, ends = {}, list(itertools.accumulate(leaf.channels for leaf in self.leaves))
        for leaf, piece in zip(self.leaves, jnp.split(field, ends[:-1]), strict=True):
            piece = piece[:, *map(slice, leaf.lengths)]
            if leaf.dtype.kind == "c":
                piece = lax.complex(*jnp.split(piece, 2))
            others = [n for axis, n in enumerate(leaf.shape) if axis not in leaf.axes]
            piece = piece.reshape((*others, *leaf.lengths)).astype(leaf.dtype)
            found[leaf.number] = jnp.moveaxis(piece, self.lattice.axes, leaf.axes)
        return found


@dataclasses.dataclass(frozen=True)
class Placement:
    grids: tuple[Patch, ...]  # the first is the grid that the user meant
    border: Patch | None
    dtype: np.dtype

    @property
    def patches(self) -> tuple[Patch, ...]:
        return (*self.grids, self.border) if self.border else self.grids

    def fields(self, tree: Any, dtype: Any = None) -> list[Array]:
        arrays = [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
        return [patch.field(arrays, dtype or self.dtype) for patch in self.patches]

    def tree(self, fields: list[Array], like: Any) -> Any:
        leaves, treedef = jax.tree.flatten(like)
        for patch, field in zip(self.patches, fields, strict=True):
            for number, array in patch.arrays(field).items():
                sharding = jax.typeof(leaves[number]).sharding
                leaves[number] = jax.reshard(array, sharding) if any(sharding.spec) else array
        return jax.tree.unflatten(treedef, leaves)


def _whole(array: Array) -> Array:
    """On an explicit mesh, every device works on the whole grid."""
    sharding = jax.typeof(array).sharding
    if any(sharding.spec):
        return jax.reshard(array, sharding.update(spec=jax.sharding.PartitionSpec()))
    return array


def placed(
    x: Any, axes: tuple[int, ...] | None, radius: int, periodic: bool | tuple[bool, ...]
) -> Placement:
    """Raises if x has no such grid."""
    types = enumerate(jax.tree.leaves(x))
    leaves = [Leaf(number, aval.shape, aval.dtype) for number, aval in types if aval.size != 0]
    shapes = jax.tree.map(lambda leaf: leaf.shape, x)
    if not all(isinstance(n, int) for leaf in leaves for n in leaf.shape):
        raise ValueError(f"The grid preconditioner needs fixed shapes, but x0 has {shapes}.")
    candidates = _with_axes(leaves, axes)
    if not candidates:
        wanted = f"the distinct axes {axes}" if axes else "an axis"
        raise ValueError(
            f"The grid preconditioner needs a leaf of x0 with {wanted}, but the shapes are "
            f"{shapes}. Give x0 the shape of its grid, and name the grid's axes in grid(axes=...)."
        )
    count = len(candidates[0].axes)
    flags = (periodic,) * count if isinstance(periodic, bool) else periodic
    if len(flags) != count:
        raise ValueError(
            f"periodic has {len(flags)} flags, but the grid has {count} axes: x0's shapes are "
            f"{shapes}. Give one flag for each grid axis, or name those axes in grid(axes=...)."
        )
    grids = [_largest_grid(candidates, flags, radius)]
    rest = sorted(_without(leaves, grids), key=lambda leaf: leaf.size)
    sizes = itertools.accumulate(leaf.size for leaf in rest)
    small = tuple(leaf for leaf, size in zip(rest, sizes, strict=True) if size <= _LARGEST_BORDER)
    border = Patch(Lattice((), (), 0), small)
    while radius == 0 and (others := _without(candidates, [*grids, border])):
        grids.append(_largest_grid(others, flags, radius))
    for leaf in _without(rest, [*grids, border]):  # each entry is a point, and gets a diagonal
        lattice = Lattice(leaf.shape, (False,) * len(leaf.shape), 0)
        grids.append(Patch(lattice, (leaf._replace(axes=tuple(range(len(leaf.shape)))),)))
    dtype = max((jnp.finfo(leaf.dtype).dtype for leaf in leaves), key=lambda d: d.itemsize)
    return Placement(tuple(grids), border if small else None, np.dtype(dtype))


def _with_axes(leaves: list[Leaf], axes: tuple[int, ...] | None) -> list[Leaf]:
    if axes is None:
        count = len(max(leaves, key=lambda leaf: (leaf.shape != (), leaf.size)).shape)
        axes, leaves = tuple(range(count)), [leaf for leaf in leaves if len(leaf.shape) == count]
    found = []
    for leaf in leaves:
        count = len(leaf.shape)
        own = tuple(axis % count for axis in axes if -count <= axis < count)
        if own and len(set(own)) == len(axes):
            found.append(leaf._replace(axes=own))
    return found


def _largest_grid(leaves: list[Leaf], periodic: tuple[bool, ...], radius: int) -> Patch:
    """Leaves on the points and on the intervals of one grid differ in length by one."""

    def beside(one: Leaf) -> tuple[Leaf, ...]:
        return tuple(o for o in leaves if abs(np.subtract(o.lengths, one.lengths)).max() <= 1)

    members = max(map(beside, leaves), key=lambda group: sum(leaf.size for leaf in group))
    lengths = tuple(map(max, zip(*(leaf.lengths for leaf in members), strict=True)))
    return Patch(Lattice(lengths, periodic, radius), members)


def _without(leaves: list[Leaf], patches: list[Patch]) -> list[Leaf]:
    taken = {leaf.number for patch in patches for leaf in patch.leaves}
    return [leaf for leaf in leaves if leaf.number not in taken]
