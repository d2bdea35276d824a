"""The grid preconditioner, on an image and along a trend."""

import jax
import jax.numpy as jnp
import numpy as np

import ttcg_jax
from ttcg_jax import preconditioners

jax.config.update("jax_enable_x64", True)


def membrane(u):
    padded = jnp.pad(u, 1)
    stretch = sum(jnp.sum(jnp.diff(padded, axis=axis) ** 2) for axis in (0, 1))
    return stretch / 2 + jnp.mean(u**4 - 30 * u)


result = ttcg_jax.minimize(membrane, np.zeros((101, 90)), preconditioner="grid", gtol_rel=1e-6)
assert result.success
assert result.nfev + result.nhev < 80
assert 'preconditioner="grid"' not in result.message

seen = np.sin(2 * np.pi * np.arange(2000) / 2000)


def trend(p):
    u = p["level"]
    bends = jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)
    return 1e6 * jnp.sum(bends**2) + jnp.sum((u + p["offset"] - seen - 3) ** 2) + jnp.sum(u**2)


ring = preconditioners.grid(axes=0, radius=2, periodic=True)
start = {"level": np.zeros(2000), "offset": 0.0}
result = ttcg_jax.minimize(trend, start, preconditioner=ring, gtol=1e-5)
assert result.success
assert result.nit < 10
assert abs(result.x["offset"] - 3) < 1e-6
assert np.allclose(result.x["level"], seen / 2, atol=1e-3)
