"""Jobs with constraints, at sizes where a dense method still runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

FREE = (-np.inf, np.inf)


class Constrained(NamedTuple):
    fun: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    bounds: tuple[Any, Any]
    constraints: list[tuple[Callable[[jax.Array], jax.Array], Any, Any]]  # (c, lower, upper)
    published: float | None = None
    points: int | None = None  # of a trajectory, whose x0 is a flattened table with a row for each


def portfolio(size: int) -> Constrained:
    """Least variance under ten factors: fully invested, at a return, with capped sectors."""
    rng = np.random.default_rng(0)
    loadings, own = rng.normal(0.03, 0.05, (size, 10)), rng.uniform(0.01, 0.09, size)
    returns = rng.normal(0.06, 0.03, size)
    constraints = [
        (jnp.sum, 1.0, 1.0),
        (lambda w: returns @ w, 0.09, np.inf),
        (lambda w: w.reshape(10, -1).sum(1), -np.inf, 0.12),
    ]
    return Constrained(
        lambda w: jnp.sum((w @ loadings) ** 2) + own @ w**2,
        np.full(size, 1 / size),
        (0.0, 40 / size),
        constraints,
    )


def cart(size: int) -> Constrained:
    """The least effort that moves a cart against drag, from rest to rest, under a speed limit."""
    points = size // 3
    step = 2 / (points - 1)

    def defects(z: jax.Array) -> jax.Array:
        place, speed, force = z.reshape(3, points)
        rates = jnp.stack([speed, force - speed**3])
        changes = jnp.diff(jnp.stack([place, speed]))
        return (changes - step * (rates[:, 1:] + rates[:, :-1]) / 2).ravel()

    goal = np.array([0.0, 1.0, 0.0, 0.0])
    constraints = [
        (defects, 0.0, 0.0),
        (lambda z: z.reshape(3, points)[:2, :: points - 1].ravel(), goal, goal),
        (lambda z: z[points : 2 * points], -np.inf, 0.65),
    ]
    x0 = np.concatenate([np.linspace(0, 1, points), np.zeros(2 * points)])
    return Constrained(lambda z: step * jnp.sum(z[2 * points :] ** 2), x0, FREE, constraints)


def gentle_slope(size: int) -> Constrained:
    """The closest curve to noisy data whose slope is limited, with a row for each step."""
    along = np.linspace(0, 1, size)
    data = np.sin(20 * along) + np.random.default_rng(0).normal(0, 0.3, size)
    return Constrained(
        lambda x: jnp.sum((x - data) ** 2), np.zeros(size), FREE, [(jnp.diff, -0.1, 0.1)]
    )


JOBS = {"portfolio": portfolio, "cart": cart, "gentle slope": gentle_slope}
