"""Bounds: projection, the free variables, and the path that a bound bends."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ttcg_jax._core.vector import Vector


def are_crossed(lower: Any, upper: Any) -> Any:
    """Whether no finite point lies between the bounds. A NaN bound counts as crossed."""
    return ~((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))


class Box(NamedTuple):
    """Each block of a bound is a scalar, or has the shape of its block of x."""

    lower: Vector
    upper: Vector

    def is_empty(self) -> Array:
        return self.lower.map(are_crossed, self.upper).max()

    def has_room(self) -> Vector:
        return self.upper.map(jnp.not_equal, self.lower)

    def project(self, x: Vector) -> Vector:
        return x.map(jnp.clip, self.lower, self.upper)

    def projected_gradient(self, x: Vector, gradient: Vector) -> Vector:
        """x − P(x − g), written so that a small g is not lost in x."""
        return gradient.map(jnp.clip, x - self.upper, x - self.lower)

    def movable(self, x: Vector, direction: Vector) -> Vector:
        """The mask of the variables that a bound does not stop from following `direction`."""

        def has_room(x: Array, d: Array, lower: Array, upper: Array) -> Array:
            return ~(((x <= lower) & (d <= 0)) | ((x >= upper) & (d >= 0)))

        return x.map(has_room, direction, self.lower, self.upper)

    def free(self, x: Vector, gradient: Vector) -> Vector:
        """The mask of the variables that the gradient does not press against a bound."""

        def is_free(x: Array, g: Array, lower: Array, upper: Array) -> Array:
            return ~(((x <= lower) & (g > 0)) | ((x >= upper) & (g < 0)) | (lower == upper))

        return x.map(is_free, gradient, self.lower, self.upper)

    def lacks_a_slope(self, x: Vector, gradient: Vector) -> Vector:
        """The mask of the variables that are on a bound, where the gradient is not finite."""
        touches = x.map(lambda x, low, high: (x <= low) | (x >= high), self.lower, self.upper)
        return touches.map(lambda on, g: on & ~jnp.isfinite(g), gradient)

    def inset(self, is_inset: Vector, eps: float) -> "Box":
        """The box, shrunk by a rounding error where g is not finite on a bound (`is_inset`)."""

        def inward(bound: Array, other: Array, is_inset: Array) -> Array:
            half_way = other / 2 - bound / 2
            hair = jnp.maximum(2 * eps * jnp.abs(bound), eps * eps)
            return jnp.where(
                is_inset & jnp.isfinite(bound), bound + jnp.clip(half_way, -hair, hair), bound
            )

        return Box(
            self.lower.map(inward, self.upper, is_inset),
            self.upper.map(inward, self.lower, is_inset),
        )

    def chord(self, x: Vector, direction: Vector, step: Array) -> Vector:
        """(P(x + step·d) − x) / step, which is exactly d where no bound is met."""
        reach = jnp.where(step > 0, step, 1)
        return direction.map(jnp.clip, (self.lower - x) / reach, (self.upper - x) / reach)

    def closeness(self, x: Vector, direction: Vector) -> Vector:
        """For each variable, 1 over the step at which it meets a bound."""

        def inverse_step(x: Array, d: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(d == 0, 0, jnp.abs(d / (jnp.where(d > 0, upper, lower) - x)))

        return x.map(inverse_step, direction, self.lower, self.upper)
