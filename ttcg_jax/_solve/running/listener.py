"""The host's side of a watched solve: the user's callback and the progress bar.

A compiled solve finds its listener by a traced integer ticket, so a new callback compiles nothing.
"""

import itertools
import time
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ttcg_jax._solve.running.progress import SECONDS_BETWEEN_REPORTS, new_bar
from ttcg_jax._solve.running.words import as_numpy

# The trips between two reports grow by at most this factor, since early timings are unreliable.
_MOST_GROWTH_OF_WAIT = 8
# The most trips between two reports, which keeps the count well within int32.
_LONGEST_WAIT = 2**24

_tickets = itertools.count()
_listeners: "weakref.WeakValueDictionary[int, Listener]" = weakref.WeakValueDictionary()


class Listener:
    """It serves one call of `minimize`; under an outer `jit`, each run of that call in turn."""

    def __init__(self, callback: Callable[[Any], Any] | None, max_iter: int | None) -> None:
        self.ticket = np.int32(next(_tickets) % 2**31)
        self._callback, self._max_iter = callback, max_iter
        self._has_64_bits = jax.enable_x64.value  # type: ignore[attr-defined]
        self._error: BaseException | None = None
        self._bar: Any = None
        self._wait, self._reported_at = 1, 0.0
        _listeners[int(self.ticket)] = self

    def wants_to_stop(self, iterate: Any) -> bool:
        """Run the callback. An error stops the solve; `finish` raises it, as XLA hides its type."""
        assert self._callback is not None
        if self._error is not None:
            return True
        try:
            with jax.enable_x64(self._has_64_bits):
                answer = self._callback(iterate)
            # Only a boolean counts: `lambda it: file.write(...)` does not mean to stop.
            is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
            return is_flag and bool(answer)
        except StopIteration:
            return True
        except BaseException as error:
            self._error = error
            return True

    def show(self, nit: int, nfev: int, value: float, norm: float) -> int:
        """Update the bar, and return the number of trips until the next report is due."""
        figures = f"nfev={nfev}, f={value:.6g}, max|g|={norm:.2g}"
        if self._bar is None:
            self._bar = new_bar(desc="minimize", total=self._max_iter, initial=nit, postfix=figures)
            self._wait = 1
        else:
            self._bar.set_postfix_str(figures, refresh=False)
            self._bar.update(nit - self._bar.n)
            elapsed = time.perf_counter() - self._reported_at
            growth = SECONDS_BETWEEN_REPORTS / max(elapsed, 1e-9)
            wait = round(self._wait * min(growth, _MOST_GROWTH_OF_WAIT))
            self._wait = min(max(wait, 1), _LONGEST_WAIT)
        self._reported_at = time.perf_counter()
        return self._wait

    def finish(self, output: Any) -> None:
        """Wait for an output of the solve, close the bar, and raise what the callback raised."""
        try:
            jax.block_until_ready(output)
        finally:
            bar, error, self._bar, self._error = self._bar, self._error, None, None
            if bar is not None:
                bar.close()
        if error is not None:
            raise error


def call_back(ticket: Any, is_new: Any, iterate: Any) -> np.bool_:
    """Whether to stop. Under `vmap`, members that have not moved come here too."""
    listener = _listeners.get(int(ticket))
    if listener is None:  # its caller was interrupted
        return np.True_
    if not np.asarray(is_new):
        return np.False_
    return np.bool_(listener.wants_to_stop(as_numpy(iterate)))


def show_progress(ticket: Any, figures: Any) -> np.int32:
    listener = _listeners.get(int(ticket))
    if listener is None:
        return np.int32(_LONGEST_WAIT)
    return np.int32(listener.show(*(figure.item() for figure in as_numpy(figures))))
