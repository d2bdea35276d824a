"""Batches of solves: many starts, many data sets, and many fits to one data set."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import andrei
from benchmarks.problems.rosenbrock import chained_rosenbrock, standard_start

SPREAD = 0.5
# The size and steepness of a chained Rosenbrock valley that takes a few dozen gradients.
VALLEY_SIZE, GENTLE = 10, 0.3


class Batch(NamedTuple):
    """Member i minimises ``fun(x, *(rows[i] for rows in own), *shared)`` from ``starts[i]``."""

    fun: Callable[..., jax.Array]
    starts: jax.Array
    own: tuple[jax.Array, ...] = ()
    shared: tuple[jax.Array, ...] = ()


def _scattered(x0: jax.Array, count: int) -> jax.Array:
    return x0 + SPREAD * np.random.default_rng(0).standard_normal((count, x0.size))


def chain_starts(count: int) -> Batch:
    return Batch(chained_rosenbrock, _scattered(standard_start(12), count))


def valley_starts(count: int) -> np.ndarray:
    return 0.5 + 0.1 * np.random.default_rng(0).standard_normal((count, VALLEY_SIZE))


def andrei_starts(name: str, n: int, count: int) -> Batch:
    case = andrei.case(name, n)
    return Batch(case.fun, _scattered(case.x0, count))


def decay_fits(count: int) -> Batch:
    """An amplitude, a rate and a floor, for each of many noisy traces of 50 points."""
    random, t = np.random.default_rng(0), np.linspace(0, 5, 50)
    amplitude, rate, floor = random.uniform([1, 0.5, 0], [4, 2, 1], (count, 3)).T[:, :, None]
    traces = amplitude * np.exp(-rate * t) + floor + 0.05 * random.standard_normal((count, t.size))

    def squares(p: jax.Array, y: jax.Array, t: jax.Array) -> jax.Array:
        return jnp.mean((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2)

    return Batch(squares, jnp.ones((count, 3)), (jnp.asarray(traces),), (jnp.asarray(t),))


def ridge_path(count: int) -> Batch:
    """One logistic regression on 1000 rows of 100 correlated columns, under many penalties."""
    random, rows, n = np.random.default_rng(0), 1000, 100
    table = random.standard_normal((rows, n))
    table += random.standard_normal((rows, 5)) @ random.normal(0, 0.5, (5, n))
    signs = np.sign(table @ random.normal(0, 0.15, n) + random.logistic(size=rows))

    def loss(w: jax.Array, penalty: jax.Array, table: jax.Array, signs: jax.Array) -> jax.Array:
        return jnp.mean(jax.nn.softplus(-signs * (table @ w))) + penalty * w @ w

    penalties = jnp.geomspace(1e-4, 1, count)
    return Batch(
        loss, jnp.zeros((count, n)), (penalties,), (jnp.asarray(table), jnp.asarray(signs))
    )
