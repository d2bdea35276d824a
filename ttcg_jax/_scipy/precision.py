"""Noticing that a function computes in float32, although it is handed float64."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

_DOUBLE, _SINGLE = np.dtype(np.float64), np.dtype(np.float32)
# One value can fit float32 by design, such as a fixed penalty.
_VALUES_TO_CONVINCE = 2
_ROUNDINGS_TO_NOTICE = 1000


class _Evaluation(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray


class Precision:
    """The dtype in which a function computes, as far as its answers so far show it.

    `float(loss)` hides the dtype, and so does a float32 model that meets float64 data.
    """

    def __init__(self) -> None:
        self._declared = _DOUBLE
        self._short_values: set[bytes] = set()
        self._has_long_value = False
        self._ignores_last_digits = False
        self._last: _Evaluation | None = None

    @property
    def dtype(self) -> np.dtype:
        is_short = len(self._short_values) >= _VALUES_TO_CONVINCE and not self._has_long_value
        is_hidden = self._declared == _DOUBLE and (is_short or self._ignores_last_digits)
        return _SINGLE if is_hidden else self._declared

    def see_value(self, x: np.ndarray, returned: Any) -> None:
        """Look at the dtype of a value, or of a constraint's values, and at their digits."""
        returned = np.asarray(returned)
        values = returned.astype(float)
        if not np.isfinite(values).all():
            return
        if jnp.issubdtype(returned.dtype, jnp.floating) and returned.itemsize < _DOUBLE.itemsize:
            self._declared = returned.dtype
        elif self._has_long_value or np.any(_rounded(values) != values):
            self._has_long_value = True
        elif len(self._short_values) < _VALUES_TO_CONVINCE and np.any(_rounded(x) != x):
            self._short_values.add((values + 0).tobytes())

    def see_gradient(
        self, x: np.ndarray, value: float, gradient: np.ndarray, *, is_exact: bool
    ) -> None:
        """Look for a move within one float32 point that the objective did not notice."""
        last, self._last = self._last, _Evaluation(x, value, gradient)
        if last is None or value != last.value or not np.isfinite(gradient).all():
            return
        move, rounding = x - last.x, _ROUNDINGS_TO_NOTICE * np.finfo(_DOUBLE).eps
        if is_exact:
            is_far = np.any(np.abs(move) > rounding * np.maximum(1, np.abs(x)))
            is_ignored = is_far and np.array_equal(gradient, last.gradient)
        else:
            is_ignored = abs(gradient @ move) > rounding * abs(value)
        if is_ignored and np.array_equal(_rounded(x), _rounded(last.x)):
            self._ignores_last_digits = True


def _rounded(numbers: Any) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore"):
        return np.asarray(numbers).astype(_SINGLE).astype(_DOUBLE)
