"""Parting a start into its unknowns, and its frozen leaves."""

import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ttcg_jax import _checks
from ttcg_jax._solve.arguments import nnx


class FrozenLeaves(NamedTuple):
    """What a model holds besides its unknowns, by position among its leaves and its Nones."""

    leaves: dict[int, Any]
    ties: nnx.Ties = ()

    def onto(self, unknowns: Any) -> Any:
        """The whole model."""
        if not self.leaves:
            return unknowns
        leaves, treedef = jax.tree.flatten(unknowns, is_leaf=_is_none)
        leaves = [self.leaves.get(i, leaf) for i, leaf in enumerate(leaves)]
        return nnx.tied(jax.tree.unflatten(treedef, leaves), self.ties)

    def off(self, tree: Any) -> Any:
        """A tree like the whole model, with None for the frozen leaves."""
        return FrozenLeaves(dict.fromkeys(self.leaves)).onto(tree)


def parted(tree: Any, name: str = "x0", *, by_gradient: bool = False) -> tuple[Any, FrozenLeaves]:
    """The unknowns, each with a definite floating dtype and None for the rest; and the rest.

    Integers are unknowns too, unless they are a model's settings. `by_gradient`: the unknowns are
    what the user's own gradient covers. That is every floating array, and no Python float of a
    model.
    """
    if isinstance(tree, jax.Array | np.ndarray) and _is_number(tree) and tree.size != 0:
        return _definite(tree, name), FrozenLeaves({})
    entries, treedef = jax.tree.flatten_with_path(tree, is_leaf=_is_none)
    frozen = {
        i: leaf for i, (_, leaf) in enumerate(entries) if leaf is not None and not _is_number(leaf)
    }
    if frozen:
        has_only_flags = all(isinstance(leaf, bool) for leaf in frozen.values())
        for i, ((_, leaf), field) in enumerate(zip(entries, _fields(tree), strict=True)):
            if field and _is_number(leaf) and _is_setting(leaf, field, has_only_flags, by_gradient):
                frozen[i] = leaf
    fixed, ties = (set(), ()) if by_gradient else nnx.fixed_and_tied(tree)
    frozen |= {i: entries[i][1] for i in sorted(fixed) if entries[i][1] is not None}
    leaves = [
        None if leaf is None or i in frozen else _definite(leaf, name + jax.tree_util.keystr(path))
        for i, (path, leaf) in enumerate(entries)
    ]
    if all(leaf is None or leaf.size == 0 for leaf in leaves):
        found = f", only {next(iter(frozen.values()))!r} and the like" if frozen else ""
        raise ValueError(
            f"{name} holds no numbers{found}. Pass an array, or a pytree of arrays. A class of "
            "your own becomes a pytree with jax.tree_util.register_dataclass."
        )
    return jax.tree.unflatten(treedef, leaves), FrozenLeaves(frozen, ties)


_ITEMS = jax.tree_util.DictKey | jax.tree_util.SequenceKey


def _is_none(node: Any) -> bool:
    return node is None


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, int | float | complex):
        return not isinstance(leaf, bool)
    # The class jnp.float32 has a dtype too.
    if isinstance(leaf, type) or not hasattr(leaf, "dtype"):
        return False
    return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == np.bool_


class _Field(NamedTuple):
    owner: Any
    name: Any

    @property
    def annotation(self) -> str:
        """The name of the type that the owner's class declares for it, if that is a plain one."""
        declared = (inspect.get_annotations(kind).get(self.name) for kind in type(self.owner).mro())
        kind = next(filter(None, declared), "")
        return getattr(kind, "__name__", kind)


def _fields(node: Any, nearest: _Field | None = None) -> Iterator[_Field | None]:
    """For each leaf and None, the innermost attribute that holds it, if any does."""
    if node is None or jax.tree_util.all_leaves([node]):
        yield nearest
        return
    for (key,), child in jax.tree.leaves_with_path(node, lambda child: child is not node):
        is_item = isinstance(key, _ITEMS)
        yield from _fields(child, nearest if is_item else _Field(node, _checks.plain_key(key)))


def _is_setting(number: Any, field: _Field, has_only_flags: bool, by_gradient: bool) -> bool:
    """Whether a number in an attribute is no guess, in a tree that holds more than numbers."""
    if hasattr(number, "dtype") and jnp.issubdtype(number.dtype, jnp.inexact):
        return False
    if by_gradient or isinstance(number, float | complex):
        return by_gradient
    if field.annotation in ("int", "float"):
        return field.annotation == "int"
    return callable(field.owner) or not (has_only_flags or isinstance(field.owner, tuple))


def _definite(leaf: Any, where: str) -> Any:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    if not jnp.issubdtype(dtype, jnp.inexact):
        dtype = np.dtype(float)
    if dtype.itemsize < 4:
        raise TypeError(
            f"{where} has dtype {dtype}, too coarse for a line search. Convert it with "
            ".astype(jnp.float32); the objective may still cast it down inside."
        )
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if not isinstance(leaf, jax.Array):
        return np.asarray(leaf, dtype)
    is_definite = leaf.dtype == dtype and not jax.typeof(leaf).weak_type
    return leaf if is_definite else lax.convert_element_type(leaf, dtype)
