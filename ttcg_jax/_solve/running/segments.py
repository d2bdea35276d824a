"""Running a solve so that Ctrl-C can stop it.

A compiled loop cannot be interrupted. So a plain call runs it in segments of a fraction of a
second, which the state passes between in place. Under a transformation, or on several devices, the
loop runs whole.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax import _checks
from ttcg_jax._core.control import stacking
from ttcg_jax._solve.compiling import programs, relay
from ttcg_jax._solve.compiling.fingerprint import CALLBACKS
from ttcg_jax._solve.compiling.objective import Objective
from ttcg_jax._solve.compiling.programs import Skeleton, Static
from ttcg_jax._solve.compiling.tracing import (
    Traced,
    is_staging,
    trace,
    without_derivatives,
)

_SECONDS_A_SEGMENT = 0.3
# A segment costs a CPU about one more pass over the state, so a vast state gets longer segments.
_CPU_BYTES_A_SECOND_OF_SEGMENT = 5e8
# The first trips are a poor guide to the pace of the rest.
_MOST_GROWTH = 16
_MOST_TRIPS = 2**24
_SMALL_ARRAY = 2**12
# Segments would cost more than a small solve does. So one whose trips are this cheap is first tried
# whole, and begins again in segments if it needs more of them.
_TRIPS_OF_A_TRY, _SECONDS_OF_A_TRY = 10_000, 2.0


class Loop(NamedTuple):
    """A solve that is ready to run."""

    carry: Any
    # (carry, the most trips or None) -> (carry, whether it is unfinished, the result so far)
    go_on: Callable[[Any, Array | None], tuple[Any, Array, Any]]
    seconds: float  # a generous estimate for one trip


def is_plain(arguments: Any) -> bool:
    """Whether a call is under no transformation, and on one device."""
    return not is_staging() and not any(map(_is_traced_or_spread, jax.tree.leaves(arguments)))


def solve_whole(plan: Callable[..., Loop], *arguments: Any) -> Any:
    """The result of `plan(*arguments)`, with no derivative."""
    return _whole(plan)(*without_derivatives(arguments))


@functools.cache
def _whole(plan: Callable[..., Loop]) -> Callable[..., Any]:
    @programs.compile_once
    @functools.wraps(plan)
    def whole(*arguments: Any) -> Any:
        loop = plan(*arguments)
        return loop.go_on(loop.carry, None)[2]

    return whole


class Begun(NamedTuple):
    """A solve before its first segment. Any thread may finish it."""

    segment: "_Segment"
    carry: list[Array]
    constants: list[Any]
    program: Any

    def compiled(self) -> Any:
        """The program, settled under this thread's settings."""
        known, place = self.segment.compiled, self.carry[0].sharding
        if place not in known:
            known[place] = self.program.lower(self.carry, self.constants, np.int32(1)).compile()
        return known[place]

    def finish(self, is_called_off: threading.Event | None = None) -> Any:
        """The result; or None once it `is_called_off`."""
        segment, carry, trips = self.segment, self.carry, self.segment.first_trips
        while is_called_off is None or not is_called_off.is_set():
            started = perf_counter()
            carry, unfinished, others, layout = self.program(carry, self.constants, np.int32(trips))
            try:
                goes_on = bool(unfinished)
            except KeyboardInterrupt:
                with contextlib.suppress(Exception):
                    unfinished.block_until_ready()  # its callbacks must not outlive their call
                raise
            if not goes_on:
                (structure, places), outputs = layout.value, carry + others
                return structure.unflatten([outputs[place] for place in places])
            del others  # as large as x, and the next segment makes them again
            growth = min(segment.seconds / max(perf_counter() - started, 1e-9), _MOST_GROWTH)
            trips = min(max(int(trips * growth), 1), _MOST_TRIPS)
        return None


class _Try(NamedTuple):
    is_unfinished: Array
    result: Any


def solve_plainly(
    plan: Callable[..., Loop], arguments: tuple[Any, ...], objective: Objective, may_try: bool
) -> Any:
    """The result of `plan(*arguments)`. It `may_try` if nothing would show that it ran twice."""
    with in_segments(plan, arguments, objective, may_try) as begin:
        begun = begin()
        if not isinstance(begun, _Try):
            return begun.finish()
        if not begun.is_unfinished:
            return begun.result
    return solve_plainly(plan, arguments, objective, may_try=False)


@contextlib.contextmanager
def in_segments(
    plan: Callable[..., Loop],
    arguments: tuple[Any, ...],
    objective: Objective,
    may_try: bool = False,
) -> Iterator[Callable[..., Any]]:
    """A function that begins `plan(*arguments, *more)`, from the arrays `more`, in a plain call."""
    relayed = contextlib.nullcontext if CALLBACKS.isdisjoint(objective.features) else relay.relayed
    with relayed(arguments) as arguments, programs.allowing_transfers():
        skeleton, data = Skeleton.of(arguments)
        start = programs.kept(_starter, plan, skeleton, may_try)
        # Each program that is given a NumPy array would copy it.
        data = [jax.device_put(leaf) if _is_large_on_host(leaf) else leaf for leaf in data]

        def begin(*more: Any) -> Begun | _Try:
            if isinstance(started := start(data, *more), _Try):
                return started
            carry, derived, segment = started
            available = [*data, *more, *derived]
            constants = [available[place] for place in segment.value.places]
            return Begun(segment.value, carry, constants, segment.value.program)

        yield begin


def _is_traced_or_spread(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return True
    return isinstance(leaf, jax.Array) and leaf.sharding.num_devices > 1


def _is_large_on_host(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.size > _SMALL_ARRAY


@dataclasses.dataclass(frozen=True, eq=False)
class _Segment:
    program: Callable[..., Any]
    places: tuple[int, ...]  # of its constants, among the data and what the start derives from it
    seconds: float
    first_trips: int
    compiled: dict[Any, Any] = dataclasses.field(default_factory=dict)  # for each device


def _starter(plan: Callable[..., Loop], skeleton: Skeleton, may_try: bool) -> Callable[..., Any]:
    """The program that makes the first carry. JAX keeps the segment with it, for each shape."""

    def start(data: list[Any], *more: Any) -> _Try | tuple[list[Array], list[Array], Static]:
        loop = plan(*skeleton.filled(data), *more)
        if may_try and _TRIPS_OF_A_TRY * loop.seconds <= _SECONDS_OF_A_TRY:
            return _Try(*loop.go_on(loop.carry, jnp.int32(_TRIPS_OF_A_TRY))[1:])
        stack, unpack = stacking(loop.carry)

        def pack(carry: Any) -> list[Array]:
            return list(map(_strongly_typed, stack(carry)))

        def go_on(carry: list[Array], most: Array) -> Any:
            after, unfinished, result = loop.go_on(unpack(carry), most)
            carry = pack(after)
            leaves, structure = jax.tree.flatten(result)
            places, others = _places_among(carry, leaves)
            return carry, unfinished, others, Static((structure, places))

        carry = pack(loop.carry)
        traced = trace(go_on, carry, jax.ShapeDtypeStruct((), jnp.int32))
        recording = traced.recording
        places, derived = _places_among([*data, *more], traced.constants)

        def segment(carry: list[Array], constants: list[Any], most: Array) -> Any:
            return Traced({}, constants, recording)(carry, most)

        segment.__name__ = start.__name__
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in carry)
        least = (
            size / _CPU_BYTES_A_SECOND_OF_SEGMENT if _checks.device_of().platform == "cpu" else 0
        )
        seconds = max(_SECONDS_A_SEGMENT, least)
        first_trips = min(max(int(seconds / loop.seconds), 1), _MOST_TRIPS)
        program = jax.jit(segment, donate_argnums=0)
        return carry, derived, Static(_Segment(program, places, seconds, first_trips))

    start.__name__ = plan.__name__.strip("_")
    # An unused argument may be the one that names the device.
    return jax.jit(start, keep_unused=True)


def _strongly_typed(leaf: Any) -> Array:
    """A segment must return the types that it takes, or the second would compile again."""
    aval = jax.typeof(leaf)
    return lax.convert_element_type(leaf, aval.dtype) if aval.weak_type else leaf


def _places_among(known: list[Any], wanted: list[Any]) -> tuple[tuple[int, ...], list[Any]]:
    """Where each of `wanted` is in `known + others`. A program copies what it returns twice."""
    places = {id(value): i for i, value in enumerate(known)}
    others = list({id(value): value for value in wanted if id(value) not in places}.values())
    places |= {id(value): len(known) + i for i, value in enumerate(others)}
    return tuple(places[id(value)] for value in wanted), others
