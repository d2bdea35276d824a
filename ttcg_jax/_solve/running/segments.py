"""Running a solve so that Ctrl-C can stop it.

A compiled loop cannot be interrupted. So a call outside any transformation runs it in segments of a
fraction of a second, and passes the state from one to the next in place. Under a transformation, or
on several devices, the loop runs whole.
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
from ttcg_jax._core.control import select, stacking
from ttcg_jax._solve.compiling import cpu_products, programs, relay
from ttcg_jax._solve.compiling.fingerprint import CALLBACKS
from ttcg_jax._solve.compiling.programs import Skeleton, Static
from ttcg_jax._solve.compiling.tracing import (
    Traced,
    is_staging,
    trace,
    without_derivatives,
)
from ttcg_jax._solve.task import Task

# The time that a segment aims for. Ctrl-C then acts promptly, and the calls still cost little.
_SECONDS_A_SEGMENT = 0.3
# On a CPU, a segment lasts at least a second for each this many bytes of state, since each segment
# costs about one more pass over the state.
_CPU_BYTES_A_SECOND_OF_SEGMENT = 5e8
# A segment has at most this many times the trips of the last, since early timings are unreliable.
_MOST_GROWTH = 16
# The most trips in a segment, which keeps the count well within int32.
_MOST_TRIPS = 2**24
# A NumPy array of more entries is put on the device once, instead of being copied for each segment.
_SMALL_ARRAY = 2**12
# Common types of host values, which are recognised first for speed.
_NEVER_ON_A_DEVICE = {float, int, bool, str, np.ndarray}
# The start and the segment are fused into one program for a state of up to this many entries.
# Copying a larger state would cost more than a second call.
_MOST_ENTRIES_FUSED = 2**13
# They are fused only if a segment has at least this many trips, since each recomputes the start.
_LEAST_TRIPS_FUSED = 100


class Loop(NamedTuple):
    """A solve that is ready to run."""

    carry: Any
    # (carry, the most trips or None) -> (carry, whether it is unfinished)
    go_on: Callable[[Any, Array | None], tuple[Any, Array]]
    result: Callable[[Any], Any]  # carry -> the result so far
    seconds: float  # an estimate for one trip, which errs on the long side

    def finished(self) -> Any:
        return cpu_products.on_any_platform(lambda: self.result(self.go_on(self.carry, None)[0]))


def is_plain(arguments: Any) -> bool:
    """Whether a call is under no transformation, and on one device."""
    return not is_staging() and not any(map(_is_traced_or_spread, jax.tree.leaves(arguments)))


def solve(plan: Callable[[Task], Loop], task: Task) -> Any:
    """The result of `plan(task)`, with no derivative."""
    skeleton, data = Skeleton.of((task,))
    if is_staging() or any(map(_is_traced_or_spread, data)):
        return programs.compile_once(_whole(plan))(without_derivatives(task))
    if CALLBACKS.isdisjoint(task.objective.features):
        with programs.allowing_transfers():
            return programs.kept(_Starter, plan, skeleton).begun_soonest(_placed(data)).finish()
    with in_segments(plan, task) as begin:
        return begin().finish()


@functools.cache
def _whole(plan: Callable[[Task], Loop]) -> Callable[[Task], Any]:
    return functools.wraps(plan)(lambda task: plan(task).finished())


@contextlib.contextmanager
def in_segments(plan: Callable[..., Loop], task: Task, *rest: Any) -> Iterator[Callable[..., Any]]:
    """A function that begins `plan(task, *rest, *more)` from the arrays `more`."""
    has_callbacks = not CALLBACKS.isdisjoint(task.objective.features)
    relayed = relay.relayed if has_callbacks else contextlib.nullcontext
    with relayed((task, *rest)) as arguments, programs.allowing_transfers():
        skeleton, data = Skeleton.of(arguments)
        yield functools.partial(programs.kept(_Starter, plan, skeleton).begun, _placed(data))


def _is_traced_or_spread(leaf: Any) -> bool:
    if type(leaf) in _NEVER_ON_A_DEVICE:  # asking whether it is an array takes much longer
        return False
    if isinstance(leaf, jax.core.Tracer):
        return True
    return isinstance(leaf, jax.Array) and leaf.sharding.num_devices > 1


def _placed(data: list[Any]) -> list[Any]:
    """Put host values on the device once. Otherwise each call of a program would copy them."""
    mode = jax.enable_x64.value, jax.default_device.value  # type: ignore[attr-defined]

    def placed(leaf: Any) -> Any:
        if type(leaf) in (int, float) and leaf:  # the cache would take −0.0 for 0.0
            copy = _number_on_device(leaf, mode)
            return leaf if copy.is_deleted() else copy  # a user may free `jax.live_arrays()`
        is_large = isinstance(leaf, np.ndarray) and leaf.size > _SMALL_ARRAY
        return jax.device_put(leaf) if is_large else leaf

    return list(map(placed, data))


@functools.lru_cache(typed=True)
def _number_on_device(number: float, mode: Any) -> Array:
    """Tolerances, caps and a method's numbers are the same in call after call."""
    with jax.core.eval_context(), jax.set_mesh(None):  # it outlives any trace or mesh
        return jax.device_put(number)


@dataclasses.dataclass(frozen=True, eq=False)
class _Segment:
    program: Callable[..., Any]  # (carry, constants, the most trips) -> (carry, unfinished, result)
    places: tuple[int, ...]  # of its constants, among the data and what the start derives from it
    seconds: float
    first_trips: int
    compiled: dict[Any, Any] = dataclasses.field(default_factory=dict)  # for each device


class Begun(NamedTuple):
    """A solve before its first segment. Any thread may finish it."""

    segment: _Segment
    carry: list[Array]
    constants: list[Any]
    program: Any

    def settled(self) -> "Begun":
        """The same solve, with its program compiled now, under this thread's settings."""
        known, place = self.segment.compiled, self.carry[0].sharding
        if place not in known:
            known[place] = self.program.lower(self.carry, self.constants, np.int32(1)).compile()
        return self._replace(program=known[place])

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


class _Starter:
    """The cached programs that begin and continue a solve, for one structure of arguments."""

    def __init__(self, plan: Callable[..., Loop], skeleton: Skeleton) -> None:
        self._start = _first_program(plan, skeleton)
        self._fused: list[Begun | None] = []  # once it is known

    def begun(self, data: list[Any], *more: Any) -> Begun:
        carry, derived, segment = self._start(data, *more)
        available = [*data, *more, *derived]
        constants = [available[place] for place in segment.value.places]
        return Begun(segment.value, carry, constants, segment.value.program)

    def begun_soonest(self, data: list[Any]) -> Begun:
        """As `begun`, but fused if that pays. The skeleton alone must fix the carry's shapes."""
        self._fused = self._fused or [self._fuse(data)]
        return self._fused[0]._replace(constants=data) if self._fused[0] else self.begun(data)

    def _fuse(self, data: list[Any]) -> Begun | None:
        """One program that either begins or goes on, since a call costs more than a small solve."""
        traced = self._start.trace(data)
        shapes, _, segment = traced.out_info
        is_small = sum(math.prod(leaf.shape) for leaf in shapes) <= _MOST_ENTRIES_FUSED
        # Neither random keys nor arrays on a mesh can pass through NumPy.
        is_small &= all(isinstance(leaf.dtype, np.dtype) for leaf in shapes)
        is_small &= all(aval.sharding.mesh.empty for aval in traced.jaxpr.out_avals)
        # Each segment recomputes the start, so that must have no side effect and cost little.
        if not is_small or traced.jaxpr.effects or segment.value.first_trips < _LEAST_TRIPS_FUSED:
            return None

        def either(has_begun: Array, carry: list[Array], most: Array, data: list[Any]) -> Any:
            _, first, constants, program = self.begun(data)
            return program(select(has_begun, carry, first), constants, most)

        either.__name__ = self._start.__name__
        fused = jax.jit(either, keep_unused=True)
        blank = [np.zeros(leaf.shape, leaf.dtype) for leaf in shapes]
        beginning = np.False_, blank, np.int32(segment.value.first_trips)
        copy = jax.device_put(beginning)

        def program(carry: list[Array], data: list[Any], most: Any) -> Any:
            if not carry:
                return fused(*(beginning if copy[0].is_deleted() else copy), data)
            # Like `blank`, the carry must not be committed to a device, or this would recompile.
            return fused(np.True_, jax.device_get(carry), most, data)

        return Begun(segment.value, [], [], program)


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
        is_on_a_cpu = _checks.device_of().platform == "cpu"
        recording = (cpu_products.for_a_cpu(traced) if is_on_a_cpu else traced).recording
        places, derived = _places_among([*data, *more], traced.constants)

        def segment(carry: list[Array], constants: list[Any], most: Array) -> Any:
            return Traced({}, constants, recording)(carry, most)

        segment.__name__ = start.__name__
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in carry)
        least = size / _CPU_BYTES_A_SECOND_OF_SEGMENT if is_on_a_cpu else 0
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
    """The index of each of `wanted` in `known + others`, and `others`.

    So no array is returned twice, which would make a program copy it.
    """
    places = {id(value): i for i, value in enumerate(known)}
    others = list({id(value): value for value in wanted if id(value) not in places}.values())
    places |= {id(value): len(known) + i for i, value in enumerate(others)}
    return tuple(places[id(value)] for value in wanted), others
