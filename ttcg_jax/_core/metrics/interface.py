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
        """On a manifold only what is made of it is projected, which spares four vectors.

        g is tangent, so the normal parts of the others hardly show in any product.
        """
        g, previous_g, y, d = (v.only(face.free) for v in (self.g, self.previous_g, self.y, self.d))
        return Pair(self.x, g, previous_g, y, d, face)


class Observation(NamedTuple):
    """The way to a trial, and whether it may be learned from."""

    pair: Callable[[], Pair]  # vectors that a rare branch took from outside would be stored for it
    teaches: Array
    nit: Array
    step: Array  # along the pair's d


class View(NamedTuple):
    """A pair in the metric."""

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
    renews: Any  # the kept pair
    is_curved: Array  # so that a memory can learn from it
    dy: Array
    scale: Array  # by which a memory multiplies its metric
    slope: Array  # of the next direction, before a memory has turned it


class Metric(Protocol):
    def steepest(self, solver: Solver, g: Vector, face: Face) -> tuple["Metric", Vector]:
        """Begin at a point with the gradient g, and give −Mg."""

    def observe(self, solver: Solver, observation: Observation) -> tuple["Metric", View]:
        """See the way to a trial, before the decision."""

    def turn(self, solver: Solver, pair: Pair, turn: Turn) -> tuple["Metric", Vector]:
        """Take in the turn if it is made, and give the next direction."""

    def diagonal(self, solver: Solver, like: Vector) -> Vector:
        """M's diagonal, as far as it is known, up to a factor."""
