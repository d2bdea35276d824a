"""Clocks for running and compiling, and the compiler's account of memory."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from benchmarks import cache

T = TypeVar("T")
Program = jax.stages.Compiled


def timed(call: Callable[[], T]) -> tuple[T, float]:
    """The result of ``call``, and the seconds until that result was ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def best_time(call: Callable[[], object], *, repeats: int = 5, patience: float = 0.2) -> float:
    """The shortest of ``repeats`` calls, or of fewer once ``patience`` seconds are spent."""
    return in_turns({"call": call}, rounds=repeats, patience=patience)["call"][1]


def in_turns(
    calls: dict[str, Callable[[], T]], *, rounds: int = 5, patience: float = 1.0
) -> dict[str, tuple[T, float]]:
    """Each call's result and best time. Taking turns, they share any change in the machine's pace.

    A call that has had ``patience`` seconds sits out the further rounds.
    """
    results: dict[str, T] = {}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            if sum(times[name]) < patience:
                results[name], seconds = timed(call)
                times[name].append(seconds)
    return {name: (results[name], min(times[name])) for name in calls}


def _compile(function: Callable[..., Any], *arguments: Any) -> Program:
    return jax.jit(function).lower(*arguments).compile()


def compile_program(function: Callable[..., Any], *arguments: Any) -> Program:
    """Compile ``function``, or load it if an earlier run compiled the same program."""
    cache.reuse_programs(True)
    return _compile(function, *arguments)


def compile_seconds(function: Callable[..., Any], *arguments: Any) -> float:
    """The time to trace, lower and compile ``function``, with nothing kept from before."""
    cache.reuse_programs(False)
    jax.clear_caches()
    start = time.perf_counter()
    _compile(function, *arguments)
    return time.perf_counter() - start


def temporary_bytes(program: Program) -> int:
    return program.memory_analysis().temp_size_in_bytes
