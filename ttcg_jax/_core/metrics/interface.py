"""What a descent asks of a metric."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from ttcg_jax._core.geometry import Face
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector


class Pair(NamedTuple):
    """A move along d that ended at x, and changed the gradient by y."""

    x: Vector
    g: Vector
    previous_g: Vector
    y: Vector
    d: Vector
    face: Face = Face()

    def on(self, face: Face) -> "Pair":
        """The pair, restricted to the free variables of `face`.

        On a manifold only the resulting direction is projected, which saves four vectors. g is
        tangent, so the normal parts of the others hardly affect any inner product.
        """
        g, previous_g, y, d = (v.only(face.free) for v in (self.g, self.previous_g, self.y, self.d))
        return Pair(self.x, g, previous_g, y, d, face)


class Observation(NamedTuple):
    """The move to a trial point, and whether the metric may learn from it."""

    # A function, so that a rare branch can compute the vectors itself and XLA need not store them.
    pair: Callable[[], Pair]
    teaches: Array
    nit: Array
    step: Array  # along the pair's d


class View(NamedTuple):
    """A pair after the metric M is applied, with the terms of its inner products."""

    steepest: Vector  # Mg
    change: Vector  # My
    terms: dict[str, Vector]  # to sum: gg, gy and yy
    further_terms: dict[str, Vector]
    is_dropped: Any = False  # the metric has just forgotten what it learned


class Turn(NamedTuple):
    """A step of `step·d`, which is `fraction` of the way to the trial, and what follows it."""

    is_made: Any
    fraction: Array
    step: Array
    terms: Any  # the next direction's coefficients of Mg, d, My and a kept d; None with memory
    restarts: Array
    renews: Any  # this step replaces the pair that the rule keeps
    is_curved: Array  # dᵀy is positive, so a quasi-Newton update is possible
    dy: Array
    scale: Array  # the factor on the initial matrix of a quasi-Newton update
    slope: Array  # of the next direction, before any quasi-Newton correction


class Metric(Protocol):
    def steepest(self, solver: Solver, g: Vector, face: Face) -> tuple["Metric", Vector]:
        """Begin at a point with the gradient g, and give −Mg."""

    def observe(self, solver: Solver, observation: Observation) -> tuple["Metric", View]:
        """See the move to a trial point, before that is accepted or rejected."""

    def turn(self, solver: Solver, pair: Pair, turn: Turn) -> tuple["Metric", Vector]:
        """Update the metric if the step was taken, and give the next direction."""

    def diagonal(self, solver: Solver, like: Vector) -> Vector:
        """M's diagonal, as far as it is known, up to a factor."""
