"""The errors of a function of the solution, against those of linear least squares."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)
TIMES = np.linspace(0, 1, 12)
DESIGN, DATA = np.stack([np.ones(12), TIMES], 1), 1 + 2 * TIMES + 0.1 * np.cos(20 * TIMES)
BEST, COVARIANCE = np.linalg.lstsq(DESIGN, DATA)[0], np.linalg.inv(DESIGN.T @ DESIGN)
AT = np.array([[1, 2.0], [1, 3.0]])


def misfit(p):
    return jnp.sum((p["level"] + p["slope"] * TIMES - DATA) ** 2) / 2


def forecast(p):
    return {"later": p["level"] + p["slope"] * AT[:, 1]}


fit = ttcg_jax.minimize(misfit, {"level": 0.0, "slope": 0.0}, errors_of=forecast, hess_inv=True)
assert fit.success and not any(jax.tree.leaves(fit.undetermined))
assert_allclose(fit.hess_inv, COVARIANCE, rtol=1e-3)
assert_allclose(fit.errors.value["later"], AT @ BEST, rtol=1e-3)
assert_allclose(fit.errors.covariance, AT @ COVARIANCE @ AT.T, rtol=1e-3)
assert_allclose(fit.errors.stderr["later"] ** 2, np.diag(AT @ COVARIANCE @ AT.T), rtol=1e-3)
