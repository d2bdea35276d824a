"""Splitting a start into its unknowns and its frozen leaves."""

import enum
import inspect
import re
from collections.abc import Callable, Iterator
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


def parted(
    tree: Any,
    name: str = "x0",
    *,
    by_gradient: bool = False,
    is_solved: bool = False,
    batch_axes: int = 0,
    can_trace: Callable[[Any, FrozenLeaves], bool] = lambda *_: True,
) -> tuple[Any, FrozenLeaves]:
    """Split a start into a tree of the unknowns, with None elsewhere, and the frozen leaves.

    Each unknown gets a floating dtype that is not weak. Integers are unknowns too, except in the
    attributes of a model, meaning a tree with a leaf that is not a number. `_role` decides those.

    Args:
        tree: The start.
        name: What the user calls it.
        by_gradient: The unknowns are what the user's own gradient covers. That is every floating
            array, and no Python float of a model.
        is_solved: It is a result's x, in which every unknown is already floating.
        batch_axes: How many axes of each array count the members of a batch.
        can_trace: Whether the objective works with these unknowns and frozen leaves.
    """
    if isinstance(tree, jax.Array | np.ndarray) and _is_number(tree) and tree.size != 0:
        return _definite(tree, name), FrozenLeaves({})
    entries, treedef = jax.tree.flatten_with_path(tree, is_leaf=_is_none)
    held = {i for i, (_, leaf) in enumerate(entries) if not (leaf is None or _is_number(leaf))}
    has_only_flags = all(isinstance(entries[i][1], bool) for i in held)
    fields = list(_fields(tree)) if held else []
    fixed, ties = (set(), ()) if by_gradient else nnx.fixed_and_tied(tree)
    held |= {i for i in fixed if entries[i][1] is not None}

    roles = {
        i: _Role.SETTING
        if by_gradient or is_solved
        else _role(leaf, field, has_only_flags, batch_axes)
        for i, ((_, leaf), field) in enumerate(zip(entries, fields, strict=False))
        if field and i not in held and _may_be_held(leaf, by_gradient)
    }
    held |= {i for i, role in roles.items() if role is _Role.SETTING}

    def holding(places: set[int]) -> tuple[Any, FrozenLeaves]:
        return _split(entries, treedef, {i: entries[i][1] for i in sorted(places)}, ties, name)

    # If there is no other unknown, every integer that is not a setting is fitted.
    others = (leaf for i, (_, leaf) in enumerate(entries) if i not in held and i not in roles)
    if held >= roles.keys() or all(leaf is None or np.size(leaf) == 0 for leaf in others):
        return holding(held)
    guesses = {i for i, role in roles.items() if role is _Role.GUESS}
    held |= roles.keys() - guesses
    if guesses and not can_trace(*holding(held)):
        return holding(held | guesses)
    for i, role in roles.items():
        if i in guesses or (role is _Role.LIKELY_DATA and can_trace(*holding(held - {i}))):
            _checks.warn(_WARNINGS[role].format(name + jax.tree_util.keystr(entries[i][0])))
    return holding(held)


def _split(
    entries: list[Any], treedef: Any, frozen: dict[int, Any], ties: nnx.Ties, name: str
) -> tuple[Any, FrozenLeaves]:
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


# The steps of a pytree path that index a container, as opposed to naming an attribute.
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
        """The type that the owner's class declares for it, as text."""
        declared = (inspect.get_annotations(kind).get(self.name) for kind in type(self.owner).mro())
        return str(next(filter(None, declared), ""))

    @property
    def is_declared_int(self) -> bool:
        """As `tuple[int, int]` and `int | None` are too, but not `int | float` or `ArrayLike`."""
        return set(re.findall(r"\b(int|float)\b", self.annotation)) == {"int"}

    @property
    def is_declared_float(self) -> bool:
        return self.annotation in ("float", str(float))


def _fields(node: Any, nearest: _Field | None = None) -> Iterator[_Field | None]:
    """For each leaf and None, the innermost attribute that holds it, if any does."""
    if node is None or jax.tree_util.all_leaves([node]):
        yield nearest
        return
    for (key,), child in jax.tree.leaves_with_path(node, lambda child: child is not node):
        is_item = isinstance(key, _ITEMS)
        yield from _fields(child, nearest if is_item else _Field(node, _checks.plain_key(key)))


class _Role(enum.Enum):
    """What becomes of an integer in an attribute of a model."""

    SETTING = enum.auto()  # always fixed
    DATA = enum.auto()  # fixed, if there is another unknown
    LIKELY_DATA = enum.auto()  # likewise, with a warning if it could have been fitted
    GUESS = enum.auto()  # fitted, if the objective takes a float in its place


_WARNINGS = {
    _Role.GUESS: (
        "{} is an integer, and is fitted as an unknown. To fit it without this warning, give it as "
        "a float. To hold it, declare its field int, make it static, or pass it in args."
    ),
    _Role.LIKELY_DATA: (
        "{} is an array of integers, and is held as data. To fit it, give it as floats. To hold it "
        "without this warning, declare its field in a typing.NamedTuple, or pass it in args."
    ),
}


def _may_be_held(number: Any, by_gradient: bool) -> bool:
    """Whether a number in an attribute of a model may have to stay fixed."""
    if hasattr(number, "dtype"):
        return not jnp.issubdtype(number.dtype, jnp.inexact)
    return number is not None and (by_gradient or isinstance(number, int))


def _role(integer: Any, field: _Field, has_only_flags: bool, batch_axes: int) -> _Role:
    if field.is_declared_int:
        return _Role.SETTING
    if field.is_declared_float:
        return _Role.GUESS
    if callable(field.owner) or not (has_only_flags or isinstance(field.owner, tuple)):
        return _Role.SETTING
    if np.ndim(integer) <= batch_axes and getattr(integer, "dtype", None) != np.bool_:
        return _Role.GUESS
    # A plain named tuple is how guesses are often written.
    is_plain = isinstance(field.owner, tuple) and not field.annotation
    return _Role.LIKELY_DATA if is_plain else _Role.DATA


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
