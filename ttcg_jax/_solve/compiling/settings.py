"""JAX's settings while a solve is traced and run. Each is scoped, to a block and to its thread."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from ttcg_jax import _checks

Function = TypeVar("Function", bound=Callable[..., Any])


def chosen_precision() -> str | None:
    """That of products of matrices, if one is set."""
    return jax.default_matmul_precision.value  # type: ignore[attr-defined]


@contextlib.contextmanager
def precise_products(precision: str | None = None) -> Iterator[None]:
    """By default a GPU or a TPU rounds the factors of a float32 product, to 10 or 7 bits.

    That is noise of 1e-3 or more, where a line search expects 1e-7.
    """
    with jax.default_matmul_precision(_or_highest(precision)):
        yield


@contextlib.contextmanager
def for_a_solve(precision: str | None = None) -> Iterator[None]:
    """The user's functions are traced in any case, so `disable_jit` could show them no values."""
    with jax.default_matmul_precision(_or_highest(precision)), jax.disable_jit(False):
        yield


def _or_highest(precision: str | None) -> str:
    return precision or chosen_precision() or "highest"


def entry_point(function: Function) -> Function:
    """Run `for_a_solve`, where the arguments are.

    The solver's choices of memory and pace are made in a trace, where no array shows a device.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        inputs = [a for a in _leaves((arguments, named)) if isinstance(a, jax.Array)]
        inputs = [a for a in inputs if _checks.is_traced(a) or a.committed]
        with for_a_solve():
            if not inputs:  # as in most calls, to which the rest would add a tenth
                return function(*arguments, **named)
            with _on_the_device_of(inputs), _on_the_mesh_of(inputs):
                return function(*arguments, **named)

    return call  # type: ignore[return-value]


def _leaves(tree: Any) -> list[Any]:
    """Those within reach. A function is only called, so it may hold what cannot be flattened."""
    with contextlib.suppress(Exception):
        return jax.tree.leaves(tree)
    try:  # JAX must sort a dict's keys, and some have no order
        is_dict = isinstance(tree, dict)
        parts = tree.values() if is_dict else jax.tree.leaves(tree, lambda part: part is not tree)
    except Exception:
        return []
    return [leaf for part in parts for leaf in _leaves(part)]


def _on_the_device_of(inputs: Any) -> contextlib.AbstractContextManager[Any]:
    device = _checks.device_of(inputs)
    is_alike = device.device_kind == _checks.device_of().device_kind
    return contextlib.nullcontext() if is_alike else jax.default_device(device)


def _on_the_mesh_of(inputs: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """JAX differentiates through split data only if a mesh is set, or the unknowns are on one."""
    split = next(filter(is_split, inputs), None)
    if split is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.typeof(split).sharding.mesh)


def is_split(leaf: Any) -> bool:
    """Over an explicit mesh, where a type shows it."""
    return isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec)


def allowing_nans() -> contextlib.AbstractContextManager[Any]:
    """The solver's own NaNs and infinities mark what is unknown, and are no errors."""
    return _without_debugging() if is_debugging() else contextlib.nullcontext()


def is_debugging() -> bool:
    return jax.debug_nans.value or jax.debug_infs.value  # type: ignore[attr-defined]


@contextlib.contextmanager
def _without_debugging() -> Iterator[None]:
    with jax.debug_nans(False), jax.debug_infs(False):
        yield
