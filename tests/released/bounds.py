"""Bounds in each form that a release took."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)
ZERO, QUICK = np.zeros(3), {"method": "prp", "gtol": 1e-8}


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


for bounds, expected in [
    ((np.full(3, 3.0), np.full(3, np.inf)), 3),
    ((np.array([0, 2.5, 3], object), np.full(3, 9.0)), [2, 2.5, 3]),
    ((ZERO, np.array([True, False, True])), [1, 0, 1]),
    ((0, 10**20), 2),
    ((None, 1), 1),
]:
    result = ttcg_jax.minimize(distance, ZERO, (2.0,), bounds=bounds, **QUICK)
    assert result.success
    assert_allclose(result.x, expected, atol=1e-7)

result = ttcg_jax.minimize(
    lambda p: (p["a"] + 1) ** 2 + (p["b"] - 5) ** 2,
    {"a": 1.0, "b": 1.0},
    bounds=({"a": 0.0}, {"b": 2.0}),
    **QUICK,
)
assert_allclose([result.x["a"], result.x["b"], result.jac["a"]], [0, 2, 2], atol=1e-7)
