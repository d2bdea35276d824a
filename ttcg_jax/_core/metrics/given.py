"""A user's preconditioner as the metric."""

from typing import NamedTuple

import jax.numpy as jnp

from ttcg_jax._core.control import select
from ttcg_jax._core.geometry import Face
from ttcg_jax._core.metrics.diagonal import three_terms
from ttcg_jax._core.metrics.interface import Observation, Pair, Turn, View
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector


class Given(NamedTuple):
    """It keeps M·g at the iterate and at the trial, so that a trip applies M only once.

    With bounds both must be taken on the trial's face, so a trip applies M twice.
    """

    origin_image: Vector
    trial_image: Vector

    @classmethod
    def new(cls, like: Vector) -> "Given":
        return cls(like.zeros(), like.zeros())

    def apply(self, solver: Solver, v: Vector, face: Face) -> Vector:
        assert solver.precondition is not None
        # A preconditioner that iterates might never return from a NaN.
        return face(solver.precondition(face._replace(free=None)(v.only(v.map(jnp.isfinite)))))

    def diagonal(self, solver: Solver, like: Vector) -> Vector:
        return like.zeros() + 1

    def steepest(self, solver: Solver, g: Vector, face: Face) -> tuple["Given", Vector]:
        image = self.apply(solver, g, face)
        return self._replace(origin_image=image), -image

    def observe(self, solver: Solver, observation: Observation) -> tuple["Given", View]:
        pair = observation.pair()
        mg = self.apply(solver, pair.g, pair.face)
        if _blends(solver) and solver.box is None:
            my = mg - self.origin_image
        else:
            my = self.apply(solver, pair.y, pair.face)
        terms = {"gg": mg * pair.g, "gy": mg * pair.y, "yy": my * pair.y}
        view = View(mg, my, terms | {"gg_terms": abs(terms["gg"])}, {})
        origin_image = mg - my if _blends(solver) and solver.box else self.origin_image
        return Given(origin_image, mg), view

    def turn(self, solver: Solver, pair: Pair, turn: Turn) -> tuple["Given", Vector]:
        if not _blends(solver):
            mg, my = (self.apply(solver, v, pair.face) for v in (pair.g, pair.y))
            return self, three_terms(mg, pair.d, my, turn)
        t, change = turn.fraction, self.trial_image - self.origin_image
        mg = select(t == 1, self.trial_image, self.trial_image + (t - 1) * change)
        metric = self._replace(origin_image=select(turn.is_made, mg, self.origin_image))
        return metric, three_terms(pair.face(mg), pair.d, pair.face(t * change), turn)


def _blends(solver: Solver) -> bool:
    """Whether the next gradient is a combination of the two for which M·g is kept."""
    is_straight = solver.geometry.manifold is None and not solver.method.line_search.accelerate
    return is_straight and not solver.memory
