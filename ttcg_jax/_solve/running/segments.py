"""Running a solve so that Ctrl-C can stop it.

A compiled loop cannot be interrupted. So a plain call runs it in segments of a fraction of a
second, which the state passes between in place. Under a transformation, or on several devices, the
loop runs whole.
"""

import contextlib
import dataclasses
import functools
import math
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
from ttcg_jax._solve.running.fused import fused

_SECONDS_A_SEGMENT = 0.3
# A segment costs a CPU about one more pass over the state, so a vast state gets longer segments.
_CPU_BYTES_A_SECOND_OF_SEGMENT = 5e8
# The first trips are a poor guide to the pace of the rest.
_MOST_GROWTH = 16
_MOST_TRIPS = 2**24
_SMALL_ARRAY = 2**12
_NEVER_ON_A_DEVICE = {float, int, bool, str, np.ndarray}
# Beyond these, copying a carry or making its start again would cost more than a second program.
_MOST_ENTRIES_FUSED, _LEAST_TRIPS_FUSED = 2**13, 100


class Loop(NamedTuple):
    """A solve that is ready to run."""

    carry: Any
    # (carry, the most trips or None) -> (carry, whether it is unfinished)
    go_on: Callable[[Any, Array | None], tuple[Any, Array]]
    result: Callable[[Any], Any]  # so far, of a carry
    seconds: float  # a generous estimate for one trip

    def finished(self) -> Any:
        return self.result(self.go_on(self.carry, None)[0])


def is_plain(arguments: Any) -> bool:
    """Whether a call is under no transformation, and on one device."""
    return not is_staging() and not any(map(_is_traced_or_spread, jax.tree.leaves(arguments)))


def solve_whole(solve: Callable[..., Any], *arguments: Any) -> Any:
    """`solve(*arguments)`, in one program and with no derivative."""
    return programs.compile_once(solve)(*without_derivatives(arguments))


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
                goes_on = np.asarray(unfinished)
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


def solve_plainly(
    plan: Callable[..., Loop], arguments: tuple[Any, ...], objective: Objective
) -> Any:
    """The result of `plan(*arguments)`."""
    with _opened(plan, arguments, objective) as (starter, data):
        return (starter.begun_in_one_program(data) or starter.begun(data)).finish()


@contextlib.contextmanager
def in_segments(
    plan: Callable[..., Loop], arguments: tuple[Any, ...], objective: Objective
) -> Iterator[Callable[..., Begun]]:
    """A function that begins `plan(*arguments, *more)`, from the arrays `more`, in a plain call."""
    with _opened(plan, arguments, objective) as (starter, data):
        yield functools.partial(starter.begun, data)


@contextlib.contextmanager
def _opened(
    plan: Callable[..., Loop], arguments: tuple[Any, ...], objective: Objective
) -> Iterator[tuple["_Starter", list[Any]]]:
    relayed = contextlib.nullcontext if CALLBACKS.isdisjoint(objective.features) else relay.relayed
    with relayed(arguments) as arguments, programs.allowing_transfers():
        skeleton, data = Skeleton.of(arguments)
        # Each program that is given a NumPy array would copy it.
        data = [jax.device_put(leaf) if _is_large_on_host(leaf) else leaf for leaf in data]
        yield programs.kept(_Starter, plan, skeleton), data


def _is_traced_or_spread(leaf: Any) -> bool:
    if type(leaf) in _NEVER_ON_A_DEVICE:  # asking whether it is an array takes much longer
        return False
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


class _Starter:
    """What is kept for one structure of arguments."""

    def __init__(self, plan: Callable[..., Loop], skeleton: Skeleton) -> None:
        self._start = _first_program(plan, skeleton)
        self._fused: list[Begun | None] = []  # once it is known

    def begun(self, data: list[Any], *more: Any) -> Begun:
        carry, derived, segment = self._start(data, *more)
        available = [*data, *more, *derived]
        constants = [available[place] for place in segment.value.places]
        return Begun(segment.value, carry, constants, segment.value.program)

    def begun_in_one_program(self, data: list[Any]) -> Begun | None:
        """If it is small. The structure must settle the carry's shapes, as a traced x does."""
        if not self._fused:
            self._fused = [self._fuse(data)]
        return self._fused[0] and self._fused[0]._replace(constants=data)

    def _fuse(self, data: list[Any]) -> Begun | None:
        traced = self._start.trace(data)
        shapes, _, segment = traced.out_info
        is_small = sum(math.prod(leaf.shape) for leaf in shapes) <= _MOST_ENTRIES_FUSED
        # Neither random keys nor arrays on a mesh can be joined to the rest.
        is_small &= all(isinstance(leaf.dtype, np.dtype) for leaf in shapes)
        is_small &= all(aval.sharding.mesh.empty for aval in traced.jaxpr.out_avals)
        # Each segment makes the start again, which must neither show nor cost much.
        if not is_small or traced.jaxpr.effects or segment.value.first_trips < _LEAST_TRIPS_FUSED:
            return None

        def start(data: list[Any]) -> tuple[list[Array], Callable[..., Any]]:
            _, carry, constants, program = self.begun(data)
            return carry, lambda carry, most: program(carry, constants, most)

        program, blank = fused(start, shapes, self._start.__name__)
        return Begun(segment.value, blank, [], program)


def _first_program(plan: Callable[..., Loop], skeleton: Skeleton) -> Any:
    """The program that makes the first carry. JAX keeps the segment with it, for each shape."""

    def start(data: list[Any], *more: Any) -> tuple[list[Array], list[Array], Static]:
        loop = plan(*skeleton.filled(data), *more)
        stack, unpack = stacking(loop.carry)

        def pack(carry: Any) -> list[Array]:
            return list(map(_strongly_typed, stack(carry)))

        def go_on(carry: list[Array], most: Array) -> Any:
            after, unfinished = loop.go_on(unpack(carry), most)
            carry = pack(after)
            leaves, structure = jax.tree.flatten(loop.result(after))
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
