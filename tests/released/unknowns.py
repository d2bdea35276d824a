"""Pytrees and models as x0."""

import collections

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)
QUICK = {"method": "prp", "gtol": 1e-7}
POINTS = np.random.default_rng(0).uniform(-2, 2, (30, 2))

Guess = collections.namedtuple("Guess", "slope offset is_log")
found = ttcg_jax.minimize(
    lambda p: (p.slope - 2.5) ** 2 + (p.offset + 1) ** 2, Guess(1, 0, False), **QUICK
)
assert_allclose(found.x[:2], [2.5, -1])

found = ttcg_jax.minimize(
    lambda z: jnp.sum(jnp.abs(z - (1 + 2j)) ** 2), np.zeros(2, complex), **QUICK
)
assert_allclose(found.x, 1 + 2j)


def misfit(model):
    return jnp.mean((jax.vmap(model)(POINTS).ravel() - POINTS @ np.array([2.0, -1.0])) ** 2)


class Repeated(eqx.Module):
    weights: jax.Array
    times: int
    is_negated: bool

    def __call__(self, point):
        return sum(self.weights @ point for _ in range(self.times)) * (-1 if self.is_negated else 1)


fitted = ttcg_jax.minimize(misfit, Repeated(jnp.zeros(2), 2, True), **QUICK).x
assert fitted.times == 2 and fitted.is_negated is True
assert_allclose(fitted.weights, [-1, 0.5], atol=1e-6)

linear = nnx.Linear(2, 1, param_dtype=float, rngs=nnx.Rngs(0))
assert_allclose(
    ttcg_jax.minimize(misfit, linear, **QUICK).x.kernel[...].ravel(), [2, -1], atol=1e-6
)
