"""`scale_by_ttcg`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from ttcg_jax import methods, scale_by_ttcg

WEIGHTS = np.arange(1.0, 7)
START = np.linspace(-2, 0.5, 6)


def bowl(x):
    return jnp.sum(WEIGHTS.astype(x.dtype) * ((x - 1) ** 2 + 0.1 * (x - 1) ** 4))


def descend(opt, loss, x, steps):
    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(x, updates), state), None

    return jax.lax.scan(step, (x, opt.init(x)), length=steps)[0][0]


def directions_at(opt, points):
    state, directions = opt.init(points[0]), []
    for x in points:
        direction, state = opt.update(jax.grad(bowl)(x), state, x)
        directions.append(direction)
    return directions


def test_a_step_along_the_direction_gives_the_textbook_formula():
    g0 = jax.grad(bowl)(START)
    x1 = START - 0.01 * g0
    g1 = jax.grad(bowl)(x1)
    first, second = directions_at(scale_by_ttcg("fr", restart="never"), [START, x1])
    np.testing.assert_allclose(first, g0)
    np.testing.assert_allclose(second, g1 + (g1 @ g1) / (g0 @ g0) * g0)


def test_the_step_is_the_real_change_of_the_parameters():
    s = np.array([0.1, 0.1, 0.0, 0.05, 0.1, 0.02])
    g = jax.grad(bowl)(START + s)
    y = g - jax.grad(bowl)(START)
    _, direction = directions_at(scale_by_ttcg("tt_hs", restart="never"), [START, START + s])
    np.testing.assert_allclose(direction, g - (g @ y) / (s @ y) * s + (g @ s) / (s @ y) * y)


@pytest.mark.parametrize(
    "rest",
    [
        [optax.scale_by_learning_rate(optax.linear_schedule(0.0, 0.7, 5))],
        [optax.scale(-1.0), optax.clip(0.1)],
        pytest.param(
            [optax.scale(-1.0), optax.scale_by_zoom_linesearch(20)], marks=pytest.mark.thorough
        ),
    ],
    ids=["warm-up from zero", "clipping", "zoom"],
)
def test_it_converges_in_a_chain(rest):
    opt = optax.chain(scale_by_ttcg(memory_size=0), *rest)
    # optax's own search mixes integers with floats.
    with jax.numpy_dtype_promotion("standard"):
        np.testing.assert_allclose(descend(opt, bowl, START, 120), 1, atol=1e-6)


@pytest.mark.thorough
def test_a_gradient_whose_square_overflows_is_no_obstacle():
    opt = optax.chain(scale_by_ttcg(), optax.scale(-1.0))
    x = descend(opt, lambda x: 1e20 * bowl(x), START.astype(np.float32), 60)
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, 1, atol=1e-3)


def test_every_method_keeps_the_types_of_its_state():
    params = {"w": np.ones(3, np.float32), "z": np.ones(2, complex)}
    for name in methods._BY_NAME:
        opt = scale_by_ttcg(name)
        before = jax.eval_shape(opt.init, params)
        _, state = jax.eval_shape(opt.update, params, before, params)
        assert jax.tree.flatten(state) == jax.tree.flatten(before), name


def test_missing_arguments_show_the_call():
    opt = scale_by_ttcg(methods.modified_secant(methods.tt_hs()))
    with pytest.raises(TypeError, match=r"update\(grad, state, params\)"):
        opt.update(START, opt.init(START))
    with pytest.raises(TypeError, match="value=value"):
        opt.update(START, opt.init(START), START)


@pytest.mark.thorough
def test_it_needs_exact_gradients_as_the_manual_says():
    rng = np.random.default_rng(0)
    features = jnp.asarray(rng.normal(size=(2048, 300)) * np.geomspace(1, 0.03, 300))
    targets = features @ rng.normal(size=300) + 0.1 * rng.normal(size=2048)

    def misfit(w, rows=slice(None)):
        return jnp.mean((features[rows] @ w - targets[rows]) ** 2)

    def final_misfits(scaling, batch):
        def train(rate):
            opt = optax.chain(scaling, optax.scale(-rate))

            def step(carry, key):
                w, state = carry
                rows = jax.random.randint(key, (batch,), 0, 2048) if batch else slice(None)
                updates, state = opt.update(jax.grad(misfit)(w, rows), state, w)
                return (optax.apply_updates(w, updates), state), None

            w, keys = jnp.zeros(300), jax.random.split(jax.random.key(0), 300)
            return misfit(jax.lax.scan(step, (w, opt.init(w)), keys)[0][0])

        misfits = jax.jit(jax.vmap(train))(jnp.array([0.01, 0.03, 0.1, 0.3, 1.0]))
        print(batch, misfits)
        return np.nanmin(misfits)

    least = misfit(np.linalg.lstsq(features, targets)[0])
    assert final_misfits(scale_by_ttcg(), None) < 1.001 * least
    noisy = final_misfits(scale_by_ttcg(), 32)
    with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer power
        assert noisy > final_misfits(optax.scale_by_adam(), 32)
