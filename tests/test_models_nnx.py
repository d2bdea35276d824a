"""Flax's NNX modules as the unknowns."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from test_models import OFFSET, QUICK, SLOPES, loss, trained

import ttcg_jax

# Flax imports private names of JAX's, so it can lag behind a new release.
nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
pytestmark = pytest.mark.flax


class Network(nnx.Module):
    """Its dropout holds a key and a count."""

    def __init__(self):
        rngs = nnx.Rngs(0)
        self.linear = nnx.Linear(2, 1, param_dtype=jnp.float64, rngs=rngs)
        self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)

    def __call__(self, point):
        return self.dropout(self.linear(point))


def assert_is_the_nnx_fit(model):
    assert isinstance(model, Network)
    assert_allclose(model.linear.kernel[...][:, 0], SLOPES, atol=1e-5)
    assert_allclose(model(np.zeros(2)), [OFFSET], atol=1e-5)


def test_an_nnx_module_in_minimize_is_copied_with_its_random_state():
    model = Network()
    before = loss(model)
    fitted = ttcg_jax.minimize(loss, model, **QUICK).x
    assert_is_the_nnx_fit(fitted)
    assert loss(model) == before
    kept, given = fitted.dropout.rngs, model.dropout.rngs
    assert kept.key[...] == given.key[...] and kept.count[...].dtype == given.count[...].dtype


class Twice(nnx.Module):
    """One layer under two names, and statistics that are no parameters."""

    def __init__(self):
        rngs = nnx.Rngs(0)
        self.norm = nnx.BatchNorm(2, use_running_average=True, use_scale=False, rngs=rngs)
        self.first = self.second = nnx.Linear(2, 1, rngs=rngs)

    def __call__(self, point):
        return self.first(self.norm(point)) + 3 * self.second(point)


@pytest.mark.thorough
@pytest.mark.usefixtures("as_users_write")
@pytest.mark.parametrize(
    ("fun", "jac"),
    [(nnx.jit(loss), None), (nnx.value_and_grad(loss), True), (loss, jax.grad(loss))],
    ids=["nnx.jit", "nnx.grad", "jax.grad"],
)
def test_an_nnx_module_keeps_its_ties_and_its_statistics(fun, jac):
    result = ttcg_jax.minimize(fun, Twice(), jac=jac, method="prp", gtol=1e-4)
    fitted = result.x
    assert result.success and fitted.first.kernel is fitted.second.kernel
    assert_allclose(fitted.first.kernel[...][:, 0], SLOPES / 4, atol=1e-3)
    assert (fitted.norm.mean[...] == 0).all() and (fitted.norm.var[...] == 1).all()


@pytest.mark.usefixtures("as_users_write")
def test_a_continued_nnx_module_has_errors_for_its_own_parameters_alone():
    options = {"method": "prp", "gtol": 1e-4, "bounds": ({"norm": 0.0}, {"norm": 0.0})}
    first = ttcg_jax.minimize(loss, Twice(), max_iter=1, **options)
    result = ttcg_jax.minimize(loss, first, hess_inv=True, **options)
    assert result.success and result.hess_inv.shape == (5, 5)
    assert "first.kernel" in str(result) and "second" not in str(result)


@pytest.mark.thorough
@pytest.mark.usefixtures("as_users_write")
def test_the_statistics_in_an_nnx_state_ride_along_in_a_batch():
    graph, state = nnx.split(Twice())
    out = ttcg_jax.multistart(
        lambda state: loss(nnx.merge(graph, state)),
        jax.tree.map(lambda leaf: jnp.stack([leaf, 2 * leaf]), state),
        method="prp",
        gtol=1e-4,
    )
    assert out.results.success.all()
    assert_allclose(out.results.x["norm"]["var"][...], [[1, 1], [2, 2]], rtol=0)


@pytest.mark.thorough
def test_an_nnx_state_in_optax_with_injected_hyperparameters():
    graph, params, rest = nnx.split(Network(), nnx.Param, ...)
    optimizer = optax.inject_hyperparams(ttcg_jax.ttcg, static_args="memory_size")(memory_size=3)
    params = trained(params, optimizer, lambda p: loss(nnx.merge(graph, p, rest)), jax.jit)
    assert_is_the_nnx_fit(nnx.merge(graph, params, rest))
