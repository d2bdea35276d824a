"""`jax.jit` for arguments that mix arrays with names, and with traced functions."""

import contextlib
import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ttcg_jax._solve.compiling.fingerprint import FOREIGN_RULE
from ttcg_jax._solve.compiling.tracing import Traced, is_staging

Function = TypeVar("Function", bound=Callable[..., Any])

# The number of compiled programs that are cached. The limit bounds a long process's memory.
MOST_PROGRAMS = 128
_NUMPY = np.ndarray | np.generic
_DATA = float | int | complex | jax.Array | jax.Ref
# Common types of static leaves, which are recognised first for speed. A bool is also an int.
_STRUCTURE = {bool, str, types.FunctionType}
# It marks the place of a traced leaf in a `Skeleton`.
_HOLE = object()
_GUARDS: Any = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_device,
    jax.transfer_guard_device_to_host,
)


@jax.tree_util.register_static
class Static:
    """A hashable value, such as an integer that sets a shape, that must not be traced."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.value == other.value

    def __hash__(self) -> int:
        return hash(self.value)


def is_data(leaf: Any) -> bool:
    """Whether a leaf is traced. Flags, names and the library's own functions are structure."""
    if isinstance(leaf, _NUMPY):
        return leaf.dtype.kind not in "OSUM"
    # Asking whether anything else is an array is slow.
    return type(leaf) not in _STRUCTURE and isinstance(leaf, _DATA)


class Skeleton(NamedTuple):
    """The static part of some arguments: their structure, with a hole for each traced leaf."""

    treedef: Any
    leaves: tuple[Any, ...]

    @classmethod
    def of(
        cls, arguments: Any, is_data: Callable[[Any], bool] = is_data
    ) -> tuple["Skeleton", list[Any]]:
        leaves, treedef = jax.tree.flatten(arguments)
        data = []
        for i, leaf in enumerate(leaves):
            if is_data(leaf):
                data.append(leaf)
                leaves[i] = _HOLE
        return cls(treedef, tuple(leaves)), data

    def filled(self, data: list[Any]) -> Any:
        given = iter(data)
        return self.treedef.unflatten(next(given) if v is _HOLE else v for v in self.leaves)


def partition(tree: Any, is_chosen: Callable[[Any], bool]) -> tuple[list[Any], Callable[..., Any]]:
    """Some of the leaves, and a function that gives the tree with others in their places."""
    skeleton, chosen = Skeleton.of(tree, is_chosen)
    return chosen, skeleton.filled


def compile_once(function: Function) -> Function:
    """Compile `function` once for each structure of its positional arguments."""

    @functools.wraps(function)
    def compiled(*arguments: Any) -> Any:
        if is_staging():
            return function(*arguments)
        skeleton, data = Skeleton.of(arguments)
        with allowing_transfers():
            return kept(jit_of, function, skeleton)(data)

    return compiled  # type: ignore[return-value]


def run_traced(traced: Traced, *, is_final: bool) -> Any:
    """`traced()`, compiled. The cache ignores custom rules, so use it for those only if `is_final`.

    `is_final` says that the result will not be differentiated.
    """
    if FOREIGN_RULE in traced.features and not is_final:
        with allowing_transfers():
            return jax.jit(lambda traced: traced())(traced)
    return _apply(traced)


@compile_once
def _apply(function: Callable[[], Any]) -> Any:
    return function()


@functools.lru_cache(MOST_PROGRAMS)
def kept(build: Callable[..., Any], *key: Any) -> Any:
    """The one cache of programs."""
    return build(*key)


def jit_of(function: Callable[..., Any], skeleton: Skeleton) -> Callable[..., Any]:
    def program(data: list[Any]) -> Any:
        return function(*skeleton.filled(data))

    program.__name__ = function.__name__.strip("_")
    return jax.jit(program)


def allowing_transfers() -> contextlib.AbstractContextManager[Any]:
    """Tolerances, flags and the like are on the host, so a transfer guard must let them through."""
    is_guarded = any(guard.value not in (None, "allow") for guard in _GUARDS)
    return jax.transfer_guard("allow") if is_guarded else contextlib.nullcontext()
