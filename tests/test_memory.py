"""Full memory, and the default's choice among the kinds of memory."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import ttcg_jax
from ttcg_jax import methods, minimize

FULL, N = methods.ttcg(memory="full"), 40
ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((N, N)))[0]
MATRIX = ROTATION * np.logspace(0, 2.5, N) @ ROTATION.T


def narrow(x):
    """Least where x is 1, with a condition number of 1e5 and no preferred axes."""
    z = jnp.asarray(MATRIX, x.dtype) @ (x - 1)
    return jnp.sum(jnp.sqrt(1 + z * z))


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_full_memory_needs_far_fewer_gradients_than_none(dtype):
    full, none = (minimize(narrow, np.zeros(N, dtype), (), m) for m in (FULL, methods.ttcg(0)))
    assert full.success and full.memory == "full" and full.x.dtype == dtype
    np.testing.assert_allclose(full.x, 1, atol=1e-2 if dtype == "float32" else 1e-5)
    assert 2 * full.nfev < none.nfev


def test_it_takes_pytrees_and_complex_leaves():
    def fun(p):
        return narrow(jnp.concatenate([p["z"].real, p["z"].imag, p["w"].ravel()]))

    res = minimize(fun, {"z": np.zeros(8, complex), "w": np.zeros((4, 6))}, method=FULL)
    assert res.success
    np.testing.assert_allclose(res.x["z"], 1 + 1j, atol=1e-5)


@pytest.mark.thorough
def test_it_keeps_to_bounds():
    upper = np.where(np.arange(N) % 3, np.inf, 0.9)
    full = minimize(narrow, np.zeros(N), method=FULL, bounds=(None, upper))
    pairs = minimize(narrow, np.zeros(N), method=methods.ttcg(9), bounds=(None, upper), gtol=1e-6)
    assert full.success and np.all(full.x <= upper) and np.any(full.x == upper)
    assert np.isclose(full.fun, pairs.fun, rtol=1e-7)


@pytest.mark.thorough
def test_it_runs_in_batches_and_goes_on_from_a_result():
    starts = np.linspace(-1, 2, 3 * N).reshape(3, N)
    options = {"method": FULL, "gtol": 1e-6}
    results = ttcg_jax.multistart(narrow, starts, **options).results
    assert results.success.all()
    np.testing.assert_allclose(results.x, 1, atol=1e-4)
    begun, whole = (minimize(narrow, starts[0], max_iter=k, **options) for k in (10, 15))
    np.testing.assert_allclose(minimize(narrow, begun, max_iter=5, **options).x, whole.x, atol=1e-6)


@pytest.mark.thorough
def test_it_serves_optax():
    opt = ttcg_jax.ttcg(method=FULL)

    def step(_, carry):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(narrow)(x, state=state)
        change, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=narrow)
        return x + change, state

    x, _ = jax.lax.fori_loop(0, 250, step, (jnp.zeros(N), opt.init(jnp.zeros(N))))
    np.testing.assert_allclose(x, 1, atol=1e-6)


def test_a_matrix_that_cannot_fit_is_refused_with_the_cure():
    with pytest.raises(ValueError, match="memory=20"):
        minimize(jnp.sum, np.zeros(10**6), method=FULL)


def choice(size, rows):
    def fun(x, matrix):
        return jnp.sum(jnp.tanh(matrix @ x) ** 2)

    shapes = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in [(size,), (rows, size)]]
    return jax.eval_shape(lambda x, matrix: minimize(fun, x, (matrix,)), *shapes)._state.memory


def test_the_default_chooses_by_size_and_cost():
    assert choice(12, 1) == choice(300, 1000) == "full"
    cheap = [choice(size, 1) for size in (50, 500, 990, 1010)]
    assert cheap[0] > cheap[1] > cheap[2] == 1 and cheap[3] == 0
    assert choice(1010, 400) > 0
    assert choice(20_000, 10_000) == 0
