"""Problems in float32 whose answers are known without JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# Exact products in float32 end well within this, and a GPU's rounded ones beyond it.
MOST_ERROR = 1e-4


class Problem(NamedTuple):
    fun: Callable[..., jax.Array]
    x0: jax.Array
    args: tuple[jax.Array, ...]
    answer: np.ndarray

    def error(self, x: Any) -> float:
        """The largest, over any batch too, as a share of the answer's largest entry."""
        return float(np.abs(np.asarray(x) - self.answer).max() / np.abs(self.answer).max())


def chain(n: int, stiffness: float = 10.0) -> Problem:
    """Beads on springs. Its cost is all in memory traffic."""

    def energy(x: jax.Array, rest: jax.Array) -> jax.Array:
        shift = x - rest
        return stiffness * jnp.sum(jnp.diff(shift) ** 2) + jnp.sum(shift**2 + shift**4)

    rest = np.random.default_rng(0).uniform(-1, 1, n).astype(np.float32)
    return Problem(energy, jnp.zeros_like(rest), (jnp.asarray(rest),), rest)


def regression(rows: int, *shape: int) -> Problem:
    """Least squares on correlated columns, with weights of this shape. Its cost is in products."""

    def squares(weights: jax.Array, table: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum((table @ weights - y) ** 2) / rows

    random = np.random.default_rng(0)
    table = random.standard_normal((rows, shape[0]))
    table += 0.5 * np.roll(table, 1, axis=1)
    y = table @ random.uniform(-1, 1, shape) + random.normal(0, 0.01, (rows, *shape[1:]))
    data = table.astype(np.float32), y.astype(np.float32)
    table, y = (array.astype(float) for array in data)
    answer = np.linalg.solve(table.T @ table, table.T @ y)
    return Problem(squares, jnp.zeros(shape, jnp.float32), jax.device_put(data), answer)
