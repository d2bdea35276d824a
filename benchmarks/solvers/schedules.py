"""The two ways in which JAX itself makes a batch of one solve. A peer is timed under both."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from benchmarks.timing import compile_program

SCHEDULES = ("vmap", "lax.map")


def scheduled(
    solve: Callable[[Any, Any], Any], own: Any, shared: Any = ()
) -> dict[str, Callable[[], Any]]:
    """For each schedule, a compiled call of ``solve(row, shared)`` on every row of ``own``."""

    def one_by_one(own: Any, shared: Any) -> Any:
        return jax.lax.map(lambda row: solve(row, shared), own)

    return {
        name: functools.partial(compile_program(batch, own, shared), own, shared)
        for name, batch in zip(SCHEDULES, (jax.vmap(solve, (0, None)), one_by_one), strict=True)
    }
