"""A run that each release saved after three updates goes on, in a `scan`."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)


def loss(p):
    return jnp.sum(jnp.linspace(1, 50, 7) * jnp.cosh(p["w"] - 1))


def step(opt, loss, params, state):
    value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(params, updates), state


STORED, opt = Path(__file__).parent / "stored", ttcg_jax.ttcg()
start = {"w": jnp.zeros(7)}


@jax.jit
def finished(run):
    return lax.scan(lambda run, _: (step(opt, loss, *run), None), run, length=60)[0]


def arrays_in(path):
    with path.open("rb") as file:
        while file.peek(1):
            yield np.load(file)


runs = [
    pickle.loads((STORED / f"{release}.optax.pickle").read_bytes())
    for release in ("0.1.0", "0.2.0", "0.3.0")
]
weights, *leaves = arrays_in(STORED / "0.2.0.optax.eqx")
runs.append(({"w": weights}, ttcg_jax.upgrade_state(leaves, like=opt.init(start))))
runs.append(eqx.tree_deserialise_leaves(STORED / "0.3.0.optax.eqx", (start, opt.init(start))))
for run in runs:
    params, state = finished(run)
    assert optax.tree.get(state, "count") == 63
    assert_allclose(params["w"], 1, atol=1e-4)
