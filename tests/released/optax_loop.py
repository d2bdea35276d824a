"""The loop of `optax.lbfgs`, and the direction in a chain."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def step(opt, loss, params, state):
    value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(params, updates), state


opt = ttcg_jax.ttcg()
update = jax.jit(lambda weight, *run: step(opt, lambda x: weight * rosenbrock(x), *run))
params, state = jnp.zeros(4), opt.init(jnp.zeros(4))
for count in range(300):
    params, state = update(np.nan if count == 5 else 1.0, params, state)
assert_allclose(params, 1, atol=1e-5)
assert optax.tree.get(state, "count") == 300
assert_allclose(optax.tree.get(state, "value"), rosenbrock(params), atol=1e-15)

opt = optax.chain(ttcg_jax.scale_by_ttcg(), optax.clip(1.0), optax.scale_by_learning_rate(0.5))
params, state = jnp.zeros(4), opt.init(jnp.zeros(4))
for _ in range(60):
    updates, state = opt.update(jnp.sinh(params - 1), state, params)
    params = optax.apply_updates(params, updates)
assert_allclose(params, 1, atol=1e-4)

optax.inject_hyperparams(ttcg_jax.ttcg, static_args=("memory_size",))(0.5, 5).init(params)
