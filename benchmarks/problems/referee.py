"""Judging answers to a fit whose least value nobody has certified. All its work is in float64."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import jax
import numpy as np
import scipy.linalg

from benchmarks.timing import compile_program

# How far above a minimum an answer may be, as a share of it.
SLACK = {"float64": 1e-5, "float32": 1e-3}
NEWTON_STEPS = 50
DAMPINGS = np.logspace(-12, 8, 21)
SETTLED = 1e-9

Place = Literal["reached", "higher_minimum", "no_minimum"]


class Referee:
    """For one objective, on any data shaped like ``data``."""

    def __init__(self, fun: Callable[..., jax.Array], x: np.ndarray, data: Sequence[Any]) -> None:
        with jax.enable_x64():
            self._value_and_grad = compile_program(jax.value_and_grad(fun), x, *data)
            self._hessian = compile_program(jax.hessian(fun), x, *data)

    def places(
        self, answers: Sequence[Any], rival: Any, data: Sequence[Any], slack: float
    ) -> list[Place]:
        """Where each answer lies. A local minimum will do, unless ``rival`` lies lower."""
        with jax.enable_x64():
            data = [jax.device_put(np.asarray(array, np.float64)) for array in data]
            points = [np.asarray(x, np.float64) for x in answers]
            values = [self._value(x, data) for x in points]
            best = int(np.argmin(values))
            least = min([values[best], *self._descent(points[best], data)])
            allowed = slack * abs(least)
            to_match = self._value(np.asarray(rival, np.float64), data)

            def place(x: np.ndarray, value: float) -> Place:
                if math.isinf(value):
                    return "no_minimum"
                if value <= least + allowed:
                    return "reached"
                if any(lower < value - allowed for lower in self._descent(x, data)):
                    return "no_minimum"
                return "reached" if value <= to_match + allowed else "higher_minimum"

            return list(map(place, points, values))

    def _value(self, x: np.ndarray, data: Sequence[Any]) -> float:
        value = float(self._value_and_grad(x, *data)[0])
        return value if math.isfinite(value) else math.inf

    def _descent(self, x: np.ndarray, data: Sequence[Any]) -> Iterator[float]:
        """The falling values of Newton's method, each step with the least damping that gains."""
        value = self._value(x, data)
        for _ in range(NEWTON_STEPS):
            for trial in self._trials(x, data):
                if (gain := value - (lower := self._value(trial, data))) > 0:
                    break
            else:
                return
            x, value = trial, lower
            yield value
            if gain <= SETTLED * abs(value):
                return

    def _trials(self, x: np.ndarray, data: Sequence[Any]) -> Iterator[np.ndarray]:
        value, gradient = map(np.asarray, self._value_and_grad(x, *data))
        hessian = np.asarray(self._hessian(x, *data))
        # In units of each variable's own curvature, one damping suits them all.
        curvatures = np.abs(hessian.diagonal())
        scale = np.sqrt(np.where(curvatures > 0, curvatures, 1.0))
        hessian, gradient = hessian / scale / scale[:, None], gradient / scale
        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            return
        for damping in DAMPINGS:
            try:
                factor = scipy.linalg.cho_factor(hessian + damping * np.eye(len(x)))
            except np.linalg.LinAlgError:
                continue
            step = scipy.linalg.cho_solve(factor, gradient)
            yield x - step / scale
            if gradient @ step <= np.finfo(float).eps * abs(value):
                return  # more damping would promise still less than the rounding of f
