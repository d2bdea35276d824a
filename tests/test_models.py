"""Models as the unknowns, as the users of Equinox and Flax hold them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.testing import assert_allclose

import ttcg_jax

POINTS = np.random.default_rng(0).uniform(-2, 2, (50, 2))
VALUES = 2 * POINTS[:, 0] - POINTS[:, 1] + 0.5


def loss(model):
    return jnp.mean((jax.vmap(model)(POINTS)[:, 0] - VALUES) ** 2)


def test_a_callable_pytree_on_every_entry_point():
    model = eqx.nn.Linear(2, 1, key=jax.random.key(0))
    assert_allclose(ttcg_jax.minimize(loss, model).x.weight, [[2, -1]], atol=1e-5)
    starts = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf + 1]), model)
    assert_allclose(ttcg_jax.multistart(loss, starts).best.x.weight, [[2, -1]], atol=1e-5)
    opt, (value, grad) = ttcg_jax.ttcg(), jax.value_and_grad(loss)(model)
    step, _ = opt.update(grad, opt.init(model), model, value=value, grad=grad, value_fn=loss)
    assert loss(optax.apply_updates(model, step)) < value
