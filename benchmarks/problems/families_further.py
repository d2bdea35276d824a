"""More families of fits, of other kinds and sizes than those of `families`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from benchmarks.problems.families import (
    Family,
    Fit,
    design,
    portfolio,
    regression,
    squares_of,
    weights,
)


def dose_response(n: int) -> Family:
    """A sigmoid in the logarithm of a dose: floor, ceiling, the middle dose and the steepness."""

    def curve(p: jax.Array, dose: jax.Array) -> jax.Array:
        return p[0] + (p[1] - p[0]) / (1 + (p[2] / dose) ** p[3])

    def draw(rng: np.random.Generator) -> Fit:
        unit, level = 10 ** rng.uniform(-9, 0), 10 ** rng.uniform(-1, 5)
        dose = unit * np.geomspace(0.01, 100, 40)
        true = [0.1 * level, level, unit * rng.uniform(0.3, 3), rng.uniform(0.7, 2.5)]
        y = curve(true, dose) + 0.03 * level * rng.standard_normal(40)
        return np.array([y.min(), y.max(), unit, 1]), (dose, y)

    return squares_of(curve), draw


def ringing(n: int) -> Family:
    """A damped wave on an offset: amplitude, rate, frequency, phase and offset."""

    def curve(p: jax.Array, t: jax.Array) -> jax.Array:
        return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]) + p[4]

    def draw(rng: np.random.Generator) -> Fit:
        unit, level = 10 ** rng.uniform(-7, 2), 10 ** rng.uniform(-3, 3)
        t, offset = unit * np.linspace(0, 10, 200), level * rng.uniform(-20, 20)
        true = np.array([level, 0.3 / unit, rng.uniform(3.8, 4.2) / unit, 0.4, offset])
        y = np.asarray(curve(true, t)) + 0.05 * level * rng.standard_normal(200)
        return np.array([0.6 * level, 0.15 / unit, 4 / unit, 0, y.mean()]), (t, y)

    return squares_of(curve), draw


def survival(n: int) -> Family:
    """Weibull regression of censored lifetimes on raw columns."""

    def fun(p: jax.Array, table: jax.Array, times: jax.Array, died: jax.Array) -> jax.Array:
        z = jnp.exp(p[0]) * (jnp.log(times) - table @ p[1:])
        return jnp.sum(jnp.exp(z) - died * (p[0] + z))

    def draw(rng: np.random.Generator) -> Fit:
        table, signal = design(rng, 300, n - 1)
        times = 10 ** rng.uniform(0, 3) * np.exp(0.5 * signal) * rng.weibull(1.5, 300)
        end = np.quantile(times, 0.7)
        return np.zeros(n), (table, np.minimum(times, end), 1.0 * (times < end))

    return fun, draw


def counts(n: int) -> Family:
    """Negative binomial regression. Half of the data sets have no overdispersion at all."""

    def fun(p: jax.Array, table: jax.Array, y: jax.Array) -> jax.Array:
        mean, r = jnp.exp(table @ p[1:]), jnp.exp(-p[0])
        ways = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
        return -jnp.sum(ways - r * jnp.log1p(mean / r) + y * jnp.log(mean / (r + mean)))

    def draw(rng: np.random.Generator) -> Fit:
        table = np.c_[np.ones(250), rng.standard_normal((250, n - 2))]
        mean = np.exp(1.2 + 0.2 * table[:, 1:].sum(1) / np.sqrt(n))
        spread = rng.gamma(3, 1 / 3, 250) if rng.random() < 0.5 else 1
        return np.zeros(n), (table, 1.0 * rng.poisson(mean * spread))

    return fun, draw


def heavy_tails(n: int) -> Family:
    """Regression with Student's errors of three degrees, and the logarithm of their scale."""

    def fun(p: jax.Array, table: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum(p[0] + 2 * jnp.log1p(((table @ p[1:] - y) * jnp.exp(-p[0])) ** 2 / 3))

    def draw(rng: np.random.Generator) -> Fit:
        table, signal = design(rng, 300, n - 1)
        y = 10 ** rng.uniform(1, 4) * (signal + 0.3 * rng.standard_t(3, 300))
        return np.r_[np.log(y.std()), np.zeros(n - 1)], (table, y)

    return fun, draw


def huber(n: int) -> Family:
    """Huber's regression, which has no curvature at the start."""

    def fun(w: jax.Array, table: jax.Array, y: jax.Array) -> jax.Array:
        size = jnp.abs(table @ w - y)
        return jnp.sum(jnp.where(size < 1, size**2 / 2, size - 0.5))

    def draw(rng: np.random.Generator) -> Fit:
        table, signal = design(rng, 300, n)
        return np.zeros(n), (table, 200 + 10 * signal + rng.standard_t(2, 300))

    return fun, draw


def variances(n: int) -> Family:
    """The logarithms of a mixed model's variances. All but two of them are truly zero."""

    def fun(p: jax.Array, shares: jax.Array, y: jax.Array) -> jax.Array:
        factor = jnp.linalg.cholesky(jnp.tensordot(jnp.exp(p), shares, 1))
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    def draw(rng: np.random.Generator) -> Fit:
        groups = np.r_[[np.arange(48)], rng.integers(0, 8, (n - 1, 48))]
        y = 10 ** rng.uniform(0, 1.5) * (rng.standard_normal(48) + rng.normal(0, 2, 8)[groups[1]])
        return np.zeros(n), (1.0 * (groups[:, :, None] == groups[:, None]), y)

    return fun, draw


def volatility(n: int) -> Family:
    """GARCH(1, 1) by a `scan`: the logarithm of its floor, and two logits."""

    def fun(p: jax.Array, returns: jax.Array) -> jax.Array:
        shock, memory, _ = jax.nn.softmax(jnp.append(p[1:], 0))

        def step(variance: jax.Array, r: jax.Array) -> tuple[jax.Array, jax.Array]:
            following = jnp.exp(p[0]) + shock * r * r + memory * variance
            return following, jnp.log(variance) + r * r / variance

        return jnp.sum(jax.lax.scan(step, jnp.var(returns), returns)[1]) / 2

    def draw(rng: np.random.Generator) -> Fit:
        variance, returns = 1.0, []
        for noise in rng.standard_normal(600):
            returns.append(noise * variance**0.5)
            variance = 0.05 + 0.15 * returns[-1] ** 2 + 0.8 * variance
        return np.zeros(n), (10 ** rng.uniform(-3, -1) * np.array(returns),)

    return fun, draw


def epidemic(n: int) -> Family:
    """Two rates and the first cases of an epidemic, by Euler's steps in a `scan`."""

    def curve(p: jax.Array, days: jax.Array) -> jax.Array:
        def step(state: Any, _: jax.Array) -> tuple[Any, jax.Array]:
            well, ill = state
            new = p[0] * well * ill / 1e6
            return (well - new, ill + new - p[1] * ill), new

        return jax.lax.scan(step, (1e6 - p[2], p[2]), days)[1]

    def draw(rng: np.random.Generator) -> Fit:
        days, true = np.arange(90.0), np.array([rng.uniform(0.3, 0.4), 0.12, rng.uniform(50, 200)])
        return np.array([0.3, 0.1, 100]), (days, 1.0 * rng.poisson(np.asarray(curve(true, days))))

    return squares_of(curve), draw


def classes(n: int) -> Family:
    """Softmax regression for four classes on raw columns. Its Hessian is singular."""

    def fun(w: jax.Array, table: jax.Array, chosen: jax.Array) -> jax.Array:
        return -jnp.sum(chosen * jax.nn.log_softmax(table @ w.reshape(-1, 4)))

    def draw(rng: np.random.Generator) -> Fit:
        table, signal = design(rng, 1200, n // 4)
        scores = signal[:, None] * np.arange(4) / 2 + rng.gumbel(size=(1200, 4))
        return np.zeros(n), (table, np.eye(4)[scores.argmax(1)])

    return fun, draw


def low_rank(n: int) -> Family:
    """Two factors of rank 2, with a curved valley of minimisers."""

    def fun(p: jax.Array, table: jax.Array) -> jax.Array:
        left, right = p.reshape(2, -1, 2)
        return jnp.sum((left @ right.T - table) ** 2)

    def draw(rng: np.random.Generator) -> Fit:
        left, right = rng.standard_normal((2, n // 4, 2))
        table = left @ right.T + 0.3 * rng.standard_normal((n // 4, n // 4))
        return 0.1 * rng.standard_normal(n), (10 ** rng.uniform(-2, 3) * table,)

    return fun, draw


def league(n: int) -> Family:
    """Bradley and Terry's strengths from a few games each, so that some players never lose."""

    def fun(strengths: jax.Array, winners: jax.Array, losers: jax.Array) -> jax.Array:
        margins = strengths[winners.astype(int)] - strengths[losers.astype(int)]
        return jnp.sum(jax.nn.softplus(-margins))

    def draw(rng: np.random.Generator) -> Fit:
        pairs, strengths = rng.integers(0, n, (2, 6 * n)), rng.standard_normal(n)
        first_wins = strengths[pairs[0]] - strengths[pairs[1]] > rng.logistic(size=6 * n)
        return np.zeros(n), tuple(1.0 * np.where(first_wins, pairs, pairs[::-1]))

    return fun, draw


FAMILIES = {
    f"{family.__name__}_{n}": family(n)
    for family, sizes in {
        dose_response: (4,),
        ringing: (5,),
        survival: (9,),
        counts: (5,),
        heavy_tails: (8,),
        huber: (10,),
        variances: (5,),
        volatility: (3,),
        epidemic: (3,),
        classes: (24, 240),
        low_rank: (40, 400),
        league: (30, 400),
        regression: (300,),
        portfolio: (100, 400),
        weights: (24, 300),
    }.items()
    for n in sizes
}
