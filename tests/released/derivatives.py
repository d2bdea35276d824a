"""Derivatives of a solution, and its error bars."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)


def solution(theta):
    return ttcg_jax.minimize(lambda x: jnp.exp(x) - theta * x, 0.0, gtol=1e-10).x


assert_allclose(jax.jit(jax.vmap(jax.grad(solution)))(np.array([2.0, 4.0])), [0.5, 0.25], rtol=1e-6)

fit = ttcg_jax.minimize(lambda mean: jnp.sum((jnp.arange(4.0) - mean) ** 2) / 2, 0.0, hess_inv=True)
assert fit.success and fit.hess_inv.shape == (1, 1)
assert_allclose([fit.x, fit.stderr], [1.5, 0.5], rtol=1e-5)
