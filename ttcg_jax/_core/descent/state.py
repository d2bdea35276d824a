"""What a descent is told, and what one trip hands to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import where
from ttcg_jax._core.method.restart import QuadraticRun
from ttcg_jax._core.method.search import Bracket
from ttcg_jax._core.metrics import Metric
from ttcg_jax._core.status import RUNNING
from ttcg_jax._core.vector import Vector

# How a descent ends by itself. The user's tests and caps give it a status instead.
GOES_ON = 0
UNBEGUN = 1  # it has a point, and no direction yet
SETTLED = 2  # its own model sees nothing left to gain
SPENT = 3  # it has used its budget of iterations
STALLED = 4  # its search failed, or its steps gain nothing
BREAKDOWN = 5  # an interpolation misled it, or its products left the dtype's range

# A count of iterations that no descent reaches.
NEVER = 2**30
# After this many evaluations in a row without a gain, a descent counts as idle, not as unlucky.
IDLE = 2


class Context(NamedTuple):
    """What stays fixed during one descent."""

    unit: Array  # the power of two that keeps inner products in range
    budget: Array  # from this `nit` on, the descent ends at its first gain
    most_growth: Array  # the factor by which a dense metric may grow in one step
    nhev: Array  # the products so far, which count against the cap
    start_value: Array  # of the whole solve
    start_norm: Array
    span: Vector | None  # a long move of each variable, if the start is measured
    preconditioner: Any  # the state of one that follows x

    @property
    def per_unit(self) -> Array:
        return 1 / self.unit

    def fall_to(self, value: Array) -> Array:
        """How far f has fallen since the start of the solve."""
        return where(self.start_value < np.inf, jnp.maximum(self.start_value - value, 0), 0)

    def scale_of(self, value: Array) -> Array:
        """|f|, or its fall if that is less, so that a large constant in f excuses nothing."""
        return jnp.minimum(jnp.abs(value), self.fall_to(value))


class Evaluation(NamedTuple):
    """A true evaluation of the objective, less its scalars."""

    x: Vector
    gradient: Vector
    extra: Any  # whatever else the driver wants back with the best point


class Best(NamedTuple):
    value: Array
    norm: Array  # max|g|, projected where there are bounds


class Origin(NamedTuple):
    """The iterate, from which the line search sets out."""

    value: Array
    interpolated: Array  # its value and gradient are estimates, with these errors
    value_error: Array
    gradient_error: Array
    unevaluated: Array  # it has not yet had its chance to be the best point


class Heading(NamedTuple):
    length_squared: Array  # of d, in the metric
    secant_step: Array  # the last sᵀy/yᵀy; 0 before there is one
    steps: Array  # since the last restart
    quadratic_run: QuadraticRun


class Progress(NamedTuple):
    """The record that tells slow progress from none."""

    value: Array  # f at the last clear gain
    norm: Array
    wait: Array  # grows with each evaluation that gains nothing
    noise: Array  # in f, beyond the rounding of its last digits
    promise: Array  # the fall of f that the slopes predicted, on the last line seen to curve
    lowest: Any  # the least value of f at any trial; None if nothing is measured


class Scalars(NamedTuple):
    origin: Origin
    best: Best
    heading: Heading
    bracket: Bracket
    # These two are None where steps have no limit; see `trust.py`.
    pace: Any  # of d: the largest share of a variable's reach, or the tangent of an angle
    longest: Any  # the limit on the step
    held: Any  # an accepted trial and its products, while Andrei's acceleration is tried
    progress: Progress
    ending: Array
    status: Array
    nit: Array
    nfev: Array

    @property
    def is_searching(self) -> Array:
        return (self.status == RUNNING) & (self.ending == GOES_ON)

    @property
    def is_active(self) -> Array:
        """Whether it wants an evaluation: of a trial, or else of the iterate where it ended."""
        return self.is_searching | self.origin.unevaluated


class Descent(NamedTuple):
    scalars: Scalars
    x: Vector  # the iterate
    g: Vector  # its gradient, times the unit
    d: Vector
    best: Evaluation
    metric: Metric
    kept: tuple[Vector, Vector] | None  # an earlier (d, y), for the rules that use one
    held: Vector | None  # an accepted trial's g, while Andrei's acceleration is tried
    is_inset: Any  # with bounds: the variables on whose bounds f has no finite slope

    def with_scalars(self, **changes: Any) -> "Descent":
        return self._replace(scalars=self.scalars._replace(**changes))
