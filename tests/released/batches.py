"""`multistart`, `sweep` and `sweep_sizes`."""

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


data = np.arange(12.0).reshape(4, 3)
out = ttcg_jax.multistart(distance, ZERO, (data,), batched_args=True, batched_x0=False, **QUICK)
assert_allclose(out.results.x, data, atol=1e-7)
assert out.best.success and len(out.to_pandas()) == 4

problem = ttcg_jax.problems.get("ext_rosenbrock")
grid = {"phi1": [0.1, 0.3, 0.5], "phi2": [0.2, 0.4]}
out = ttcg_jax.sweep(problem.fun, problem.x0(4), method="jameel_abdullah", grid=grid, gtol=1e-5)
assert out.results.nfev.shape == (3, 2) and out.best["phi1"] in grid["phi1"]

starts = np.stack([np.pad(problem.x0(n), (0, 6 - n)) for n in (2, 6)])
out = ttcg_jax.sweep_sizes(problem.fun, starts, [2, 6], **QUICK)
assert_allclose(out.results.x, [[1, 1, 0, 0, 0, 0], [1] * 6], atol=1e-5)

with pytest.raises(ValueError):
    ttcg_jax.sweep(distance, ZERO, (1.0,), grid=dict.fromkeys(grid, np.linspace(0, 1, 3 * 10**6)))
