"""The state that `optax.tree_map_params` asks `init` for, to find the parts that are like params.

It passes a placeholder, which has no size. But the default memory depends on the size, and the
state's entries on the memory. So a transformation notes which kinds of state it has made.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

# A size for which the default keeps pairs, and one for which it keeps none.
_WITH_PAIRS, _WITHOUT_PAIRS = 1, 2000


class StandIn(NamedTuple):
    """Parameters that can be found again in a state."""

    entries: Any


class SizesSeen(set[int]):
    """The note. optimistix hashes a transformation's closure, and a note changes no program."""

    def __hash__(self) -> int:  # type: ignore[override]
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SizesSeen)


def is_placeholder(params: Any) -> bool:
    """Optax does not export its class."""
    return type(params).__name__ == "_ParamsPlaceholder"


def size_like(state: Any) -> int:
    """A size whose state has the same entries. That of no parameters has none."""
    ours = [node for node in jax.tree.leaves(state, _is_ours) if _is_ours(node)]
    has_pairs = any("metric_memory_steps" in node.carried for node in ours)
    return 0 if not ours else _WITH_PAIRS if has_pairs else _WITHOUT_PAIRS


def outline(init: Callable[[Any], Any], sizes: set[int], placeholder: Any) -> Any:
    """A state with the placeholder for each part that is like the parameters.

    If its entries cannot be told, they are together one part that is not like the parameters.
    """
    states = [
        jax.eval_shape(init, StandIn(np.zeros(size, np.float32)))
        for size in sorted(sizes or {_WITH_PAIRS, _WITHOUT_PAIRS})
    ]
    state = states[-1]
    if len(set(map(jax.tree.structure, states))) > 1:
        state = jax.tree.map(
            lambda node: node._replace(carried=0) if _is_ours(node) else node,
            state,
            is_leaf=_is_ours,
        )
    return jax.tree.map(
        lambda node: placeholder if _stands_in(node) else node, state, is_leaf=_stands_in
    )


def _is_ours(node: Any) -> bool:
    return hasattr(node, "carried")


def _stands_in(node: Any) -> bool:
    return isinstance(node, StandIn)
