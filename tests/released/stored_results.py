"""A result that each release pickled after three iterations opens, and goes on."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)


def loss(p):
    return jnp.sum(jnp.linspace(1, 50, 7) * jnp.cosh(p["w"] - 1))


for release in ("0.1.0", "0.2.0", "0.3.0"):
    saved = pickle.loads((Path(__file__).parent / f"stored/{release}.result.pickle").read_bytes())
    assert saved.nit == 3 and saved.status == ttcg_jax.Status.MAX_ITER and saved.message
    assert_allclose(saved.fun, loss(saved.x))
    result = ttcg_jax.minimize(loss, saved, gtol=1e-5)
    assert result.success and result.nit > 3
    assert_allclose(result.x["w"], 1, atol=1e-4)
