"""The term that the augmented Lagrangian adds to f, as a function of the constraints' values."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Penalty(NamedTuple):
    """Each field has an entry for each row: one scalar constraint."""

    lower: Array
    upper: Array
    multipliers: Array
    weights: Array
    tolerances: Array  # the residuals within which the rows are met

    @classmethod
    def linear(cls, multipliers: Array) -> "Penalty":
        """λ·c, whose gradient is Jᵀλ."""
        zeros = multipliers * 0
        return cls(zeros, zeros, multipliers, zeros, zeros)

    def residuals(self, values: Array) -> tuple[Array, Array]:
        """Each row's distance from the limit that pulls on it; and whether one does."""
        above, below = values - self.upper, values - self.lower
        is_above = self.multipliers + self.weights * above > 0
        is_below = self.multipliers + self.weights * below < 0
        # A value that is NaN must spoil the merit.
        is_active = is_above | is_below | (self.lower == self.upper) | jnp.isnan(values)
        return jnp.where(is_active, jnp.where(is_above, above, below), 0), is_active

    def value(self, values: Array) -> Array:
        """Powell, Hestenes and Rockafellar's, in a form that loses no digits to cancellation.

        A weakly active row adds its slope but no curvature. Otherwise it could hide negative
        curvature along a move into the feasible set.
        """
        residuals, is_active = self.residuals(values)
        bent = jnp.where(self.is_weak(values), lax.stop_gradient(residuals), residuals)
        pulled = self.multipliers * residuals + (self.weights * bent) * (residuals - bent / 2)
        return jnp.sum(jnp.where(is_active, pulled, -self.multipliers * self._shifts / 2))

    def estimates(self, values: Array) -> Array:
        """The multipliers at which the Lagrangian has the merit's gradient."""
        residuals, is_active = self.residuals(values)
        return jnp.where(is_active, self.multipliers + self.weights * residuals, 0)

    def steps(self, values: Array) -> Array:
        """The change to those multipliers, over the weights. It vanishes at a solution."""
        residuals, is_active = self.residuals(values)
        return jnp.where(is_active, residuals, -self._shifts)

    def violations(self, values: Array) -> Array:
        return jnp.abs(values - jnp.clip(values, self.lower, self.upper))

    def gaps(self, values: Array) -> Array:
        """Each row's distance from its nearer limit, on either side of it."""
        return jnp.minimum(jnp.abs(values - self.lower), jnp.abs(values - self.upper))

    def errors(self, values: Array) -> Array:
        """How far each row is beyond its limits, or from the limit at which it has a multiplier."""
        return jnp.maximum(jnp.abs(self.residuals(values)[0]), self.violations(values))

    def is_weak(self, values: Array) -> Array:
        """The inequalities that touch a limit, with a multiplier that cannot be told from zero."""
        is_idle = jnp.abs(self.estimates(values)) <= self.weights * self.tolerances
        return is_idle & (self.gaps(values) <= self.tolerances) & (self.lower != self.upper)

    @property
    def _shifts(self) -> Array:
        return self.multipliers / jnp.where(self.weights > 0, self.weights, 1)
