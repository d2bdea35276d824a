"""Checks of a user's numbers and pytrees, which may be traced."""

import contextlib
import functools
import inspect
import math
import os
import pathlib
import warnings
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in this package or in JAX the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("ttcg_jax", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def plain_key(entry: Any) -> Any:
    """The key, name or index of one step of a path into a pytree."""
    return next(getattr(entry, name) for name in ("key", "name", "idx") if hasattr(entry, name))


def check_number(
    name: str, value: Any, holds: Callable[[float], bool] = math.isfinite, wanted: str = "finite"
) -> None:
    """Raise unless `value` is one real number that is `wanted`. A tracer passes on its shape."""
    if not isinstance(value, int | float):
        dtype = getattr(value, "dtype", np.dtype(object))
        # To NumPy, bfloat16 is of no numeric kind.
        if not (jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)):
            raise TypeError(f"{name} must be a real number, but it is {value!r}.")
        if value.ndim:
            raise ValueError(
                f"{name} must be one number, but it has shape {value.shape}. To try several "
                "values, use ttcg_jax.sweep or jax.vmap."
            )
    if not is_traced(value) and not holds(float(value)):
        raise ValueError(f"{name} must be {wanted}, but it is {value}.")


def check_positive(name: str, value: Any) -> None:
    check_number(name, value, lambda v: v > 0, "positive")


def check_not_negative(name: str, value: Any) -> None:
    check_number(name, value, lambda v: v >= 0, "zero or positive")


def check_fraction(name: str, value: Any) -> None:
    check_number(name, value, lambda v: 0 < v < 1, "between 0 and 1")


def check_like(what: str, tree: Any, like: Any) -> None:
    """Raise unless `tree` has the structure and shapes of `like`."""
    try:
        chex.assert_trees_all_equal_structs(tree, like)
        chex.assert_trees_all_equal_shapes(*jax.tree.map(jnp.asarray, (tree, like)))
    except AssertionError:
        raise ValueError(
            f"{what} must have the structure and shapes of x0, {jax.tree.map(jnp.shape, like)}, "
            f"but it has {jax.tree.map(jnp.shape, tree)}."
        ) from None


def broadcasts(entry: Any, shape: tuple[int, ...]) -> bool:
    pairs = zip(np.shape(entry)[::-1], shape[::-1], strict=False)
    return np.ndim(entry) <= len(shape) and all(own in (1, wanted) for own, wanted in pairs)


def device_of(inputs: Any = ()) -> Any:
    """Where a computation on `inputs` runs, as far as that shows: a tracer has no device."""
    for leaf in jax.tree.leaves(inputs):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return next(iter(leaf.sharding.addressable_devices))
    default = jax.default_device.value  # type: ignore[attr-defined]
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `jax_platforms` leaves it out
        return device_of()


def device_memory() -> float:
    """The bytes of the default device; for a CPU, of the machine or its container."""
    return (device_of().memory_stats() or {}).get("bytes_limit") or _host_memory()


@functools.cache
def _host_memory() -> float:
    limits = []
    with contextlib.suppress(AttributeError, ValueError):  # Windows does not say
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(pathlib.Path(path).read_text()))
    return min(limits, default=2**38)


def check_fits(what: str, needed: Any, cure: str, purpose: str = "") -> None:
    """Refuse at once what would take the device's whole memory. A symbolic size passes."""
    if isinstance(needed, int | float) and needed > (available := device_memory()):
        raise ValueError(
            f"{what} would take {needed / 1e9:.3g} GB{purpose}, and the device has "
            f"{available / 1e9:.3g} GB. {cure}"
        )
