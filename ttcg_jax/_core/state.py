"""What one round hands to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.curvature import Measurement, new_measurement
from ttcg_jax._core.descent import start
from ttcg_jax._core.descent.state import Brief, Descent
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.status import RUNNING
from ttcg_jax._core.vector import Vector


class Outset(NamedTuple):
    """What the measurement at the start showed of each variable."""

    span: Vector  # a long move
    own: Vector  # |Hᵢᵢ|


class Opening(NamedTuple):
    """How things stood when this round set out."""

    value: Array
    norm: Array
    nit: Array
    was_measured: Array
    escapes: Array  # from a saddle or a trap
    failures: Array  # of recent rounds
    outset: Outset | None  # of the first round, if the start is measured


class State(NamedTuple):
    descent: Descent
    brief: Brief
    opening: Opening
    measurement: Measurement | None

    @property
    def status(self) -> Array:
        return self.descent.scalars.status

    @property
    def is_active(self) -> Array:
        return (self.status == RUNNING) | self.descent.scalars.is_active

    @property
    def is_between_descents(self) -> Array:
        return (self.status == RUNNING) & ~self.descent.scalars.is_active

    def with_scalars(self, **changes: Any) -> "State":
        return self._replace(descent=self.descent.with_scalars(**changes))


def first_state(solver: Solver, x: Vector, extra: Any) -> State:
    """The state before any evaluation. `extra` has the structure of `Evaluation.extra`."""
    unknown, no, zero = solver.scalar(np.inf), jnp.asarray(False), jnp.int32(0)
    outset = (
        Outset(x.zeros(), x.zeros()) if solver.measuring and solver.measuring.at_start else None
    )
    return State(
        start.at_point(solver, x, extra),
        start.first_brief(solver),
        Opening(unknown, unknown, zero, no, no, zero, outset),
        solver.measuring and new_measurement(solver, x),
    )
