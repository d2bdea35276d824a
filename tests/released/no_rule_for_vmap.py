"""Objectives that have a derivative, and that `vmap` cannot map."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse.linalg import spsolve
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)
rows = np.arange(4, dtype=np.int32)


def by_a_sparse_solve(x):
    return jnp.sum((spsolve(jnp.exp(x), rows[:-1], rows, jnp.ones(3)) - 0.5) ** 2)


def by_a_solve_on_the_host(x):
    matrix = jnp.diag(jnp.exp(x))

    def solve(_, b):
        return jax.pure_callback(np.linalg.solve, b, lax.stop_gradient(matrix), b)

    y = lax.custom_linear_solve(lambda v: matrix @ v, jnp.ones(3), solve, symmetric=True)
    return jnp.sum((y - 0.5) ** 2)


for fun in (by_a_sparse_solve, by_a_solve_on_the_host):
    assert_allclose(ttcg_jax.minimize(fun, np.zeros(3)).x, np.log(2), atol=1e-4)
