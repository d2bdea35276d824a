"""Models as the unknowns, as the users of Equinox and tinygp hold them."""

import collections
import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import tinygp
from numpy.testing import assert_allclose

import ttcg_jax

POINTS = np.random.default_rng(0).uniform(-2, 2, (50, 2))
SLOPES, OFFSET = np.array([2.0, -1.0]), 0.5
VALUES = POINTS @ SLOPES + OFFSET
QUICK = {"method": "prp", "gtol": 1e-7}


def loss(model):
    return jnp.mean((jax.vmap(model)(POINTS).ravel() - VALUES) ** 2)


def halve(y):
    return y / 2


def equinox_model():
    """Its activation is a leaf, and no number."""
    return eqx.nn.Sequential([eqx.nn.Linear(2, 1, key=jax.random.key(0)), eqx.nn.Lambda(halve)])


def assert_is_the_equinox_fit(model):
    assert isinstance(model, eqx.nn.Sequential) and model[1].fn is halve
    assert_allclose(model.layers[0].weight[0], 2 * SLOPES, atol=1e-5)
    assert_allclose(model(np.zeros(2)), [OFFSET], atol=1e-5)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Plane:
    slopes: jax.Array
    offset: jax.Array
    link: Callable | None = None
    name: str | None = None

    def __call__(self, point):
        return (self.link or jnp.asarray)(point @ self.slopes + self.offset)


def test_an_equinox_model_in_minimize_its_callback_and_a_continued_solve():
    seen = []
    first = ttcg_jax.minimize(loss, equinox_model(), max_iter=1, callback=seen.append, **QUICK)
    assert seen[0].x[1].fn is halve and not first.success
    result = ttcg_jax.minimize(loss, first, **QUICK)
    assert result.success and "layers.0.bias" in str(result)
    assert_is_the_equinox_fit(result.x)


def test_a_tinygp_kernel_in_minimize_with_no_option():
    times = np.linspace(0, 3, 5)
    wanted = 4 * np.exp(-((times[:, None] - times[None]) ** 2) / (2 * 0.7**2))
    kernel = 1.0 * tinygp.kernels.ExpSquared(1.0)
    result = ttcg_jax.minimize(lambda k: jnp.sum((k(times, times) - wanted) ** 2), kernel)
    assert result.success and type(result.x) is type(kernel)
    assert_allclose([result.x.kernel1.value, abs(result.x.kernel2.scale)], [4, 0.7], rtol=1e-5)


@pytest.mark.thorough
def test_an_ensemble_of_equinox_models_in_multistart():
    starts = jax.tree.map(
        lambda a: jnp.stack([a, a + 1]) if eqx.is_array(a) else a, equinox_model()
    )
    out = ttcg_jax.multistart(loss, starts, **QUICK)
    assert_is_the_equinox_fit(out.best.x)
    assert_allclose(eqx.filter_vmap(loss)(out.results.x), [0, 0], atol=1e-10)


@pytest.mark.thorough
def test_a_callable_dataclass_in_a_sweep():
    plane = Plane(jnp.zeros(2), jnp.zeros(()), halve, "ceiling")
    out = ttcg_jax.sweep(loss, plane, method="prp", grid={"c2": [0.1, 0.2, 0.3]}, gtol=1e-7)
    assert_allclose(out.results.x.offset, [2 * OFFSET] * 3, atol=1e-5)
    assert isinstance(out.results.x, Plane)
    assert (out.results.x.link, out.results.x.name) == (halve, "ceiling")


def trained(model, optimizer, loss=loss, wrap=lambda step: step):
    def step(model, state):
        value, grad = eqx.filter_value_and_grad(loss)(model)
        updates, state = optimizer.update(grad, state, model, value=value, grad=grad, value_fn=loss)
        return eqx.apply_updates(model, updates), state

    step, state = wrap(step), optimizer.init(model)
    for _ in range(10):
        model, state = step(model, state)
    return model


@pytest.mark.parametrize(
    "wrap",
    [pytest.param(lambda step: step, marks=pytest.mark.thorough), eqx.filter_jit],
    ids=["plain", "jitted"],
)
def test_an_equinox_model_in_optax(wrap):
    assert_is_the_equinox_fit(trained(equinox_model(), ttcg_jax.ttcg("prp"), wrap=wrap))


def test_an_equinox_model_in_the_numpyro_optimizer():
    """`SVI` itself takes only arrays."""
    optimizer = ttcg_jax.numpyro_optimizer(**QUICK)
    state = optimizer.init({"model": equinox_model()})
    _, state = optimizer.eval_and_update(lambda params: (loss(params["model"]), None), state)
    assert_is_the_equinox_fit(optimizer.get_params(state)["model"])


@pytest.mark.thorough
def test_a_callable_dataclass_in_svi():
    def model():
        plane = numpyro.param("plane", lambda key: Plane(jnp.zeros(2), jnp.zeros(())))
        numpyro.factor("fit", -loss(plane))

    optimizer = ttcg_jax.numpyro_optimizer(**QUICK)
    svi = numpyro.infer.SVI(model, lambda: None, optimizer, numpyro.infer.Trace_ELBO())
    state, _ = jax.jit(svi.stable_update)(svi.init(jax.random.key(0)))
    assert state.optim_state[1].success
    assert_allclose(svi.get_params(state)["plane"](POINTS), VALUES, atol=1e-5)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Declared:
    guess: float
    setting: int
    rider: object


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Undeclared:
    guess: object
    rider: object


Named = collections.namedtuple("Named", "guess rider")


@pytest.mark.parametrize(
    ("x0", "unknowns"),
    [
        (Named(1, False), 1),
        (Named(np.array([1, 0]), "log"), 2),
        (Undeclared(1, False), 1),
        (Declared(1, 3, False), 1),
        (Declared(1, 3, "log"), 1),
        (Undeclared([1.0, 3], halve), 1),
        (Plane(np.zeros(2), np.arange(3), True), 2),
    ],
)
def test_an_integer_is_a_guess_unless_it_is_a_models_setting(x0, unknowns):
    first = jax.tree.leaves(x0)[0]
    result = jax.eval_shape(
        lambda: ttcg_jax.minimize(lambda x: jnp.sum(jax.tree.leaves(x)[0] ** 2), x0, **QUICK).jac
    )
    assert [leaf.size for leaf in jax.tree.leaves(result)] == [unknowns] == [np.size(first)]
