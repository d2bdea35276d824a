"""`bounds`, `x_scale` and `manifold`, which give each leaf of x0 an entry."""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ttcg_jax import _checks
from ttcg_jax._core.geometry.box import are_crossed
from ttcg_jax._core.geometry.manifolds import Manifold

LeafBounds = tuple[list[Any], list[Any]]


def check_bounds(bounds: Any, x0: Any) -> LeafBounds | None:
    """(lower, upper), each with one entry for each leaf of x0 that broadcasts to that leaf."""
    if bounds is None:
        return None
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    # Two (min, max) tuples could be SciPy's form, which would otherwise be misread silently.
    if not is_pair or (hasattr(x0, "shape") and any(isinstance(b, tuple) for b in bounds)):
        raise ValueError(
            "bounds must be (lower, upper), each None, a scalar, an array or a pytree like x0. "
            "For SciPy's list of (min, max) pairs, pass tuple(numpy.transpose(pairs))."
        )
    lower = _entries("The lower bound", bounds[0], x0, -np.inf, "x0")
    upper = _entries("The upper bound", bounds[1], x0, np.inf, "x0")
    for (where, leaf), low, high in zip(_named_leaves(x0), lower, upper, strict=True):
        if jnp.iscomplexobj(leaf) and _binds(low, high):
            raise TypeError(
                f"Complex numbers have no order, so {where} must be real to take bounds. Give "
                "bounds by key, for the real leaves alone."
            )
        _check_fit("A bound", low, leaf, where)
        _check_fit("A bound", high, leaf, where)
        is_known = all(map(_is_on_this_host, (low, high)))
        if is_known and np.any(are_crossed(*jax.device_get((low, high)))):
            raise ValueError(
                f"The bounds of {where} are crossed or NaN. Make lower ≤ upper everywhere, with "
                "-inf or inf for a side that has no bound."
            )
    return lower, upper


def check_scale(x_scale: Any, x0: Any) -> list[Any] | None:
    """An entry for each leaf of x0, which broadcasts to that leaf."""
    if x_scale is None:
        return None
    entries = _entries("x_scale", x_scale, x0, np.nan, "x0")
    for (where, leaf), entry in zip(_named_leaves(x0), entries, strict=True):
        _check_fit("An x_scale", entry, leaf, where)
        if _is_on_this_host(entry):
            values = jax.device_get(entry)
            if not np.all((values > 0) & (values < np.inf)):
                raise ValueError(
                    f"The x_scale of {where} must be positive and finite everywhere. Give the "
                    "size of a sensible move for every variable; to hold one still, give it equal "
                    "bounds."
                )
    return entries


def check_manifold(manifold: Any, x0: Any, bounds: LeafBounds | None = None) -> Any:
    """A tuple with a manifold or None for each leaf of x0; or None if no leaf has one."""
    if manifold is None:
        return None
    entries = _entries("manifold", manifold, x0, None, "x0")
    for i, ((where, leaf), entry) in enumerate(zip(_named_leaves(x0), entries, strict=True)):
        if entry and (need := entry._misfit(leaf.shape)):
            raise ValueError(
                f"{entry!r} needs {need}, but {where} has shape {leaf.shape}. Reshape or transpose "
                "it, or give manifolds by key, for the leaves that are curved."
            )
        if entry and bounds and _binds(bounds[0][i], bounds[1][i]):
            raise ValueError(
                f"{where} has both a manifold and bounds. Give each by key, for different leaves."
            )
    sizes = (leaf.size for leaf in jax.tree.leaves(x0))
    entries = [entry if size != 0 else None for entry, size in zip(entries, sizes, strict=True)]
    return tuple(entries) if any(entries) else None


def _binds(*sides: Any) -> bool:
    return not all(
        _is_on_this_host(side) and np.isinf(jax.device_get(side)).all() for side in sides
    )


def _entries(name: str, given: Any, node: Any, missing: float | None, where: str) -> list[Any]:
    """The entry of `given` for each leaf of `node`. A mapping may leave keys out."""
    count = len(jax.tree.leaves(node))
    if count == 0:
        return []
    is_leaf = hasattr(node, "shape") and jax.tree_util.all_leaves([node])
    if given is None:
        return [None if missing is None else np.asarray(missing)] * count
    if missing is None and (
        is_leaf or isinstance(given, Manifold) or jax.tree_util.all_leaves([given])
    ):
        return [_as_manifold(given, where)] * count
    if jax.tree_util.all_leaves([given]) or (is_leaf and isinstance(given, list | tuple)):
        return [_as_real(name, given)] * count
    if is_leaf:
        raise ValueError(
            f"{name} must be a scalar or an array, as {where} is, but it is a "
            f"{type(given).__name__}."
        )
    own, theirs = _children(node), _children(given)
    if isinstance(given, Mapping) and (unknown := [key for key in theirs if key not in own]):
        raise ValueError(
            f"{name} must be a scalar or a pytree like x0, but it names {unknown[0]!r}, which "
            f"{where} lacks. Choose from {', '.join(map(repr, own))}."
        )
    if not isinstance(given, Mapping) and own.keys() != theirs.keys():
        raise ValueError(
            f"{name} must be a scalar or a pytree like x0, {jax.tree.structure(node)}, "
            f"but it is {jax.tree.structure(given)}."
        )
    return [
        entry
        for key, child in own.items()
        for entry in _entries(name, theirs.get(key), child, missing, f"{where}[{key!r}]")
    ]


def _children(node: Any) -> dict[Any, Any]:
    """A node's children, by their keys, indices or attribute names."""
    children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    return {_checks.plain_key(path[0]): child for path, child in children}


def _as_manifold(entry: Any, where: str) -> Manifold:
    if not isinstance(entry, Manifold):
        raise TypeError(
            f"The manifold of {where} must be one of ttcg_jax.manifolds, such as Sphere() with its "
            f"parentheses, but it is {entry!r}."
        )
    return entry


def _as_real(name: str, entry: Any) -> Any:
    """A real array: a JAX array unchanged, or anything else converted by NumPy."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not jnp.iscomplexobj(
            array := entry if isinstance(entry, jax.Array) else np.asarray(entry)
        ):
            return array if isinstance(array, jax.Array) else array.astype(float, copy=False)
    raise TypeError(
        f"{name} must hold real numbers, but it holds {entry!r}. Give numbers, or leave it out."
    )


def _named_leaves(x0: Any) -> list[tuple[str, Any]]:
    return [
        ("x0" + jax.tree_util.keystr(path), leaf) for path, leaf in jax.tree.leaves_with_path(x0)
    ]


def _check_fit(what: str, entry: Any, leaf: Any, where: str) -> None:
    if not _checks.broadcasts(entry, leaf.shape):
        raise ValueError(
            f"{what} of shape {np.shape(entry)} does not fit {where}, of shape {leaf.shape}. Give "
            "a scalar, or an array of that shape."
        )


def _is_on_this_host(entry: Any) -> bool:
    return not _checks.is_traced(entry) and getattr(entry, "is_fully_addressable", True)
