"""Gradients and Jacobians by finite differences, with a step that suits each variable."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

Values = Callable[[Iterable[np.ndarray]], list[Any]]

_SHRINK = 10.0
_MOST_SHRINKS = 16
_MOST_CALLS_PER_AXIS = 2 * (_MOST_SHRINKS + 1)
# A step is examined once f bends over it this many times more, or less, than was to be expected.
_SURPRISE = 100.0
# As f falls, so may its rounding, and a shorter step can then be the better one.
_LARGE_FALL = 1e-6
# A step over which f bends by this share of itself has jumped a feature. Noise is smaller.
_GROSS_BEND = 1e-3
# The roundings that a difference of two sums may gather.
_ROUNDINGS = 8


class _Parabola(NamedTuple):
    """Through f at x and at two more points along one axis."""

    step: float
    slope: float
    bend: float  # the size of the second difference


class _BasePoint(NamedTuple):
    x: np.ndarray
    value: Any
    values: Values


@dataclasses.dataclass
class Differences:
    """Second-order differences that stay within the bounds.

    The usual step, ∛ε·max(|x|, scale), is far too long for a variable of size 1e-7, or for a narrow
    feature far from the origin. Where f bends too much over it, a shorter one is found and kept.
    """

    lower: np.ndarray
    upper: np.ndarray
    scale: Any
    absolute_step: Any
    relative_step: Any

    def __post_init__(self) -> None:
        self._share = np.ones_like(self.lower)  # of the usual step
        self._known_bend = np.zeros_like(self.lower)  # when that share was chosen
        self._known_value = np.zeros_like(self.lower)

    @property
    def cost(self) -> int:
        """The calls of f that a gradient takes, unless it examines a step."""
        return 2 * int(np.count_nonzero(self.lower < self.upper))

    def gradient(
        self, values: Values, x: np.ndarray, value: float, eps: float, spare_calls: float
    ) -> np.ndarray:
        """The gradient at x, with 0 for each entry that `is_measurable` rules out."""
        if not math.isfinite(value):
            return np.full_like(x, np.nan)
        base, usual = _BasePoint(x, value, values), self.usual_steps(x, eps)
        axes = np.flatnonzero(self.is_measurable(x))
        parabolas = self._parabolas(base, axes, (usual * self._share)[axes])
        gradient = np.zeros_like(x)
        for axis, parabola in zip(axes.tolist(), parabolas, strict=True):
            if spare_calls >= _MOST_CALLS_PER_AXIS and self._surprises(axis, parabola, value, eps):
                spare_calls -= _MOST_CALLS_PER_AXIS
                parabola = self._examine(base, axis, parabola, usual[axis], eps, abs(value))
            gradient[axis] = parabola.slope
        return gradient

    def jacobian(
        self, rows: Callable[..., Any], x: np.ndarray, at_x: np.ndarray, eps: float
    ) -> np.ndarray:
        """Likewise for a function with several values. Each step suits the row that bends most."""
        if not np.isfinite(at_x).all():
            return np.full((at_x.size, x.size), np.nan)
        axes, jacobian = np.flatnonzero(self.is_measurable(x)), np.zeros((at_x.size, x.size))
        if not (axes.size and at_x.size):
            return jacobian
        base = _BasePoint(x, at_x, lambda points: [rows(point) for point in points])
        usual = self.usual_steps(x, eps)
        steps, slopes, bends = self._fitted(base, axes, (usual * self._share)[axes])
        jacobian[:, axes] = slopes
        if not self.is_automatic:
            return jacobian
        # An active row is zero, so its bend and its rounding are judged by the size of its terms.
        with np.errstate(all="ignore"):
            terms = np.abs(at_x) + np.abs(np.nan_to_num(jacobian, posinf=0, neginf=0)) @ np.abs(x)
            terms = np.where(terms > 0, terms, 1)
            bends, rises = bends / terms[:, None], np.abs(slopes) * steps / terms[:, None]
        for i, (axis, row) in enumerate(zip(axes.tolist(), bends.argmax(0), strict=True)):
            parabola = _Parabola(steps[i], slopes[row, i] / terms[row], bends[row, i])
            if self._surprises(axis, parabola, 1, eps):
                share = _share_of(base, row, terms[row])
                step = self._examine(share, axis, parabola, usual[axis], eps, size=1).step
                jacobian[:, axis] = self._fitted(base, axes[[i]], np.array([step]))[1][:, 0]
        # A variable near zero may be as large as the others, and its step then lost in rounding.
        longer = usual.max()
        is_faint = (rises.max(0) < eps ** (1 / 3) / _SURPRISE) & (steps < longer / _SURPRISE)
        if (is_faint := is_faint & (self._share[axes] == 1)).any():
            faint = axes[is_faint]
            _, slopes, bends = self._fitted(base, faint, np.full(faint.size, longer))
            with np.errstate(all="ignore"):
                noise = _ROUNDINGS * eps * terms[:, None] / steps[is_faint]
                agrees = np.abs(slopes - jacobian[:, faint]) <= noise
                agrees &= bends <= _SURPRISE * eps ** (2 / 3) * terms[:, None]
            jacobian[:, faint] = np.where(agrees, slopes, jacobian[:, faint])
        return jacobian

    def is_measurable(self, x: np.ndarray) -> np.ndarray:
        """Where the bounds leave room for two more points."""
        return np.maximum(x - self.lower, self.upper - x) >= _least_step(x) * 2

    @property
    def is_automatic(self) -> bool:
        return self.absolute_step is None and self.relative_step is None

    def usual_steps(self, x: np.ndarray, eps: float) -> np.ndarray:
        relative = eps ** (1 / 3) if self.relative_step is None else self.relative_step
        steps = relative * np.maximum(self.scale, np.abs(x))
        if self.absolute_step is None:
            return steps
        return np.where(x + self.absolute_step == x, steps, self.absolute_step)

    def _surprises(self, axis: int, parabola: _Parabola, value: float, eps: float) -> bool:
        if not self.is_automatic:
            return False
        known, expected = self._known_bend[axis], eps ** (2 / 3) * abs(value)
        has_fallen = abs(value) < _LARGE_FALL * self._known_value[axis]
        too_long = not parabola.bend <= _SURPRISE * max(0 if has_fallen else known, expected)
        return too_long or (self._share[axis] < 1 and parabola.bend < known / _SURPRISE)

    def _examine(
        self, base: _BasePoint, axis: int, current: _Parabola, usual: float, eps: float, size: float
    ) -> _Parabola:
        def measure(step: float) -> _Parabola:
            return self._parabolas(base, np.array([axis]), np.array([step]))[0]

        longest = current if self._share[axis] == 1 else measure(usual)
        best = _best_step(measure, longest, size, 100 * eps * abs(base.x[axis]))
        self._share[axis] = 1 if best is longest else best.step / usual
        self._known_bend[axis] = best.bend if math.isfinite(best.bend) else 0
        self._known_value[axis] = size
        return best

    def _parabolas(self, base: _BasePoint, axes: np.ndarray, steps: np.ndarray) -> list[_Parabola]:
        fitted = self._fitted(base, axes, steps)
        return list(map(_Parabola, *(part.ravel().tolist() for part in fitted)))

    def _fitted(self, base: _BasePoint, axes: np.ndarray, steps: np.ndarray) -> tuple[Any, ...]:
        """The parabolas' steps; and their slopes and bends, with a row for each value."""
        x = base.x[axes]
        nodes = self._nodes(x, steps, self.lower[axes], self.upper[axes])

        def point(axis: int, node: float) -> np.ndarray:
            moved = base.x.copy()
            moved[axis] = node
            return moved

        values = base.values(map(point, axes.repeat(2), nodes.T.ravel()))
        with np.errstate(all="ignore"):
            a, b = nodes - x
            rises = np.reshape(values, (-1, 2, np.size(base.value))) - base.value
            chord_a, chord_b = rises[:, 0].T / a, rises[:, 1].T / b
            slopes = (b * chord_a - a * chord_b) / (b - a)
            bends = np.abs(2 * (chord_b - chord_a) / (b - a) * a * a)
        return np.abs(a), slopes, bends

    def _nodes(
        self, x: np.ndarray, steps: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """One point on each side of x, or else two on the side that has room."""
        h = np.maximum(steps, _least_step(x))
        below, above = x - lower, upper - x
        if self.is_automatic:
            # Domains often end at zero, so a step does not cross it where it has the choice.
            below = np.where((x >= 0) & (above >= 2 * h), np.minimum(below, x / 2), below)
            above = np.where((x < 0) & (below >= 2 * h), np.minimum(above, -x / 2), above)
        inward = np.where(above >= below, np.minimum(h, above / 2), -np.minimum(h, below / 2))
        central = np.minimum(below, above) >= h
        return np.clip(x + np.where(central, [-h, h], [inward, 2 * inward]), lower, upper)


def _share_of(base: _BasePoint, row: int, size: float) -> _BasePoint:
    """One of several values, as a share of its size."""

    def values(points: Iterable[np.ndarray]) -> list[float]:
        return [float(found[row]) / float(size) for found in base.values(points)]

    return _BasePoint(base.x, base.value[row] / size, values)


def _least_step(x: np.ndarray) -> np.ndarray:
    return 2 * np.spacing(np.abs(x))


def _resolves_f(longer: _Parabola, shorter: _Parabola) -> bool:
    """Whether the bend falls with the step's square, and the slopes roughly agree."""
    size_of_slopes = abs(shorter.slope) + longer.bend / longer.step
    agrees = abs(shorter.slope - longer.slope) <= 0.01 * size_of_slopes
    return agrees and 0 < shorter.bend <= 2 * longer.bend / _SHRINK**2 < math.inf


def _best_step(
    measure: Callable[[float], _Parabola], longest: _Parabola, value: float, least_step: float
) -> _Parabola:
    """Shorten the step for as long as the slopes settle.

    Truncation shrinks with the step and noise grows, so this needs no estimate of the noise.
    """
    best, error, longer = longest, math.inf, longest
    for _ in range(_MOST_SHRINKS):
        if longer.step / _SHRINK < least_step:
            break
        shorter = measure(longer.step / _SHRINK)
        change = abs(shorter.slope - longer.slope)
        if _resolves_f(longer, shorter) and change < error:
            best, error = longer, change
        elif error < math.inf or longer.bend <= _GROSS_BEND * abs(value):
            break
        longer = shorter
    return best
