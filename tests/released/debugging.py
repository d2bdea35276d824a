"""JAX's switches for debugging."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)
ZERO, QUICK = np.zeros(3), {"method": "prp", "gtol": 1e-8}


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


with jax.disable_jit():
    assert_allclose(ttcg_jax.minimize(jax.jit(distance), ZERO, (1.0,), **QUICK).x, 1)
    assert_allclose(ttcg_jax.multistart(distance, np.eye(3), (1.0,), **QUICK).results.x, 1)

with jax.debug_nans(True):
    assert ttcg_jax.minimize(distance, ZERO, (1.0,), **QUICK).success
    with pytest.raises(FloatingPointError):
        ttcg_jax.minimize(lambda x: jnp.sum(jnp.sqrt(x - 1)), ZERO, **QUICK)
