"""A gradient that lacks a term never succeeds where it is far from zero."""

import jax
import jax.numpy as jnp
import numpy as np

import ttcg_jax

jax.config.update("jax_enable_x64", True)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def with_a_wrong_gradient(x):
    return rosenbrock(x) + jnp.sum(x**2), jax.grad(rosenbrock)(x)


starts = np.random.default_rng(0).normal(0, 2, (200, 2)).astype(np.float32)
options = {"method": ttcg_jax.methods.ttcg(memory=0), "jac": True}
results = ttcg_jax.multistart(with_a_wrong_gradient, starts, **options).results
assert np.all(results.gtol[results.success] < 0.25)
