"""The README's first solve, in float32 with no options."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import ttcg_jax


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


result = ttcg_jax.minimize(rosenbrock, jnp.zeros(10))
assert result.success and result.status == ttcg_jax.Status.CONVERGED
assert result.x.dtype == np.float32 and 0 < result.nit <= result.nfev == result.njev
assert_allclose(result.x, 1, atol=1e-2)
assert_allclose(result.fun, rosenbrock(result.x), atol=1e-7)
assert isinstance(result.message, str) and "success" in str(result)
