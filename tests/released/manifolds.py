"""The manifolds of a release, and a user's own."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)
MATRIX, QUICK = np.diag([1.0, 2.0, 4.0, 8.0]), {"gtol": 1e-6}
COLUMNS = np.random.default_rng(0).normal(size=(4, 2))


def trace(x):
    return jnp.sum(x * (MATRIX @ x))


result = ttcg_jax.minimize(trace, np.ones(4), manifold=ttcg_jax.manifolds.Sphere())
assert result.success
assert_allclose(np.abs(result.x), [1, 0, 0, 0], atol=1e-4)

sphere = ttcg_jax.manifolds.Manifold(
    project=lambda x, v: v - x * (x @ v), retract=lambda x, v: (x + v) / jnp.linalg.norm(x + v)
)
result = ttcg_jax.minimize(
    lambda p: trace(p["frame"]) + trace(p["span"]) + trace(p["own"]) + (p["free"] - 3) ** 2,
    {"frame": COLUMNS, "span": COLUMNS, "own": np.ones(4), "free": 0.0},
    manifold={
        "frame": ttcg_jax.manifolds.Stiefel(),
        "span": ttcg_jax.manifolds.Grassmann(),
        "own": sphere,
    },
    **QUICK,
)
assert result.success
assert_allclose([result.fun, result.x["free"]], [7, 3], atol=1e-4)
for columns in (result.x["frame"], result.x["span"]):
    assert_allclose(columns @ columns.T, np.diag([1, 1, 0, 0]), atol=1e-4)
