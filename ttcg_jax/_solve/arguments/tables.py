"""pandas columns and tables among the args. They are recognised without importing pandas."""

from typing import Any

import jax
import numpy as np


def as_array(leaf: Any) -> Any:
    """The numbers of a column or table, which JAX does not take; anything else as it is."""
    is_of_pandas = hasattr(leaf, "to_numpy") and not isinstance(leaf, type)
    return np.asarray(leaf.to_numpy()) if is_of_pandas else leaf


def forms_of(args: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    """The ways to read the args as arrays. A table is tried as one matrix, then as its columns."""
    if all(as_array(leaf) is leaf for leaf in jax.tree.leaves(args)):
        return [args]
    return [jax.tree.map(convert, args) for convert in (as_array, _as_columns)]


class _Columns(dict[Any, Any]):
    """A table's columns, by key or by attribute."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


jax.tree_util.register_pytree_node(
    _Columns,
    lambda table: (list(table.values()), tuple(table)),
    lambda names, columns: _Columns(zip(names, columns, strict=True)),
)


def _as_columns(leaf: Any) -> Any:
    is_table = hasattr(leaf, "columns") and hasattr(leaf, "to_numpy")
    return _Columns({n: as_array(leaf[n]) for n in leaf.columns}) if is_table else as_array(leaf)
