"""Scale, single precision, and the end of a solve at the rounding floor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_cases import rosenbrock

import ttcg_jax
from ttcg_jax import Status, methods
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.vector import Vector

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.standard_normal((5000, 20)).astype(np.float32)
SIGNAL = FEATURES @ RANDOM.standard_normal(20).astype(np.float32)
LABELS = np.sign(SIGNAL + 3 * RANDOM.standard_normal(5000)).astype(np.float32)
TARGETS = (SIGNAL + RANDOM.standard_normal(5000)).astype(np.float32)


def scaled_rosenbrock(x, scale):
    return scale * rosenbrock(x)


@pytest.mark.parametrize("memory", [None, pytest.param(0, marks=pytest.mark.thorough)])
@pytest.mark.parametrize(("dtype", "gtol"), [(np.float64, 1e-7), (np.float32, 1e-3)])
def test_the_scale_of_f_changes_neither_answer_nor_cost(dtype, gtol, memory):
    x0 = np.array([-1.2, 1, 0.5], dtype)
    powers = [*range(-20, 21), *((-150, 150, -290, 290) if dtype is np.float64 else (-30, 30))]
    costs = []
    for power in powers:
        scale = dtype(10.0**power)
        res = ttcg_jax.minimize(
            scaled_rosenbrock, x0, scale, method=methods.ttcg(memory), gtol=dtype(gtol) * scale
        )
        assert res.success, power
        np.testing.assert_allclose(res.x, 1, atol=10 * gtol)
        costs.append(int(res.nfev))
    # Each scale rounds differently, and a curved valley amplifies that.
    np.testing.assert_allclose(np.quantile(costs, [0.1, 0.9]), np.median(costs), rtol=0.5)
    assert max(costs) < 3 * np.median(costs)


def logistic(w, weight):
    return weight * jnp.sum(jax.nn.softplus(-LABELS * (FEATURES @ w)))


def least_squares(w, weight):
    return weight * jnp.sum((FEATURES @ w - TARGETS) ** 2)


def by_newtons_method():
    w, signed = np.zeros(20), (LABELS[:, None] * FEATURES).astype(float)
    for _ in range(20):
        wrong = 1 / (1 + np.exp(signed @ w))
        w += np.linalg.solve(signed.T @ ((wrong * (1 - wrong))[:, None] * signed), wrong @ signed)
    return w


def by_a_factorization():
    return np.linalg.lstsq(FEATURES.astype(float), TARGETS)[0]


@pytest.mark.parametrize(
    ("fun", "answer"),
    [
        (logistic, by_newtons_method),
        pytest.param(least_squares, by_a_factorization, marks=pytest.mark.thorough),
    ],
)
def test_single_precision_fits_succeed_as_a_sum_and_as_a_mean(fun, answer):
    fits = [
        ttcg_jax.minimize(fun, np.zeros(20, np.float32), np.float32(weight))
        for weight in (1, 1 / 5000)
    ]
    for res in fits:
        assert res.success and res.nfev < 100
        np.testing.assert_allclose(res.x, answer(), atol=1e-3)


def test_a_tolerance_that_the_user_gives_is_never_widened():
    res = ttcg_jax.minimize(least_squares, np.zeros(20, np.float32), np.float32(1), gtol=1e-9)
    assert int(res.status) == Status.PRECISION_LIMIT and not res.success and res.nfev < 100
    again = ttcg_jax.minimize(least_squares, res.x, np.float32(1), gtol=1e-9)
    assert int(again.status) == Status.PRECISION_LIMIT and again.nfev < 60


@pytest.mark.thorough
def test_a_small_single_precision_network_succeeds():
    t = np.linspace(-2, 2, 64, dtype=np.float32)[:, None]
    shapes = {"w": (1, 12), "b": (1, 12), "v": (12, 1)}
    start = {
        k: np.random.default_rng(1).normal(size=s).astype(np.float32) for k, s in shapes.items()
    }

    def loss(p):
        decay = 1e-4 * sum(jnp.sum(leaf**2) for leaf in p.values())
        return jnp.mean((jnp.tanh(t @ p["w"] + p["b"]) @ p["v"] - np.sin(2 * t)) ** 2) + decay

    res = ttcg_jax.minimize(loss, start)
    assert res.success and res.fun < 0.01


@pytest.mark.thorough
def test_sums_stay_accurate_over_ten_million_single_precision_terms():
    # Two curvatures: conjugate gradients end in two steps, if their inner products are right.
    def fun(x):
        return jnp.sum(jnp.where(jnp.arange(x.size) % 2 == 0, 1, 9).astype(x.dtype) * (x - 1) ** 2)

    res = ttcg_jax.minimize(
        fun, np.full(10**7, 3, np.float32), preconditioner="identity", gtol=1e-3
    )
    assert res.success and res.nit <= 4


@pytest.mark.thorough
def test_noise_from_cancellation_does_not_end_the_solve():
    # Near its minimum this f is about 0, as the difference of terms of size 1.
    arwhead = ttcg_jax.problems.get("arwhead")
    res = ttcg_jax.minimize(arwhead.fun, arwhead.x0(2000), gtol=1e-9)
    assert res.success
    np.testing.assert_allclose(res.x, np.r_[np.ones(1999), 0], atol=1e-8)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_refused(dtype):
    with pytest.raises(TypeError, match=r"astype\(jnp.float32\)"):
        ttcg_jax.minimize(rosenbrock, jnp.zeros(3, dtype))


def test_a_healthy_solve_does_not_trip_debug_nans():
    with jax.debug_nans(True):
        res = ttcg_jax.minimize(rosenbrock, np.array([-1.2, 1.0]), history=True)
    assert res.success
    np.testing.assert_allclose(res.x, 1, atol=1e-4)


@pytest.mark.thorough
def test_a_missing_term_is_not_taken_for_rounding():
    def value_and_wrong_gradient(x):
        return rosenbrock(x) + jnp.sum(x**2), jax.grad(rosenbrock)(x)

    starts = 2 * np.random.default_rng(0).normal(size=(40, 2)).astype(np.float32)
    results = ttcg_jax.multistart(
        value_and_wrong_gradient, starts, method=methods.ttcg(0), jac=True
    ).results
    assert np.max(results.gtol) < 0.05
    # A success can only be where the gradient's own function has next to nothing left to gain.
    assert np.all(jax.vmap(rosenbrock)(results.x[results.success]) < 1e-3)
    assert np.mean(np.asarray(results.status) == Status.LINE_SEARCH_FAILED) > 0.6


@pytest.mark.parametrize("size", [5, 64, 1203, 2**17 + 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_frequent_reduction_keeps_every_term_and_a_nan(size, dtype):
    @jax.jit
    def reduced(entries):
        v = Vector((entries,))
        return reduce_together({"sum": v * v}, {"most": abs(v)}, is_frequent=True)

    entries = np.random.default_rng(0).normal(size=size).astype(dtype)
    entries[-1] = -9
    found = reduced(entries)
    assert found["most"] == 9
    np.testing.assert_allclose(found["sum"], np.sum(entries.astype(float) ** 2), rtol=1e-5)
    entries[1] = np.nan
    assert np.isnan(list(reduced(entries).values())).all()
