"""The term that the augmented Lagrangian adds to f, as a function of the constraints' values."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ttcg_jax._core.vector import times


class Penalty(NamedTuple):
    """Each field has an entry for each row: one scalar constraint."""

    lower: Array
    upper: Array
    multipliers: Array
    weights: Array
    # Equalities whose weights pass through a matrix, and that matrix. None if there are none.
    coupled_rows: Any = None
    coupling: Array | None = None

    def weighted(self, residuals: Array) -> Array:
        """The change of the multipliers that these call for."""
        plain, rows = self.weights * residuals, self.coupled_rows
        if self.coupling is None:
            return plain
        roots = jnp.sqrt(lax.stop_gradient(self.weights[rows]))
        return plain.at[rows].set(roots * times(self.coupling, roots * residuals[rows]))

    def residuals(self, values: Array) -> tuple[Array, Array]:
        """Each row's distance from the limit that pulls on it; and whether one does."""
        above, below = values - self.upper, values - self.lower
        is_above = self.multipliers + self.weights * above > 0
        is_below = self.multipliers + self.weights * below < 0
        # A value that is NaN must spoil the merit.
        is_active = is_above | is_below | (self.lower == self.upper) | jnp.isnan(values)
        return jnp.where(is_active, jnp.where(is_above, above, below), 0), is_active

    def value(self, values: Array) -> Array:
        """Powell, Hestenes and Rockafellar's, in a form that loses no digits to cancellation."""
        residuals, is_active = self.residuals(values)
        pulled = residuals * (self.multipliers + self.weighted(residuals) / 2)
        released = -self.multipliers * self._shifts / 2
        return jnp.sum(jnp.where(is_active, pulled, released))

    def estimates(self, values: Array) -> Array:
        """The multipliers at which the Lagrangian has the merit's gradient."""
        residuals, is_active = self.residuals(values)
        return jnp.where(is_active, self.multipliers + self.weighted(residuals), 0)

    def steps(self, values: Array) -> Array:
        """The change to those multipliers, over the weights. It vanishes at a solution."""
        residuals, is_active = self.residuals(values)
        return jnp.where(is_active, residuals, -self._shifts)

    def violations(self, values: Array) -> Array:
        return jnp.abs(values - jnp.clip(values, self.lower, self.upper))

    def is_met(self, values: Array, tolerances: Array) -> Array:
        """Whether every row is within its limits, and at one wherever it has a multiplier."""
        errors = jnp.maximum(jnp.abs(self.residuals(values)[0]), self.violations(values))
        return jnp.all(errors <= tolerances)

    @property
    def _shifts(self) -> Array:
        return self.multipliers / jnp.where(self.weights > 0, self.weights, 1)
