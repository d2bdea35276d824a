"""Which variables of a Flax NNX model are trained, and which are shared. Its pytree does not say.

Flax is never imported here. A program that has not imported it holds no such model.
"""

import operator
import sys
from collections.abc import Iterator
from typing import Any

import jax

from ttcg_jax import _checks

# Each pairs a variable with an earlier one that is the same object, by their places in `_nodes`.
Ties = tuple[tuple[int, int], ...]


def _is(node: Any, kind: str) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, getattr(nnx, kind))


def _nodes(tree: Any, *whole: str) -> tuple[list[Any], Any]:
    """The leaves and Nones, with each variable whole."""
    kinds = ("Variable", *whole)
    return jax.tree.flatten(tree, lambda node: node is None or any(_is(node, k) for k in kinds))


def _roles(tree: Any) -> Iterator[tuple[Any, bool]]:
    """Each node, and whether it trains. In a state, the user has chosen what does."""
    for part in _nodes(tree, "Module")[0]:
        nodes, _ = _nodes(part)
        has_params = any(_is(node, "Param") for node in nodes)
        for node in nodes:
            yield node, _is(node, "Param") or not (has_params or _is(node, "BatchStat"))


def fixed_and_tied(tree: Any) -> tuple[set[int], Ties]:
    """The places, among the leaves and Nones, of untrained or repeated variables; and the ties."""
    if "flax.nnx" not in sys.modules:
        return set(), ()
    is_fixed: list[bool] = []
    firsts: dict[int, int] = {}
    ties = []
    for place, (node, trains) in enumerate(list(_roles(tree))):
        first = firsts.setdefault(id(node), place) if _is(node, "Variable") else place
        if first != place:
            ties.append((place, first))
        count = len(jax.tree.leaves(node, lambda leaf: leaf is None))
        is_fixed += [first != place or not trains] * count
    return {place for place, flag in enumerate(is_fixed) if flag}, tuple(ties)


def tied(model: Any, ties: Ties) -> Any:
    """The model, with each tied variable one object again."""
    if not ties:
        return model
    (nodes, treedef), firsts = _nodes(model), dict(ties)
    return jax.tree.unflatten(treedef, [nodes[firsts.get(i, i)] for i in range(len(nodes))])


def as_gradient_of(model: Any, gradient: Any, ties: Ties) -> Any:
    """A user's gradient, in the model's structure.

    `nnx.grad` gives a state instead of a module. `jax.grad` gives a separate term for each use of a
    shared variable, and those are summed.
    """
    if _is(gradient, "State") and _is(model, "Module"):
        slopes = {_names(path): leaf for path, leaf in jax.tree.leaves_with_path(gradient)}
        return jax.tree.map_with_path(lambda path, _: slopes.get(_names(path)), model)
    if not ties:
        return gradient
    nodes, treedef = _nodes(gradient)
    for place, first in ties:
        if _is(nodes[place], "Param"):
            nodes[first] = jax.tree.map(operator.add, nodes[first], nodes[place])
    return jax.tree.unflatten(treedef, nodes)


def _names(path: tuple[Any, ...]) -> tuple[str, ...]:
    return tuple(str(_checks.plain_key(step)) for step in path)
