"""The history, the callback, aux, and going on from a result."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def fun(x):
    return rosenbrock(x), x[0]


x0, seen = np.array([-1.2, 1.0]), []
options = {"has_aux": True, "gtol": 1e-8, "history": True}
first = ttcg_jax.minimize(fun, x0, callback=lambda it: seen.append(it) or it.fun < 1, **options)
assert first.status == ttcg_jax.Status.STOPPED_BY_CALLBACK == 9
assert [it.nit for it in seen] == list(range(1, first.nit + 1))
assert len(first.history.fun) == first.nit + 1 and first.aux == first.x[0]
assert_allclose(first.history.fun[0], rosenbrock(x0))

second = ttcg_jax.minimize(fun, pickle.loads(pickle.dumps(first)), **options)
assert second.success and second.nit > first.nit and second.grad_norm <= 1e-8
assert_allclose(second.x, 1, atol=1e-6)
