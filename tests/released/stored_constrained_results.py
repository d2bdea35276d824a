"""Constrained results that release 0.4.0 pickled, one of them midway, go on to the answer."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)
TARGET = np.array([2.0, 1.0, -1.0])
LIMITS = {
    "plane": ttcg_jax.Constraint(jnp.sum, 1, 1),
    "ball": ttcg_jax.Constraint(lambda x: x @ x, upper=1),
}


def distance(x):
    return jnp.sum((x - TARGET) ** 2)


midway, ended = pickle.loads(
    (Path(__file__).parent / "stored/0.4.0.constrained.pickle").read_bytes()
)
assert midway.status == ttcg_jax.Status.MAX_ITER and ended.success and ended.violation < 1e-5
for saved in (midway, ended):
    assert saved.message and set(saved.multipliers) == set(LIMITS)
    assert_allclose(saved.fun, distance(saved.x))
    result = ttcg_jax.minimize(distance, saved, constraints=LIMITS)
    assert result.success
    assert_allclose(result.x, 1 / 3 + (TARGET - 2 / 3) / np.sqrt(7), atol=1e-4)
    assert_allclose(result.multipliers["ball"], np.sqrt(7) - 1, atol=1e-3)
