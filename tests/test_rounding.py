"""Answers where products are rounded as on a GPU or a TPU, which a process of its own emulates."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import rounding
import scipy.optimize
from fresh_python import ROOT, run_python
from numpy.testing import assert_allclose

import ttcg_jax

pytestmark = pytest.mark.thorough

RANDOM = np.random.default_rng(0)
TABLE = (RANDOM.normal(size=(200, 10)) + 2).astype("f")
TARGETS = (TABLE @ RANDOM.normal(size=(10, 4)) + RANDOM.normal(0, 0.1, (200, 4))).astype("f")
START = np.zeros((10, 4), "f")


@jax.custom_vjp
def predicted(weights):
    return TABLE @ weights


predicted.defvjp(lambda w: (predicted(w), None), lambda _, slope: (TABLE.T @ slope,))


def loss(weights, ridge=0.0, predict=lambda w: jnp.matmul(TABLE, w)):
    return (jnp.sum((predict(weights) - TARGETS) ** 2) + ridge * jnp.sum(weights**2)) / 2


def normal_matrix(ridge=0.0):
    return TABLE.T.astype(float) @ TABLE + ridge * np.eye(10)


def solution(ridge=0.0):
    return np.linalg.solve(normal_matrix(ridge), TABLE.T.astype(float) @ TARGETS)


def excess(weights):
    """Above the minimum, as a share of it."""
    values = [np.sum((TABLE @ np.asarray(w, float) - TARGETS) ** 2) for w in (weights, solution())]
    return values[0] / values[1] - 1


def trained(optimizer, evaluate):
    def step(run, _):
        value, grad = evaluate(*run)
        change, state = optimizer.update(
            grad, run[1], run[0], value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(run[0], change), state), None

    return jax.lax.scan(step, (START, optimizer.init(START)), length=40)[0][0]


def cached(params, state):
    return optax.value_and_grad_from_state(loss)(params, state=state)


def fresh(params, state):
    return jax.value_and_grad(loss)(params)


def by_scipy():
    both = jax.jit(jax.value_and_grad(lambda w: loss(w.reshape(START.shape))))
    both(START.ravel())
    found = scipy.optimize.minimize(both, START.ravel(), jac=True, method=ttcg_jax.scipy_method)
    return found.x.reshape(START.shape)


def size(ridge, **how):
    found = ttcg_jax.minimize(functools.partial(loss, **how), START, (ridge,), gtol=1e-2)
    return jnp.sum(found.x**2)


def observe():
    rounding.keep_bits(rounding.TPU_BITS)
    fitted = ttcg_jax.minimize(loss, START, hess_inv=True)
    ends = {
        "minimize": fitted.x,
        "a custom rule": ttcg_jax.minimize(functools.partial(loss, predict=predicted), START).x,
        "multistart": ttcg_jax.multistart(loss, np.stack([START, START + 1])).best.x,
        "scipy_method": by_scipy(),
        "optax, cached": trained(ttcg_jax.ttcg(), cached),
        "optax, fresh": trained(ttcg_jax.ttcg(), fresh),
        "optax's search": trained(ttcg_jax.ttcg(1.0), cached),
    }
    with jax.default_matmul_precision("bfloat16"):
        chosen = ttcg_jax.minimize(loss, START, gtol=1e-2)
    lowered = functools.partial(loss, predict=lambda w: jnp.dot(TABLE, w, precision="default"))
    return {
        "excess": {name: excess(x) for name, x in ends.items()},
        "stderr": fitted.stderr[:, 0].tolist(),
        "slopes": [
            float(jax.grad(jax.jit(functools.partial(size, **how)))(5.0))
            for how in ({}, {"predict": predicted})
        ],
        "chosen": excess(chosen.x),
        "messages": [chosen.message, ttcg_jax.minimize(lowered, START, gtol=1e-2).message],
    }


@pytest.fixture(scope="module")
def seen():
    return json.loads(run_python(__file__, cwd=ROOT))


def test_every_entry_point_reaches_the_minimum(seen):
    assert {name: gap for name, gap in seen["excess"].items() if gap > 1e-5} == {}


def test_errors_and_derivatives_keep_their_digits(seen):
    assert_allclose(seen["stderr"], np.diag(np.linalg.inv(normal_matrix())) ** 0.5, rtol=1e-4)
    x = solution(5.0)
    assert_allclose(seen["slopes"], -2 * np.sum(x * np.linalg.solve(normal_matrix(5.0), x)), 2e-4)


def test_a_precision_that_the_user_chose_is_kept_and_named(seen):
    assert seen["chosen"] > 1e-4
    assert all("matmul_precision" in message for message in seen["messages"])


if __name__ == "__main__":
    print(json.dumps(observe()))
