"""A repeated call is never stale, and new numbers compile nothing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)
ZERO, QUICK = np.zeros(3), {"method": "prp", "gtol": 1e-8}


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: compiled.append(name.endswith("backend_compile_duration"))
)


def in_a_scan(x, centre):
    return distance(x, lax.scan(lambda total, _: (total + centre / 4, None), 0.0, length=4)[0])


for solve in (
    lambda centre: ttcg_jax.minimize(lambda x: distance(x, ZERO + centre), ZERO, **QUICK),
    lambda centre: ttcg_jax.minimize(in_a_scan, ZERO, (centre,), **QUICK),
):
    assert_allclose(solve(1.0).x, 1)
    compiled.clear()
    assert_allclose(solve(2.5).x, 2.5)
    assert not any(compiled)


def with_a_rule_for(centre):
    fun = jax.custom_jvp(lambda x: distance(x, 2.0))
    fun.defjvp(functools.partial(jax.jvp, lambda x: distance(x, centre)))
    return fun


for fun in map(with_a_rule_for, (1.0, 2.0)):
    result = ttcg_jax.minimize(fun, ZERO, **QUICK)
    assert_allclose(result.jac, jax.grad(fun)(result.x), atol=1e-9)
