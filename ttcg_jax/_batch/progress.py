"""A progress bar that counts finished members."""

import functools
import threading
from typing import Any

import jax

from ttcg_jax._solve.running import progress
from ttcg_jax._solve.running.segments import Loop

# Between two reports, however slow a trip is thought to be.
_LEAST_TRIPS = 32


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
                self._bar = progress.new_bar(total=self._total, unit="solve")
            self._bar.update(int(finished))
            if self._bar.n >= self._total:
                self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def reporting(loop: Loop, tally: Tally) -> Loop:
    """The same loop of a batch, which pauses now and then to tell how many more have finished."""
    wait = max(int(progress.SECONDS_BETWEEN_REPORTS / loop.seconds), _LEAST_TRIPS)

    def report(before: Any, after: Any) -> int:
        jax.debug.callback(tally, after.queue.finished - before.queue.finished)
        return wait

    return progress.reporting(loop, report, wait)
