"""`scipy_method` in SciPy's `minimize`, with JAX in its 32-bit mode."""

import numpy as np
import scipy.optimize
from numpy.testing import assert_allclose

import ttcg_jax


def solve(scale, **more):
    return scipy.optimize.minimize(
        lambda x: scale * scipy.optimize.rosen(x),
        np.full(4, 2.0),
        jac=lambda x: scale * scipy.optimize.rosen_der(x),
        method=ttcg_jax.scipy_method,
        **more,
    )


for result in (solve(1.0), solve(1e-9, options={"ftol": 1e-8})):
    assert result.success and result.status == 0 and result.x.dtype == np.float64
    assert_allclose(result.x, 1, atol=1e-3)
assert solve(1.0, options={"maxiter": 2}).status == 1
assert_allclose(solve(1.0, bounds=[(1.5, None)] * 4, tol=1e-6).x[0], 1.5)
