"""A diagonal metric D: the identity, the user's `x_scale`, or learned from the steps."""

from typing import Any, NamedTuple

from jax import Array

from ttcg_jax._core.control import rarely, select
from ttcg_jax._core.geometry import Face
from ttcg_jax._core.metrics.evidence import Evidence, weigh
from ttcg_jax._core.metrics.interface import Observation, Pair, Turn, View
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector


class Diagonal(NamedTuple):
    weights: Vector | None  # D, up to a factor that does not matter; None is the identity
    evidence: Evidence | None  # None unless D is learned

    @classmethod
    def new(cls, solver: Solver, like: Vector, weights: Vector | None) -> "Diagonal":
        if solver.learns_diagonal:
            return cls(weights or like.zeros() + first_weights(solver), Evidence.new(like.dtype))
        return cls(solver.x_scale and like.zeros() + first_weights(solver), None)

    def apply(self, solver: Solver, v: Vector, face: Face | None = None) -> Vector:
        return v if self.weights is None else self.weights * v

    def diagonal(self, solver: Solver, like: Vector) -> Vector:
        return self.weights or like.zeros() + 1

    def steepest(self, solver: Solver, g: Vector, face: Face) -> tuple["Diagonal", Vector]:
        return self, -self.apply(solver, g)

    def observe(self, solver: Solver, observation: Observation) -> tuple["Diagonal", View]:
        metric = self
        is_dropped: Array | bool = False
        if self.evidence is not None:
            is_due = observation.teaches & (observation.nit >= self.evidence.next_look)
            metric = rarely(is_due, lambda old: old._taught(solver, observation, is_due), self)
            is_dropped = metric.evidence.dropped_at == observation.nit  # type: ignore[union-attr]
        _, g, before, y, d, _ = observation.pair()
        mg, my = metric.apply(solver, g), metric.apply(solver, y)
        terms = {"gg": mg * g, "gy": mg * y, "yy": my * y}
        further = {
            "dd": d * (d if metric.weights is None else d / metric.weights),
            "gg_prev": metric.apply(solver, before) * before,
        }
        return metric, View(mg, my, terms, further, is_dropped)

    def _taught(self, solver: Solver, observation: Observation, is_due: Array) -> "Diagonal":
        assert self.weights is not None and self.evidence is not None
        weights, first, (*_, y, d, _) = self.weights, first_weights(solver), observation.pair()
        sums = {"dd": d * (d / weights), "yy": (y * y) * weights, "dy": d * y}
        sums |= {"plain_dd": d * (d / first), "plain_yy": (y * y) * first, "overlap": abs(d * y)}
        found, count = reduce_together(sums, is_frequent=True), solver.scalar(solver.size)
        evidence, new_weight = weigh(
            self.evidence, found, count, observation.step, observation.nit, is_due
        )
        return Diagonal(weights.map(new_weight, first, d, y), evidence)

    def turn(self, solver: Solver, pair: Pair, turn: Turn) -> tuple["Diagonal", Vector]:
        return self, three_terms(
            self.apply(solver, pair.g), pair.d, self.apply(solver, pair.y), turn
        )


def first_weights(solver: Solver) -> Any:
    if solver.x_scale is None:
        return solver.scalar(1)
    relative = solver.x_scale / solver.x_scale.max()
    return relative * relative


def three_terms(mg: Vector, d: Vector, my: Vector, turn: Turn) -> Vector:
    of_g, of_d, of_y, _ = turn.terms
    # A restart must also drop terms that are not finite.
    return select(turn.restarts, -mg, of_g * mg + of_d * d + of_y * my)
