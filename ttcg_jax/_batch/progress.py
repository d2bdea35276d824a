"""A progress bar that counts finished members."""

import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from tqdm.auto import tqdm

from ttcg_jax._core.control import any_member
from ttcg_jax._solve.running.segments import Loop

# By a generous estimate of a trip, so reports come several times as often.
_SECONDS_BETWEEN_REPORTS, _LEAST_TRIPS = 0.1, 32


class Tally:
    """Called from the compiled program, by each device or thread. Every run gets a new bar."""

    def __init__(self, total: int) -> None:
        self._total, self._lock = total, threading.Lock()
        self._bar: Any = None

    @staticmethod
    @functools.lru_cache(128)
    def of(total: int) -> "Tally":
        """The same object each time, since it is part of a program's structure."""
        return Tally(total)

    def __call__(self, finished: Any) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = tqdm(total=self._total, unit="solve")
            self._bar.update(int(finished))
            if self._bar.n >= self._total:
                self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def reporting(loop: Loop, tally: Tally) -> Loop:
    """The same loop of a batch, which pauses now and then to tell how many more have finished."""
    wait = max(int(_SECONDS_BETWEEN_REPORTS / loop.seconds), _LEAST_TRIPS)

    def go_on(batch: Any, most: Array | None) -> tuple[Any, Array, Any]:
        def report(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            before, _, left = carry
            after, unfinished, _ = loop.go_on(before, jnp.minimum(wait, left))
            jax.debug.callback(tally, after.queue.finished - before.queue.finished)
            return after, unfinished, left if most is None else left - wait

        first = batch, batch.queue.finished >= 0, jnp.int32(wait) if most is None else most
        batch, unfinished, _ = lax.while_loop(
            lambda c: any_member(c[1] & (c[2] > 0)), report, first
        )
        return batch, unfinished, batch.results

    return loop._replace(go_on=go_on)
