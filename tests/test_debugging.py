"""JAX's switches for debugging."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import ttcg_jax

pytestmark = pytest.mark.thorough

QUICK = {"method": "prp", "gtol": 1e-8}


def roots(x, edge):
    return jnp.sum((jnp.sqrt(x - edge) - 1) ** 2)


def solve(edge, fun=roots):
    return ttcg_jax.minimize(fun, np.full(3, 3.0), (edge,), **QUICK)


def solve_each(edges, fun=roots):
    starts = np.full((2, 3), 3.0)
    return ttcg_jax.multistart(fun, starts, (edges,), batched_args=True, **QUICK).results


@pytest.mark.parametrize(
    "call",
    [
        lambda: solve(4.0),
        lambda: solve_each(np.array([1.0, 4.0])),
        lambda: solve(4.0, jax.jit(roots)),
        lambda: jax.jit(solve)(4.0),
        lambda: jax.vmap(solve)(np.array([1.0, 4.0])),
    ],
)
def test_debug_nans_names_the_objectives_operation(call):
    with jax.debug_nans(), pytest.raises(FloatingPointError, match="sqrt"):
        call()


@pytest.mark.parametrize("switch", [jax.debug_nans, jax.debug_infs, jax.disable_jit])
def test_a_healthy_solve_and_batch_run_under_each_switch(switch):
    with switch(True):
        assert_allclose(solve(1.0).x, 2, rtol=1e-6)
        assert_allclose(solve_each(np.ones(2)).x, 2, rtol=1e-6)


def test_the_other_entry_points_run_with_jit_disabled():
    def loss(x):
        return roots(x, -1.0)

    with jax.disable_jit():
        assert_allclose(jax.grad(lambda edge: solve(edge, jax.jit(roots)).x[0])(1.0), 1, rtol=1e-5)
        found = scipy.optimize.minimize(
            loss, [1.0], jac=jax.grad(loss), method=ttcg_jax.scipy_method
        )
        assert found.success
        assert ttcg_jax.compare(["prp"], ["ext_rosenbrock"], [4]).rows[0].success
        optimizer, x = ttcg_jax.ttcg(), jnp.ones(1)
        value, grad = jax.value_and_grad(loss)(x)
        step, _ = optimizer.update(
            grad, optimizer.init(x), x, value=value, grad=grad, value_fn=loss
        )
        assert loss(optax.apply_updates(x, step)) < value
