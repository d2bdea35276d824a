"""`ttcg` takes the arguments of `optax.lbfgs`, with their meanings."""

import functools
import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from ttcg_jax import methods, ttcg

START = np.zeros(4)
BACKTRACKING = optax.scale_by_backtracking_linesearch(20, store_grad=True)


def bowl(x, penalty=0.0):
    return jnp.sum(jnp.linspace(1, 30, x.size, dtype=x.dtype) * jnp.cosh(x - 1) + penalty * x**2)


def searching(opt, x, state):
    value, grad = optax.value_and_grad_from_state(bowl)(x, state=state)
    return opt.update(grad, state, x, value=value, grad=grad, value_fn=bowl)


def like_adam(opt, x, state):
    return opt.update(jax.grad(bowl)(x), state, x)


def train(opt, update, steps):
    """The parameters after each update, and the last state."""

    def body(carry, _):
        step, state = update(opt, *carry)
        x = optax.apply_updates(carry[0], step)
        return (x, state), x

    (_, state), path = jax.lax.scan(body, (START, opt.init(START)), length=steps)
    return path, state


def shapes_of_state(opt):
    return jax.tree.flatten(jax.eval_shape(opt.init, START))


def test_every_argument_of_lbfgs_is_taken():
    assert set(inspect.signature(optax.lbfgs).parameters) <= set(inspect.signature(ttcg).parameters)


@pytest.mark.parametrize(
    ("options", "update"),
    [
        ({"learning_rate": 0.5}, searching),
        pytest.param({"linesearch": BACKTRACKING}, searching, marks=pytest.mark.thorough),
        pytest.param({"scale_init_precond": False}, searching, marks=pytest.mark.thorough),
        ({"learning_rate": 0.5, "linesearch": None, "memory_size": 3}, like_adam),
        pytest.param({"linesearch": None}, like_adam, marks=pytest.mark.thorough),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else value.__name__,
)
def test_a_program_for_lbfgs_converges(options, update):
    path, state = train(ttcg(**options), update, 60)
    np.testing.assert_allclose(path[-1], 1, atol=1e-5)
    assert optax.tree.get(state, "count") == 60


def test_a_schedule_scales_each_step_and_an_unscaled_start_is_the_gradient():
    def rate(count):
        return jnp.where(count < 3, 0.01, 0.0)

    ours, _ = train(ttcg(rate, 5, False, None), like_adam, 5)
    np.testing.assert_allclose(ours[0], -0.01 * jax.grad(bowl)(START))
    assert bowl(ours[2]) < bowl(ours[1]) and np.array_equal(ours[2], ours[4])


def test_optaxs_search_is_the_one_that_runs():
    short = optax.scale_by_zoom_linesearch(5, max_learning_rate=0.01)
    _, state = train(ttcg(linesearch=short), searching, 2)
    assert 0 < optax.tree.get(state, "learning_rate") <= 0.01


@pytest.mark.thorough
def test_none_for_linesearch_keeps_our_search_where_update_gets_a_value_fn():
    path, state = train(ttcg(linesearch=None, memory_size=0), searching, 4)
    np.testing.assert_allclose(path, train(ttcg(memory_size=0), searching, 4)[0])
    np.testing.assert_allclose(optax.tree.get(state, "value"), bowl(path[-1]))


def test_positions_are_those_of_lbfgs_after_a_rate():
    assert shapes_of_state(ttcg(None, 3)) == shapes_of_state(ttcg(memory_size=3))
    assert shapes_of_state(ttcg(None, 3)) != shapes_of_state(ttcg(None, 2))
    named = ttcg(learning_rate=0.1, memory_size=3, linesearch=BACKTRACKING)
    assert shapes_of_state(ttcg(0.1, 3, True, BACKTRACKING)) == shapes_of_state(named)


@pytest.mark.thorough
def test_the_rate_can_be_injected():
    inject = optax.inject_hyperparams(ttcg)
    for opt in (inject(learning_rate=0.5, linesearch=None), inject(0.5, linesearch=None)):
        state = opt.init(START)
        step = like_adam(opt, START, state)[0]
        (name,) = state.hyperparams
        state.hyperparams[name] *= 2
        np.testing.assert_allclose(like_adam(opt, START, state)[0], 2 * step)


def trace_update(loss, x, **extra):
    opt = ttcg(memory_size=0)
    value, grad = jax.value_and_grad(loss)(x)
    update = functools.partial(opt.update, value=value, grad=grad, value_fn=loss, **extra)
    return jax.eval_shape(update, grad, opt.init(x), x)[0]


def test_a_keyword_that_value_fn_does_not_take_gets_a_warning():
    with pytest.warns(UserWarning, match=r"take penalti, .* takes \(x, penalty\)"):
        trace_update(bowl, START, penalti=5.0)
    trace_update(lambda x, **_: bowl(x), START, for_another=1)  # warnings are errors here


def test_a_bfloat16_loss_gives_float32_steps():
    step = trace_update(lambda x: bowl(x).astype(jnp.bfloat16), START.astype(np.float32))
    assert step.dtype == np.float32


@pytest.mark.parametrize("options", [{}, {"learning_rate": 0.1}, {"linesearch": None}], ids=str)
def test_init_takes_shapes_alone(options):
    mesh = jax.make_mesh((1,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    sharding = jax.NamedSharding(mesh, jax.P("rows"))
    shapes = {
        "w": jax.ShapeDtypeStruct((4, 3), np.float32, sharding=sharding),
        "b": jax.ShapeDtypeStruct((), np.float32),
    }
    opt = ttcg(**options)
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    chex.assert_trees_all_equal(opt.init(shapes), opt.init(zeros))
    assert optax.tree.get(opt.init(shapes), "grad")["w"].sharding.is_equivalent_to(sharding, 2)


@pytest.mark.parametrize(
    ("make", "cure"),
    [
        (lambda: ttcg(linesearch="strong_wolfe"), "with line_search="),
        (lambda: ttcg(line_search="armijo", linesearch=BACKTRACKING), "Leave it out"),
        (lambda: ttcg(line_search="armijo", learning_rate=0.1), "Leave it out"),
        (lambda: ttcg(learning_rate="fast"), "learning_rate must be a real number"),
        (lambda: ttcg(0.1, learning_rate=0.2), "multiple values"),
        (lambda: ttcg(methods.fr), "what a function of ttcg_jax.methods returns"),
    ],
)
def test_a_bad_argument_names_its_cure(make, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        make()
