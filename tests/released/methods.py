"""Methods, searches and restarts by name and by object, and a rule of one's own."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


methods, searches = ttcg_jax.methods, ttcg_jax.line_searches
for options in [
    {"method": methods.jameel_abdullah(phi1=0.2, phi2=0.3), "restart": "powell"},
    {"method": "hager_zhang", "line_search": searches.strong_wolfe(1e-4, 0.1)},
    {"method": methods.from_rule(lambda p: methods.Terms(d=p.gy / p.dy))},
    {"method": methods.ttcg(memory=3), "preconditioner": "identity"},
]:
    result = ttcg_jax.minimize(rosenbrock, np.zeros(2), gtol=1e-6, **options)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)
