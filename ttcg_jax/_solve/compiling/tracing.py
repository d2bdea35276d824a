"""Tracing a function now, so that what it closes over becomes data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from ttcg_jax import _checks
from ttcg_jax._solve.compiling import fingerprint
from ttcg_jax._solve.compiling.constants import as_inputs, can_be_passed, with_those_of_jits
from ttcg_jax._solve.compiling.numbers import with_numbers_as_inputs
from ttcg_jax._solve.compiling.settings import precise_products

with jax.core.eval_context():
    _NO_TRANSFORMATION = core.get_opaque_trace_state()


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """A jaxpr, whose inputs are the numbers, the constants, and then the arguments' leaves.

    Two are equal if they compute the same from those, so one compiled program serves both.
    """

    jaxpr: Any
    shapes: Any  # of the result
    places: tuple[tuple[str, int], ...] = ()  # for each number: its dtype, and its index there
    fixed: tuple[tuple[int, Any], ...] = ()  # constants that no argument could carry, by position

    @functools.cached_property
    def key(self) -> fingerprint.Key:
        rest = jax.tree.structure(self.shapes), self.places, fingerprint.of_value(self.fixed)
        return fingerprint.Key((fingerprint.of_jaxpr(self.jaxpr), rest))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Recording) and self.key == other.key)

    def __hash__(self) -> int:
        return hash(self.key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function as it was when traced. Its leaves are the values that it closed over."""

    numbers: dict[str, Any]  # a vector for each dtype, since each argument of a program costs time
    constants: list[Any]
    recording: Recording = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        recording, constants = self.recording, list(self.constants)
        for position, constant in recording.fixed:
            constants.insert(position, constant)
        numbers = {dtype: jnp.unstack(vector) for dtype, vector in self.numbers.items()}
        inputs = [numbers[dtype][i] for dtype, i in recording.places]
        outputs = jax.core.eval_jaxpr(
            recording.jaxpr, [], *inputs, *constants, *jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(jax.tree.structure(recording.shapes), outputs)

    @property
    def features(self) -> frozenset[str]:
        return fingerprint.features(self.recording.jaxpr)

    def given(self, *arguments: Any) -> "Traced":
        """The function of its remaining arguments."""
        return Traced(self.numbers, [*self.constants, *jax.tree.leaves(arguments)], self.recording)


def trace(function: Callable[..., Any], *example: Any) -> Traced:
    """`function` for arguments like `example`. Unlike `jax.closure_convert`, it takes integers."""
    # JAX caches traces by the function's identity, so a new lambda forces a new trace.
    with precise_products():
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*example)
    jaxpr, values = as_inputs(closed)
    literals: list[Any] = []
    # Inside a caller's `jit` the whole program is compiled anyway, so hoisting gains nothing.
    if not is_staging():
        jaxpr, values = with_those_of_jits(jaxpr, values)
        jaxpr, literals = with_numbers_as_inputs(jaxpr)
    numbers, places = _by_dtype(literals)
    fixed = {i: value for i, value in enumerate(values) if not can_be_passed(value)}
    constants = [value for i, value in enumerate(values) if i not in fixed]
    return Traced(numbers, constants, Recording(jaxpr, shapes, places, tuple(fixed.items())))


def _by_dtype(literals: list[Any]) -> tuple[dict[str, Any], tuple[tuple[str, int], ...]]:
    numbers: dict[str, list[Any]] = {}
    places = []
    for literal in literals:
        vector = numbers.setdefault(literal.aval.dtype.char, [])
        places.append((literal.aval.dtype.char, len(vector)))
        vector.append(literal.val)
    return {dtype: np.array(vector, dtype) for dtype, vector in numbers.items()}, tuple(places)


def is_function(node: Any) -> TypeGuard[Traced]:
    return type(node) is Traced


def is_transformed() -> bool:
    return core.get_opaque_trace_state() != _NO_TRANSFORMATION


def is_staging() -> bool:
    """Whether operations go into a caller's program, as under `jit` but not under `vmap` alone."""
    return is_transformed() and _checks.is_traced(lax.iota(np.int32, 1))


def tracers_in(tree: Any) -> list[Any]:
    """The traced arrays. References are left out: they have no derivative and are not batched."""
    leaves = filter(_checks.is_traced, jax.tree.leaves(tree))
    return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]


def without_derivatives(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if tracers_in(leaf) else leaf, tree)
