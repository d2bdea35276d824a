"""What a constrained solve carries besides the solver's state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.constraints.coupling import Coupling
from ttcg_jax._solve.constraints.penalty import Penalty
from ttcg_jax._solve.constraints.scales import Scales
from ttcg_jax._solve.constraints.schedule import Schedule
from ttcg_jax._solve.constraints.stack import Stack


class Pace(NamedTuple):
    """Of the round so far."""

    steps: Array
    recent_gain: Array  # in a step
    first_slope: Array

    @classmethod
    def new(cls, first_slope: Array) -> "Pace":
        return cls(jnp.int32(0), jnp.zeros_like(first_slope), first_slope)


class Course(NamedTuple):
    schedule: Schedule
    scales: Scales
    coupling: Coupling | None
    pace: Pace
    start_norm: Array  # of f's own gradient

    @classmethod
    def first(cls, stack: Stack, x: Vector) -> "Course":
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros(stack.size, x.dtype)
        scales, coupling = Scales.blank(x, zeros), Coupling.blank(stack, x.dtype)
        return cls(Schedule.first(zeros), scales, coupling, Pace.new(zero), zero)

    def penalty(self, stack: Stack) -> Penalty:
        weights, coupling = self.schedule.weights(self.scales), self.coupling
        return stack.penalty(self.schedule.multipliers, weights, coupling and coupling.matrix)

    def forgetful(self) -> "Course":
        """For a problem that has changed: the multipliers and weights, as a guess."""
        scales = self.scales._replace(are_known=jnp.asarray(False))
        return self._replace(schedule=self.schedule.forgetful(), scales=scales)


class Kept(NamedTuple):
    """What a result keeps of a constrained solve. `results/stored.py` names its entries."""

    course: Course
    values: Array  # of the rows, at x
