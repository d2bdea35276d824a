"""A preconditioner that follows x, also in a solve that is continued."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)
WEIGHTS = np.logspace(0, 4, 100)


def bowl(x, weights):
    return jnp.sum(weights * jnp.cosh(x - 1))


curvature = ttcg_jax.Preconditioner(
    apply=lambda state, v: v / state["diagonal"],
    setup=lambda x, weights: {"diagonal": weights * jnp.cosh(x - 1)},
)
options = {"args": (WEIGHTS,), "preconditioner": curvature, "gtol": 1e-4}
begun = ttcg_jax.minimize(bowl, np.linspace(-3, 3, 100), max_iter=1, **options)
assert begun.status == ttcg_jax.Status.MAX_ITER
result = ttcg_jax.minimize(bowl, begun, **options)
assert result.success
assert_allclose(result.x, 1, atol=1e-3)
