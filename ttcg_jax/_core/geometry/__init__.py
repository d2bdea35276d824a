"""Where x may be: in flat space, in a box, on a manifold, or some leaves in each."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ttcg_jax._core.control import first_of, select
from ttcg_jax._core.geometry.box import Box
from ttcg_jax._core.geometry.product import Product
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._core.vector import Vector

__all__ = ["Box", "Face", "Geometry", "Product"]


class Face(NamedTuple):
    """The subspace in which a point may move. Calling it projects a vector onto that subspace.

    The same projection transports a direction there from another point.
    """

    free: Vector | None = None  # the variables that are not at an active bound
    to_tangent: Callable[[Vector], Vector] | None = None
    movable: Callable[[Vector], Vector] | None = None  # the variables that can follow a direction

    def __call__(self, v: Vector) -> Vector:
        return (v if self.to_tangent is None else self.to_tangent(v)).only(self.free)


class Geometry(NamedTuple):
    """The bounds and the manifold of a problem. One that is None adds nothing to the program."""

    box: Box | None = None
    manifold: Product | None = None

    @property
    def is_flat(self) -> bool:
        return self.box is None and self.manifold is None

    def placed(self, x: Vector) -> tuple[Vector, Array]:
        """x moved into the feasible set, and RUNNING; or x, and the status that says why not."""
        faults = []
        if self.manifold is not None:
            x, is_placed = self.manifold.placed(x)
            faults.append((~is_placed, Status.NO_START_ON_MANIFOLD))
        if self.box is not None:
            x = select(is_empty := self.box.is_empty(), x, self.box.project(x))
            faults.insert(0, (is_empty, Status.CROSSED_BOUNDS))
        return x, jnp.asarray(first_of(*faults, otherwise=RUNNING))

    def within(self, x: Vector) -> Vector:
        return x if self.box is None else self.box.project(x)

    def moved(self, x: Vector, v: Vector) -> Vector:
        """x + v, retracted onto the manifold and projected into the box."""
        return self.within(x + v if self.manifold is None else self.manifold.retract(x, v))

    def tangent(self, x: Vector, free: Vector | None = None) -> Face:
        manifold = self.manifold
        return Face(free, None if manifold is None else lambda v: manifold.project(x, v))

    def face(self, x: Vector, gradient: Vector) -> Face:
        """The face at x: it leaves out the variables that the gradient presses against a bound."""
        if (box := self.box) is None:
            return self.tangent(x)
        return self.tangent(x, box.free(x, gradient))._replace(movable=lambda d: box.movable(x, d))

    def feasible(self, x: Vector, direction: Vector) -> Vector:
        """As much of a direction as can be followed from x."""
        return self.tangent(x, self.box and self.box.movable(x, direction))(direction)

    def mirrored(self, x: Vector, move: Vector) -> Vector:
        """The move, reversed for each variable that a bound blocks."""
        return move if self.box is None else self.box.movable(x, move).map(jnp.where, move, -move)

    def needed(self, gradient: Vector) -> Vector:
        """The gradient, with zero for each variable that equal bounds fix. There it may be NaN."""
        return gradient.only(self.box and self.box.has_room())

    def stationarity(self, x: Vector, gradient: Vector) -> Vector:
        """The vector whose norm the stopping tests bound."""
        return gradient if self.box is None else self.box.projected_gradient(x, gradient)

    def chord(self, x: Vector, direction: Vector, step: Array) -> Vector:
        """The straight line from x to the projected end of a step, divided by the step length."""
        return direction if self.box is None else self.box.chord(x, direction, step)

    def shared(self, sizes: Vector) -> Vector:
        """`sizes`, equal within each sphere or frame, so that scaling commutes with projection."""
        return sizes if self.manifold is None else self.manifold.shared(sizes)
