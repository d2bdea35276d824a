"""Progress bars, and pausing a compiled loop to report to one."""

import sys
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from tqdm.auto import tqdm

from ttcg_jax._core.control import any_member, while_loop
from ttcg_jax._solve.running.segments import Loop

# Often enough for the bar to look live, and seldom enough to cost little.
SECONDS_BETWEEN_REPORTS = 0.1


def new_bar(**options: Any) -> Any:
    # A log file keeps every redrawing of the bar.
    is_live = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(mininterval=SECONDS_BETWEEN_REPORTS if is_live else 10, **options)


def reporting(loop: Loop, report: Callable[[Any, Any], Any], first_wait: int) -> Loop:
    """The same loop, paused now and then to report. The trips themselves are unchanged.

    `report` gets the carry of the last pause and of this one, and gives the trips until the next.
    """
    joined = loop.carry._make

    def go_on(carry: Any, most: Array | None) -> tuple[Any, Array]:
        def goes_on(is_unfinished: Array, left: Array, *_: Any) -> Array:
            return any_member(is_unfinished) & (left > 0)

        def one_wait(_: Array, left: Array, wait: Array, *parts: Any) -> Any:
            wait = jnp.minimum(wait, left)
            after, is_unfinished = loop.go_on(joined(parts), wait)
            left = left if most is None else left - wait
            return is_unfinished, left, jnp.int32(report(joined(parts), after)), *after

        first = jnp.asarray(True), jnp.int32(2**30) if most is None else most, jnp.int32(first_wait)
        is_unfinished, _, _, *parts = while_loop(goes_on, one_wait, *first, *carry)
        return joined(parts), is_unfinished

    return loop._replace(go_on=go_on)
