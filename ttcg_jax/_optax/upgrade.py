"""`upgrade_state`."""

import collections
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
from ttcg_jax._solve.results import restoring
from ttcg_jax._solve.results.result import Result

T = TypeVar("T")
_ARRAYS = np.ndarray | np.generic | jax.Array


def upgrade_state(saved: Any, like: T) -> T:
    """An optax state or a `Result` that any release saved, as today's. It keeps what was learned.

    ```py
    saved = orbax.checkpoint.StandardCheckpointer().restore(path)  # with no target
    state = ttcg_jax.upgrade_state(saved["state"], like=opt.init(params))
    result = ttcg_jax.upgrade_state(saved["result"], like=minimize(fun, x0, max_iter=0))
    ```

    Args:
        saved: What Orbax restores with no target, in dicts and lists; what was unpickled; or the
            list of its leaves. It may be any pytree that holds states or results, such as the
            state of a chain or a `BatchResult`, and of today's format already.
        like: `opt.init(params)`, for the same optimizer; or a result of the same call, which may
            come from `jax.eval_shape`. It gives the classes, dtypes and sharding.

    Returns:
        What was saved, with the structure of `like`. A result keeps its own history and its own
        solver's state.
    """
    if not (isinstance(saved, list) and all(isinstance(a, _ARRAYS) for a in saved)):
        return _like(saved, like, "state")
    failure = None
    for writer in restoring.WRITERS:
        try:
            return _like(_from_leaves(saved, like, writer), like, "state")
        except IndexError:
            continue
        except ValueError as error:
            failure = failure or error
    raise failure or ValueError(
        f"These {len(saved)} leaves are no state of the optimizer or the solve that made like. "
        "Pass those of the state alone, in order, and make like with the same options."
    )


def _is_ours(node: Any) -> TypeGuard[TTCGState | ScaleByTTCGState]:
    return isinstance(node, TTCGState | ScaleByTTCGState)


def _is_stored(leaf: Any) -> bool:
    """A model's other leaves, such as names and functions, are in no checkpoint."""
    return hasattr(leaf, "shape") or isinstance(leaf, int | float | complex)


def _from_leaves(leaves: list[Any], like: Any, writer: restoring.Writer) -> Any:
    """`like`, with these leaves, and each of our states and results as a dict in its own format."""
    left = collections.deque(leaves)

    def take(tree: Any) -> Any:
        return jax.tree.map(taken, tree, is_leaf=lambda n: _is_ours(n) or isinstance(n, Result))

    def taken(node: Any) -> Any:
        if isinstance(node, Result):
            return restoring.taken(left, node, writer, take)
        if not _is_ours(node):
            return left.popleft() if _is_stored(node) else node
        fields = {name: take(getattr(node, name)) for name in node._fields[:-1]}
        # In format 1 any count of lines came just before the direction.
        first_of_heading = left[2 if isinstance(node, TTCGState) else 0]
        counts_lines = np.issubdtype(first_of_heading.dtype, np.integer)
        version = int(np.max(fields["format_version"]))
        names = formats.names_in(version, node.carried, counts_lines=counts_lines)
        return fields | {"carried": {name: take(node.carried[new]) for name, new in names.items()}}

    saved = take(like)
    if left:
        raise IndexError
    return saved


def _like(saved: Any, like: Any, where: str, any_shape: bool = False) -> Any:
    if isinstance(like, Result):
        return restoring.restored(saved, like, _like, where)
    if _is_ours(like):
        fields = {name: _child(saved, name, where) for name in like._fields}
        if (version := int(np.max(fields["format_version"]))) > FORMAT_VERSION:
            raise ValueError("This state was made by a newer ttcg-jax. Upgrade the package.")
        fields["format_version"] = np.full(like.format_version.shape, FORMAT_VERSION)
        carried = formats.upgraded(fields["carried"], version)
        fields["carried"] = like.carried | storage.matched(carried, like.carried)
        saved = fields
    if not _holds_any(like):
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
                    any_shape,
                )
                if _holds_any(child)
                else child
                for path, child in children
            ],
        )
    if isinstance(saved, Mapping) or not (any_shape or np.shape(saved) == np.shape(like)):
        raise ValueError(
            f"The saved {where} does not have the shape {np.shape(like)} that it has in like. Make "
            "like with the options and the parameters that it was saved for."
        )
    if not hasattr(like, "shape"):
        return type(like)(np.asarray(saved).item())
    array = jnp.asarray(saved, jnp.result_type(like))
    sharding = getattr(like, "sharding", None)
    return array.copy() if sharding is None else jax.device_put(array, sharding, may_alias=False)


def _holds_any(tree: Any) -> bool:
    return any(map(_is_stored, jax.tree.leaves(tree)))


def _child(saved: Any, key: Any, where: str) -> Any:
    """Checkpoint libraries turn classes into dicts, and tuples into lists or dicts of strings."""
    try:
        if isinstance(saved, Mapping):
            return saved[key if key in saved else str(key)]
        return saved[key] if isinstance(key, int) else getattr(saved, key)
    except (KeyError, IndexError, AttributeError, TypeError):
        raise ValueError(
            f"The saved {where} has no {key!r}, which like has. Pass the state or the result "
            "alone, and make like with the options that it was saved with."
        ) from None
