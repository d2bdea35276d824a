"""`jax.jit` for arguments that mix arrays with names and with a user's functions.

A function may read anything, so it is traced at every call. Programs are kept by the structure of
what was traced, and hold neither the functions nor their data.
"""

import contextlib
import dataclasses
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ttcg_jax._solve.formula import part
from ttcg_jax._solve.relay import Relay
from ttcg_jax._solve.tracing import Traced, is_staging, trace, tracers_in

Function = TypeVar("Function", bound=Callable[..., Any])

MOST_PROGRAMS = 128
_NUMPY = np.ndarray | np.generic
_NUMBERS = float | int | complex | jax.Array
_DATA = object()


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
    """Whether a leaf is traced. Flags, names, functions and other objects are structure."""
    if isinstance(leaf, _NUMPY):
        return leaf.dtype.kind not in "OSUM"
    return isinstance(leaf, _NUMBERS) and not isinstance(leaf, bool)


class Skeleton(NamedTuple):
    """Arguments less their data."""

    treedef: Any
    leaves: tuple[Any, ...]
    formulas: tuple[Any, ...] = ()  # their structures, so that each counts as a program

    def filled(self, data: list[Any]) -> Any:
        given = iter(data)
        return self.treedef.unflatten(next(given) if v is _DATA else v for v in self.leaves)


class Call(NamedTuple):
    """Arguments in the form that a kept program takes."""

    skeleton: Skeleton
    data: list[Any]
    relays: list[Relay]
    omits_rules: bool

    def finished(self, outputs: Any) -> Any:
        """`outputs`, once the program has no more need of the host."""
        return jax.block_until_ready(outputs) if self.relays else outputs


def compile_once(function: Function) -> Function:
    """Compile `function` once for each structure of its positional arguments."""

    @functools.wraps(function)
    def compiled(*arguments: Any) -> Any:
        call = as_call(function, arguments)
        if call is None or (call.omits_rules and tracers_in(call.data)):
            return compile_for_now(function)(*arguments)
        return run_kept(function, call)

    return compiled  # type: ignore[return-value]


def compile_for_now(function: Function) -> Function:
    """Likewise, while the functions among the arguments stay as they are. It keeps them alive."""
    programs: dict[Any, Callable[..., Any]] = {}

    def compiled(*arguments: Any) -> Any:
        skeleton, data = _split(arguments, lambda leaf: is_data(leaf) or isinstance(leaf, Traced))
        key = skeleton.treedef, tuple(map(_identity, skeleton.leaves))
        if key not in programs:
            programs[key] = jit_of(function, skeleton)
        with sending_arguments():
            return programs[key](data)

    return compiled  # type: ignore[return-value]


def run_traced(traced: Traced, *, is_final: bool) -> Any:
    """`traced()`, compiled. `is_final`: no derivative of it will need its custom rules."""
    call = as_call(_apply, (traced,), vmaps=False)
    if call is None or (call.omits_rules and not is_final):
        return compile_for_now(_apply)(traced)
    return run_kept(_apply, call)


def _apply(function: Callable[[], Any]) -> Any:
    return function()


def run_kept(function: Callable[..., Any], call: Call) -> Any:
    with sending_arguments():
        return call.finished(kept(jit_of, function, call.skeleton)(call.data))


@functools.lru_cache(MOST_PROGRAMS)
def kept(build: Callable[..., Any], function: Callable[..., Any], skeleton: Skeleton) -> Any:
    """The one cache of programs."""
    return build(function, skeleton)


def jit_of(function: Callable[..., Any], skeleton: Skeleton) -> Callable[..., Any]:
    def program(data: list[Any]) -> Any:
        return function(*skeleton.filled(data))

    program.__name__ = function.__name__.strip("_")
    return jax.jit(program)


@contextlib.contextmanager
def sending_arguments() -> Iterator[None]:
    """Tolerances and the like are numbers on the host, which a transfer guard must let through."""
    with jax.transfer_guard_host_to_device("allow"), jax.transfer_guard_device_to_device("allow"):
        yield


def as_call(
    function: Callable[..., Any], arguments: tuple[Any, ...], *, vmaps: bool = True
) -> Call | None:
    """None if no kept program can serve. `vmaps`: `function` may vmap the functions it is given."""
    skeleton, data = _split(arguments, lambda leaf: is_data(leaf) or _is_foreign(leaf))
    if not any(map(callable, data)):
        return Call(skeleton, data, [], False)
    if is_staging():  # the caller's program is the one to keep
        return None

    uses = _uses(function, skeleton, data)
    traced = [
        _Answers.of(leaf, uses[i]) if i in uses else leaf if callable(leaf) else None
        for i, leaf in enumerate(data)
    ]
    is_transformed = bool(tracers_in((data, traced)))
    functions, treedef = jax.tree.flatten(traced, lambda node: isinstance(node, Traced))
    parted = [part(one, may_be_vmapped=vmaps or is_transformed) for one in functions]
    relays = [relay for _, relay in parted if relay is not None]
    if relays and is_transformed:  # there is no output to wait for
        return None
    formulas = jax.tree.unflatten(treedef, [formula for formula, _ in parted])
    return Call(
        skeleton._replace(formulas=tuple(formula.structure for formula, _ in parted)),
        [leaf if new is None else new for leaf, new in zip(data, formulas, strict=True)],
        relays,
        any(one.has_rules for one in functions),
    )


def _split(tree: Any, is_input: Callable[[Any], bool]) -> tuple[Skeleton, list[Any]]:
    leaves, treedef = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Traced))
    data = []
    for i, leaf in enumerate(leaves):
        if is_input(leaf):
            data.append(leaf)
            leaves[i] = _DATA
    return Skeleton(treedef, tuple(leaves)), data


def _identity(leaf: Any) -> Any:
    if isinstance(leaf, types.MethodType):  # a new object at each access
        return id(leaf.__self__), id(leaf.__func__)
    return leaf if isinstance(leaf, str | bool | bytes) else id(leaf)


def _is_foreign(leaf: Any) -> bool:
    """Whether it is a function that may read what changes, as the library's own rules do not."""
    if isinstance(leaf, types.FunctionType) and leaf.__closure__ is None:
        return not (leaf.__module__ or "").startswith("ttcg_jax.")
    return callable(leaf)


class _Use(NamedTuple):
    """One way in which a program calls a function."""

    skeleton: Skeleton
    types: tuple[Any, ...]

    @classmethod
    def of(cls, *arguments: Any) -> tuple["_Use", list[Any]]:
        skeleton, data = _split(arguments, lambda leaf: isinstance(leaf, jax.Array | np.ndarray))
        return cls(skeleton, tuple(map(jax.typeof, data))), data


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Answers:
    """A rule or a preconditioner, traced for each of its uses."""

    functions: list[Any]
    uses: tuple[_Use, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Any], uses: tuple[_Use, ...]) -> "_Answers":
        def answer(use: _Use, data: list[Any]) -> Any:
            arguments, keywords = use.skeleton.filled(data)
            return function(*arguments, **keywords)

        return cls([trace(functools.partial(answer, use), list(use.types)) for use in uses], uses)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        use, data = _Use.of(arguments, keywords)
        return self.functions[self.uses.index(use)](data)


def _uses(
    function: Callable[..., Any], skeleton: Skeleton, data: list[Any]
) -> dict[int, tuple[_Use, ...]]:
    """How `function` calls each function in `data` that is yet to be traced, by its position."""
    untraced = [i for i, leaf in enumerate(data) if callable(leaf) and not isinstance(leaf, Traced)]
    if not untraced:
        return {}
    arrays = {i: leaf for i, leaf in enumerate(data) if not callable(leaf)}
    known = _known_uses(function, skeleton, tuple(map(jax.typeof, arrays.values())))
    if not known:
        seen: dict[int, dict[_Use, None]] = {i: {} for i in untraced}

        def spy(i: int, *arguments: Any, **keywords: Any) -> Any:
            seen[i][_Use.of(arguments, keywords)[0]] = None
            return data[i](*arguments, **keywords)

        def rehearse(arrays: dict[int, Any]) -> None:
            given = arrays | {i: functools.partial(spy, i) for i in untraced}
            function(*skeleton.filled([given.get(i, leaf) for i, leaf in enumerate(data)]))

        jax.eval_shape(rehearse, arrays)
        known.update({i: tuple(uses) for i, uses in seen.items()})
    return known


@functools.lru_cache(MOST_PROGRAMS)
def _known_uses(*key: Any) -> dict[int, tuple[_Use, ...]]:
    return {}
