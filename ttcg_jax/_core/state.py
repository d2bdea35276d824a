"""What one round hands to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.curvature import Measurement, new_measurement
from ttcg_jax._core.curvature.krylov import Krylov
from ttcg_jax._core.curvature.linear import Conjugate
from ttcg_jax._core.descent import start
from ttcg_jax._core.descent.state import Context, Descent
from ttcg_jax._core.metrics.diagonal import Diagonal
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.status import RUNNING
from ttcg_jax._core.vector import Vector


class Forecast(NamedTuple):
    """What a measurement hands to the next. It holds while f falls by no more than the margin."""

    margin: Array  # a fall of f that means nothing
    shift: Array  # negative curvature that is rounding, or along which a search gained nothing
    futile_gain: Array  # the margin, once strong negative curvature has been tried; otherwise 0
    is_near: Array  # no curvature is negative, and what is left to gain may be forgiven

    @classmethod
    def blank(cls, dtype: Any) -> "Forecast":
        zero = jnp.zeros((), dtype)
        return cls(zero, zero, zero, zero > 0)


class RoundStart(NamedTuple):
    """How things stood when this round set out."""

    value: Array
    norm: Array
    nit: Array
    was_measured: Array
    escapes: Array  # its first step follows negative curvature
    failures: Array  # a score that rises with each round that stalls or gains nothing
    forecast: Forecast | None  # None if nothing is measured
    first_diagonal: Vector | None  # |Hᵢᵢ| at the start, if that is measured


class State(NamedTuple):
    descent: Descent
    context: Context
    round_start: RoundStart
    measurement: Any  # less the vectors that it borrows; None if nothing is measured

    @property
    def status(self) -> Array:
        return self.descent.scalars.status

    @property
    def is_active(self) -> Array:
        return (self.status == RUNNING) | self.descent.scalars.is_active

    @property
    def is_between_descents(self) -> Array:
        return (self.status == RUNNING) & ~self.descent.scalars.is_active

    def with_counts(self, nit: Array, nfev: Array, nhev: Array) -> "State":
        state = self.with_scalars(nit=nit, nfev=nfev)
        return state._replace(context=self.context._replace(nhev=nhev))

    def to_store(self) -> "State":
        """Less the best point and a preconditioner's state, which are made again from x."""
        descent = self.descent._replace(best=None)  # type: ignore[arg-type]
        return self._replace(descent=descent, context=self.context._replace(preconditioner=None))

    def with_scalars(self, **changes: Any) -> "State":
        return self._replace(descent=self.descent.with_scalars(**changes))

    @property
    def whole_measurement(self) -> Measurement:
        """The measurement, with the vectors that it borrows from the descent that has ended."""
        kept, descent = self.measurement, self.descent
        if not isinstance(kept, Krylov):
            return kept
        iteration = Conjugate(kept.iteration.tally, descent.x, descent.g, descent.d)
        weights = kept.weights or descent.metric.weights  # type: ignore[attr-defined]
        return kept._replace(weights=weights, iteration=iteration)

    def with_measurement(self, measurement: Measurement, nfev: Array, nhev: Array) -> "State":
        descent = self.descent.with_scalars(nfev=nfev)
        if isinstance(measurement, Krylov):
            _, p, r, d = measurement.iteration
            descent = descent._replace(x=p, g=r, d=d)
            if self.measurement.weights is None:
                metric = descent.metric._replace(weights=measurement.weights)  # type: ignore[attr-defined]
                descent = descent._replace(metric=metric)
        kept = _less_what_it_borrows(measurement, descent)
        return State(descent, self.context._replace(nhev=nhev), self.round_start, kept)


def _less_what_it_borrows(measurement: Any, descent: Descent) -> Any:
    if not isinstance(measurement, Krylov):
        return measurement
    is_learned = isinstance(descent.metric, Diagonal) and descent.metric.evidence is not None
    unowned: Any = {"iteration": Conjugate._make([measurement.iteration.tally, None, None, None])}
    return measurement._replace(**unowned | ({"weights": None} if is_learned else {}))


def first_state(solver: Solver, x: Vector, extra: Any) -> State:
    """The state before any evaluation. `extra` has the structure of `Evaluation.extra`."""
    unknown, no, zero = solver.scalar(np.inf), jnp.asarray(False), jnp.int32(0)
    unmeasured = x.zeros() if solver.measures_start else None
    descent = start.at_point(solver, x, extra)
    forecast = solver.measuring and Forecast.blank(solver.dtype)
    round_start = RoundStart(unknown, unknown, zero, no, no, zero, forecast, unmeasured)
    measurement = solver.measuring and _less_what_it_borrows(new_measurement(solver, x), descent)
    return State(descent, start.first_context(solver, x), round_start, measurement)
