"""What a constrained solve carries besides the solver's state, and how a result stores it."""

from typing import Any, NamedTuple

import jax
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
    """Results store these fields under their names, which are therefore a format."""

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

    def named(self) -> dict[str, Array]:
        return {
            jax.tree_util.keystr(path, simple=True, separator="_"): leaf
            for path, leaf in jax.tree.leaves_with_path(self)
        }

    def filled(self, stored: dict[str, Any]) -> "Course":
        """The stored course; or this one, if that was for constraints of another form."""
        own = self.named()
        if any(name not in stored or stored[name].shape != own[name].shape for name in own):
            return self
        leaves = [stored[name].astype(leaf.dtype) for name, leaf in own.items()]
        return jax.tree.unflatten(jax.tree.structure(self), leaves)
