"""Line searches as scalar state machines: see one trial, then accept it or name the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ttcg_jax._core.control import select, where
from ttcg_jax._core.fields import static
from ttcg_jax._core.floats import from_range, power_of_two

# A trial stays this fraction of the bracket's width away from each end, so the bracket shrinks.
_MARGIN = 0.1
# The margin at the low end if that did not just move. It is smaller, since a first trial can be far
# too long.
_LEAST_RETREAT = 0.01
# Until there is a bracket, the step grows by at least this factor, to ensure progress.
_LEAST_GROWTH = 1.1
# That least factor rises by this much with each trial, so that a timid secant step cannot creep.
_FURTHER_GROWTH = 0.5
# A secant step is at most this many times the step that the search would take with no model. Two
# nearly equal slopes would otherwise send it arbitrarily far.
_MOST_SECANT = 25
# The longest step is the largest float to this power, which keeps x + step·d from overflowing.
_SHARE_OF_RANGE = 0.7


class Point(NamedTuple):
    """A point on the line. `value` is the change of f from the line's origin."""

    step: Array
    value: Array
    slope: Array


class Line(NamedTuple):
    """What is known at the origin. Values and slopes are those of `unit·f`."""

    slope: Array
    length_squared: Array
    unit: Array
    longest: Array | None = None  # a limit on the step from outside the search, if there is one


class Trial(NamedTuple):
    point: Point
    finite: Array
    linear_change: Array  # gᵀ(z − x), which is step·slope unless a bound bent the path
    bent: Array


class Bracket(NamedTuple):
    """An acceptable step lies between `low` and `high`. A `high.step` of 0 means no upper end."""

    step: Array  # the next to try
    low: Point
    high: Point
    trials: Array

    @classmethod
    def initial(cls, step: Array) -> "Bracket":
        zero = jnp.zeros_like(step)
        return cls(step, Point(zero, zero, zero), Point(zero, zero, zero), jnp.int32(0))


# Whether the trial is accepted, the search's next state, and whether it has run out of trials.
Judgement = tuple[Array, Bracket, Array]


def longest_step(dtype: Any) -> ArrayLike:
    """The longest step of any search. If f still falls there, it counts as unbounded below."""
    return from_range(dtype, lambda _, most: most**_SHARE_OF_RANGE)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LineSearch:
    """A line search. Make one with the functions of `ttcg_jax.line_searches`."""

    name: str = static("")
    accelerate: bool = static(False)
    interpolate: bool = static(False)
    epsilon: ArrayLike | None = None  # changes of f below epsilon·|f| count as noise

    @property
    def needs_length(self) -> bool:
        """Whether its steps depend on the length of the direction."""
        return False

    def first_step(self, guess: Array, line: Line) -> Array:
        raise NotImplementedError

    def judge(self, bracket: Bracket, trial: Trial, line: Line) -> Judgement:
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Wolfe(LineSearch):
    """Bracket a step that meets the Wolfe conditions, then close in by cubic interpolation."""

    c1: ArrayLike
    c2: ArrayLike
    strong: bool = static(True)
    max_step: ArrayLike | None = None

    # The search fails after this many trials, in which a growing step can reach the longest one.
    MOST_TRIALS = 40

    @property
    def needs_length(self) -> bool:
        return self.max_step is not None

    def _limit(self, line: Line) -> ArrayLike:
        limit: ArrayLike = longest_step(line.slope.dtype)
        if self.max_step is not None:
            limit = self.max_step / jnp.sqrt(line.length_squared)
        return limit if line.longest is None else jnp.minimum(limit, line.longest)

    def first_step(self, guess: Array, line: Line) -> Array:
        return jnp.minimum(guess, self._limit(line))

    def judge(self, bracket: Bracket, trial: Trial, line: Line) -> Judgement:
        point, limit = trial.point, self._limit(line)
        decreased = _decreased(trial, trial.linear_change * self.c1)
        flattened = point.slope >= self.c2 * line.slope
        if self.strong:
            # A bent path has kinks, at which no slope need be small.
            flattened &= (point.slope <= -line.slope * self.c2) | trial.bent
        too_short = decreased & (point.slope < 0) & (point.value <= bracket.low.value)
        if self.max_step is not None:
            flattened |= too_short & (point.step >= limit)
        elif line.longest is not None:
            flattened |= too_short & (point.step >= line.longest)

        # A high end with a zero value and slope stands for one where f is not finite.
        zero = jnp.zeros_like(point.step)
        end = select(trial.finite, point, Point(point.step, zero, zero))
        low = select(too_short, point, bracket.low)
        high = select(too_short, bracket.high, end)
        bracketed = high.step > 0
        step = where(
            bracketed,
            _step_inside(low, high, too_short, bracket.trials),
            jnp.minimum(_step_beyond(bracket.low, point, bracket.trials), limit),
        )
        no_room = ~(step > low.step) | (bracketed & (step >= high.step))
        trials = bracket.trials + 1
        exhausted = no_room | (trials >= self.MOST_TRIALS)
        return decreased & flattened, Bracket(step, low, high, trials), exhausted


def _decreased(trial: Trial, required: Array) -> Array:
    return trial.finite & (trial.linear_change < 0) & (trial.point.value <= required)


def _step_inside(low: Point, high: Point, low_moved: Array, trials: Array) -> Array:
    """The minimiser of a model through both ends, kept away from them."""
    width = high.step - low.step
    # Relative to the low end's slope and to the width, so that no square overflows.
    end_slope = high.slope / -low.slope
    excess = (high.value - low.value) / (width * -low.slope) + 1
    quadratic, cubic = 3 * excess - end_slope - 1, end_slope + 1 - 2 * excess
    by_cubic = 1 / (quadratic + jnp.sqrt(quadratic * quadratic + 3 * cubic))
    # If f rises faster than a cubic, the cubic model retreats only slowly. So fit a power instead.
    power = (end_slope + 1) / excess
    by_power = jnp.exp(-jnp.log(end_slope + 1) / (power - 1))
    fraction = where((power > 3) & (excess > 1), by_power, by_cubic)
    fraction = jnp.clip(
        fraction, where(low_moved, _MARGIN, np.asarray(_LEAST_RETREAT, width.dtype)), 1 - _MARGIN
    )
    modelled = ((high.value != 0) | (high.slope != 0)) & (fraction > 0)

    retreat = high.step * power_of_two(-2 - trials, width.dtype)
    middle = jnp.sqrt(low.step) * jnp.sqrt(high.step)
    blind = where(low.step > 0, middle, retreat)
    return where(modelled, low.step + fraction * width, blind)


def _step_beyond(before: Point, last: Point, trials: Array) -> Array:
    """The secant step if the slope is flattening; otherwise growth by a factor that doubles."""
    growth = power_of_two(2 + trials, last.step.dtype)
    secant = last.step + (last.step - before.step) * (last.slope / (before.slope - last.slope))
    least = last.step * (_LEAST_GROWTH + _FURTHER_GROWTH * trials.astype(last.step.dtype))
    bounded = jnp.clip(secant, least, _MOST_SECANT * growth * last.step)
    return where(last.slope > before.slope, bounded, growth * last.step)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Backtracking(LineSearch):
    """Shorten the step by a fixed factor until f falls by enough."""

    shrink: ArrayLike

    # The search fails after this many trials. It needs more than `Wolfe`, as it shrinks slowly.
    MOST_TRIALS = 100

    def required_change(self, trial: Trial, line: Line) -> Array:
        raise NotImplementedError

    def judge(self, bracket: Bracket, trial: Trial, line: Line) -> Judgement:
        step, trials = bracket.step * self.shrink, bracket.trials + 1
        accepted = _decreased(trial, self.required_change(trial, line))
        exhausted = (trials >= self.MOST_TRIALS) | ~(step > 0)
        return accepted, bracket._replace(step=step, trials=trials), exhausted


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Armijo(Backtracking):
    c1: ArrayLike

    def first_step(self, guess: Array, line: Line) -> Array:
        # Backtracking only shortens a step, so each search must begin with a longer one.
        return jnp.minimum(guess / self.shrink, longest_step(guess.dtype))

    def required_change(self, trial: Trial, line: Line) -> Array:
        return trial.linear_change * self.c1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class GrippoLucidi(Backtracking):
    tau: ArrayLike
    delta: ArrayLike

    @property
    def needs_length(self) -> bool:
        return True

    def first_step(self, guess: Array, line: Line) -> Array:
        step = self.tau * (-line.slope / line.length_squared) / line.unit
        return jnp.minimum(step, longest_step(guess.dtype))

    def required_change(self, trial: Trial, line: Line) -> Array:
        step = trial.point.step
        return -(line.unit * step) * self.delta * (step * line.length_squared)
