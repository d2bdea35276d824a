"""`upgrade_state`."""

import collections
import contextlib
from collections.abc import Mapping
from typing import Any, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ttcg_jax._checks import plain_key
from ttcg_jax._optax import formats, storage
from ttcg_jax._optax.direction import ScaleByTTCGState
from ttcg_jax._optax.formats import FORMAT_VERSION
from ttcg_jax._optax.state import TTCGState

T = TypeVar("T")


def upgrade_state(saved: Any, like: T) -> T:
    """An optax state of an earlier format, as today's. It keeps all that was learned.

    ```py
    saved = orbax.checkpoint.StandardCheckpointer().restore(path)  # with no target
    state = ttcg_jax.upgrade_state(saved["state"], like=opt.init(params))
    ```

    Args:
        saved: The state as Orbax restores it with no target, in dicts and lists; unpickled; or as
            the list of its leaves. It may be that of a whole chain, and of today's format already.
        like: `opt.init(params)`, for the same optimizer. It gives the classes, dtypes and sharding.

    Returns:
        The saved state, with the structure of `like`.
    """
    is_flat = isinstance(saved, list) and all(
        isinstance(a, np.ndarray | np.generic | jax.Array) for a in saved
    )
    return _like(_from_leaves(saved, like) if is_flat else saved, like, "state")


def _is_ours(node: Any) -> TypeGuard[TTCGState | ScaleByTTCGState]:
    return isinstance(node, TTCGState | ScaleByTTCGState)


def _from_leaves(leaves: list[Any], like: Any) -> Any:
    """`like`, with these leaves, and each of our states as a dict in the format that they show."""
    left = collections.deque(leaves)

    def taken(node: Any) -> Any:
        if not _is_ours(node):
            return left.popleft()
        fields = {name: jax.tree.map(taken, getattr(node, name)) for name in node._fields[:-1]}
        # In format 1 any count of lines came just before the direction.
        first_of_heading = left[2 if isinstance(node, TTCGState) else 0]
        counts_lines = np.issubdtype(first_of_heading.dtype, np.integer)
        version = int(np.max(fields["format_version"]))
        names = formats.names_in(version, node.carried, counts_lines=counts_lines)
        carried = {name: jax.tree.map(taken, node.carried[new]) for name, new in names.items()}
        return fields | {"carried": carried}

    with contextlib.suppress(IndexError):
        saved = jax.tree.map(taken, like, is_leaf=_is_ours)
        if not left:
            return saved
    raise ValueError(
        f"These {len(leaves)} leaves are no state of the optimizer that made like. Pass those of "
        "the state alone, in order, and make like with the optimizer that it was saved from."
    )


def _like(saved: Any, like: Any, where: str) -> Any:
    if _is_ours(like):
        fields = {name: _child(saved, name, where) for name in like._fields}
        if (version := int(np.max(fields["format_version"]))) > FORMAT_VERSION:
            raise ValueError("This state was made by a newer ttcg-jax. Upgrade the package.")
        fields["format_version"] = np.full(like.format_version.shape, FORMAT_VERSION)
        carried = formats.upgraded(fields["carried"], version)
        fields["carried"] = like.carried | storage.matched(carried, like.carried)
        saved = fields
    if not jax.tree.leaves(like):
        return like
    children, treedef = jax.tree.flatten_with_path(like, is_leaf=lambda node: node is not like)
    if children[0][0]:
        return jax.tree.unflatten(
            treedef,
            [
                _like(
                    _child(saved, plain_key(path[0]), where),
                    child,
                    where + jax.tree_util.keystr(path),
                )
                if jax.tree.leaves(child)
                else child
                for path, child in children
            ],
        )
    if isinstance(saved, Mapping) or np.shape(saved) != np.shape(like):
        raise ValueError(
            f"The saved {where} does not have the shape {np.shape(like)} that it has in like. Make "
            "like with the optimizer and the parameters that the state was saved for."
        )
    array = jnp.asarray(saved, jnp.result_type(like))
    sharding = getattr(like, "sharding", None)
    return array.copy() if sharding is None else jax.device_put(array, sharding, may_alias=False)


def _child(saved: Any, key: Any, where: str) -> Any:
    """Checkpoint libraries turn classes into dicts, and tuples into lists or dicts of strings."""
    try:
        if isinstance(saved, Mapping):
            return saved[key if key in saved else str(key)]
        return saved[key] if isinstance(key, int) else getattr(saved, key)
    except (KeyError, IndexError, AttributeError, TypeError):
        raise ValueError(
            f"The saved {where} has no {key!r}, which like has. Pass the optimizer's state alone, "
            "and make like with the optimizer that it was saved from."
        ) from None
