"""JAX's settings while a solve is traced and run. Each is scoped, to a block and to its thread."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from ttcg_jax import _checks

Function = TypeVar("Function", bound=Callable[..., Any])


def chosen_precision() -> str | None:
    """The precision of matrix products, if one is set."""
    return jax.default_matmul_precision.value  # type: ignore[attr-defined]


@contextlib.contextmanager
def precise_products(precision: str | None = None) -> Iterator[None]:
    """Use the highest precision for matrix products, unless another was chosen.

    By default a GPU or a TPU rounds the factors of a float32 product to 10 or 7 bits. That is noise
    of 1e-3 or more, where a line search expects 1e-7.
    """
    with jax.default_matmul_precision(_or_highest(precision)):
        yield


@contextlib.contextmanager
def for_a_solve(precision: str | None = None) -> Iterator[None]:
    """Precise products, and no `disable_jit`: the user's functions are traced in any case."""
    with jax.default_matmul_precision(_or_highest(precision)), jax.disable_jit(False):
        yield


def _or_highest(precision: str | None) -> str:
    return precision or chosen_precision() or "highest"


def entry_point(function: Function) -> Function:
    """Decorate a public function to run under `for_a_solve`, on its arguments' device and mesh.

    The device must be the default one, since the solver chooses its memory and its segments while
    tracing, where no array shows a device.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        inputs = [a for a in _leaves((arguments, named)) if isinstance(a, jax.Array)]
        inputs = [a for a in inputs if _checks.is_traced(a) or a.committed]
        with for_a_solve():
            if not inputs:  # the usual case, in which the rest would add a tenth to the time
                return function(*arguments, **named)
            with _on_the_device_of(inputs), _on_the_mesh_of(inputs):
                return function(*arguments, **named)

    return call  # type: ignore[return-value]


def _leaves(tree: Any) -> list[Any]:
    """The leaves that can be found. A callable argument may hold what cannot be flattened."""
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
    """Whether it is sharded over an explicit mesh, which its type shows."""
    return isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec)


def allowing_nans() -> contextlib.AbstractContextManager[Any]:
    """Turn off `debug_nans` and `debug_infs`: the solver uses both values to mean "unknown"."""
    return _without_debugging() if is_debugging() else contextlib.nullcontext()


def is_debugging() -> bool:
    return jax.debug_nans.value or jax.debug_infs.value  # type: ignore[attr-defined]


@contextlib.contextmanager
def _without_debugging() -> Iterator[None]:
    with jax.debug_nans(False), jax.debug_infs(False):
        yield
