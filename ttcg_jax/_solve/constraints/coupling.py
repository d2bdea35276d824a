"""Sparing the stiff combinations of equalities from the strength that the soft ones need.

In a chain of equalities, as in a trajectory, some combinations of rows hardly change with x. Only
a very strong penalty holds those, and on the others it would slow every step. So the equalities'
weights pass through (I + κG)⁻¹, where G holds the inner products of their scaled gradients.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import flat, times
from ttcg_jax._solve.constraints.scales import Scales
from ttcg_jax._solve.constraints.stack import Stack

# κ is the root of the strength's growth, so that the stiff rows gain strength too. Curved rows can
# defeat a coupling, so it fades again, and is gone at this growth.
_MOST_GROWTH = 3e7
# Of κ·G: more roundings than this would spoil its inverse.
_MOST_ROUNDINGS = 0.01


class Coupling(NamedTuple):
    gram: Array  # G
    is_current: Array  # it was taken with today's scales
    matrix: Array  # (I + κG)⁻¹

    @classmethod
    def blank(cls, stack: Stack, dtype: np.dtype) -> "Coupling | None":
        if not (count := len(stack.coupled_rows)):
            return None
        return cls(
            jnp.zeros((count, count), dtype), jnp.asarray(False), jnp.eye(count, dtype=dtype)
        )

    def is_due(self, growth: Array) -> Array:
        return ~self.is_current & (growth > 1) & (growth < _MOST_GROWTH)

    def measured(self, solver: Solver, stack: Stack, scales: Scales) -> "Coupling":
        """It takes a product with the Jacobian for each of its rows."""

        def gradient(row: Array) -> Array:
            mix = jnp.where(lax.iota(np.int32, stack.size) == row, 1 / scales.sizes, 0)
            term = stack.term.given(stack.linear(mix))
            _, pull, _ = term.evaluate(solver.layout, scales.x, solver.geometry.manifold)
            return flat(pull * scales.units)

        rows = lax.map(gradient, stack.coupled_rows)
        rows = jnp.where(jnp.isfinite(rows), rows, 0)
        return self._replace(gram=times(rows, rows.T), is_current=jnp.asarray(True))

    def at(self, growth: Array) -> "Coupling":
        """For a strength that is `growth` times the first."""
        most = _MOST_ROUNDINGS / np.finfo(growth.dtype).eps / (jnp.abs(self.gram).sum(0).max() + 1)
        identity = jnp.eye(len(self.gram), dtype=growth.dtype)
        kappa = jnp.clip(jnp.minimum(jnp.sqrt(growth), _MOST_GROWTH / growth) - 1, 0, most)
        factor = cho_factor(identity + kappa * self.gram)
        inverse = cho_solve(factor, identity)
        return self._replace(matrix=(inverse + inverse.T) / 2)
