"""Numerical trouble is a status with a fixed code, and a bad argument an exception."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttcg_jax

jax.config.update("jax_enable_x64", True)
ZERO, QUICK = np.zeros(3), {"method": "prp", "gtol": 1e-8}


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def status(fun, **options):
    result = ttcg_jax.minimize(fun, np.ones(3), **QUICK | options)
    assert not result.success
    return result.status


assert status(lambda x: jnp.sum(x**4), max_iter=1, gtol=0.0) == ttcg_jax.Status.MAX_ITER == 1
assert status(lambda x: jnp.sum(jnp.sqrt(-x))) == ttcg_jax.Status.NOT_FINITE_AT_START == 3
assert status(jnp.sum) == ttcg_jax.Status.UNBOUNDED == 6
assert (
    status(lambda x: x @ x, preconditioner=lambda v: -v) == ttcg_jax.Status.BAD_PRECONDITIONER == 7
)

for error, options in [
    (ValueError, {"method": "no such method"}),
    (ValueError, {"gtol": -1.0}),
    (ValueError, {"bounds": (1, 0)}),
    (ValueError, {"bounds": [(0, 1)] * 3}),
    (ValueError, {"history": 10**15}),
    (TypeError, {"has_aux": True}),
]:
    with pytest.raises(error):
        ttcg_jax.minimize(distance, ZERO, (1.0,), **options)
with pytest.raises(ValueError):
    ttcg_jax.minimize(lambda x: x, ZERO)
with pytest.raises(KeyError, match="the user's own"):
    ttcg_jax.minimize(lambda x: {}["the user's own"], ZERO)
