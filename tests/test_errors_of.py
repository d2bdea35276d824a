"""Errors of functions of the solution, and what the data leaves undetermined."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from iminuit import Minuit
from numpy.testing import assert_allclose, assert_array_equal

import ttcg_jax
from ttcg_jax import minimize
from ttcg_jax.manifolds import Sphere

pytestmark = pytest.mark.usefixtures("as_users_write")
thorough = pytest.mark.thorough
RANDOM = np.random.default_rng(0)
GROUPS, SLOPE = RANDOM.integers(0, 3, 120), RANDOM.normal(size=120)
OUTCOMES = GROUPS + 2 * SLOPE + RANDOM.normal(size=120)
TIMES = np.linspace(0, 4, 40)
COUNTS = 2 * np.exp(-0.7 * TIMES) + RANDOM.normal(0, 0.05, 40)


def dummies(p):
    fitted = p["intercept"] + 1e4 * p["levels"][GROUPS] + 1e-3 * p["slope"] * SLOPE
    return jnp.sum((fitted - OUTCOMES.astype(fitted.dtype)) ** 2) / 2


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=thorough)])
def test_dummies_that_sum_to_the_intercept_against_statsmodels(dtype):
    start = {"intercept": np.zeros(()), "levels": np.zeros(3), "slope": np.zeros(())}
    reference = sm.OLS(OUTCOMES, np.c_[np.ones(120), GROUPS == 1, GROUPS == 2, SLOPE]).fit()
    covariance = reference.normalized_cov_params

    def outputs(p):
        return {"contrast": 1e4 * (p["levels"][1:] - p["levels"][0]), "level": p["levels"][0]}

    with jax.enable_x64(dtype == "float64"):
        res = minimize(dummies, start, hess_inv=True, errors_of=outputs).raise_if_failed()
    res, rtol = (
        jax.device_get(pickle.loads(pickle.dumps(res))),
        1e-6 if dtype == "float64" else 0.02,
    )
    assert_allclose(res.stderr["slope"], 1e3 * covariance[3, 3] ** 0.5, rtol)
    assert res.undetermined["intercept"] and res.undetermined["levels"].all()
    assert not res.undetermined["slope"] and np.isnan(res.stderr["levels"]).all()
    assert_array_equal(np.isfinite(res.hess_inv), np.outer(*[np.arange(5) == 4] * 2))
    assert_allclose(res.errors.value["contrast"], reference.params[1:3], 1e-2)
    assert_allclose(res.errors.covariance[:2, :2], covariance[1:3, 1:3], max(rtol, 1e-3))
    assert np.isnan(res.errors.stderr["level"])
    assert "intercept, levels[0], levels[1], levels[2] are NaN" in res.message
    assert "errors of level are NaN" in res.message and "measured curvature" in res.message
    lines = {line.split()[0]: line.split()[2:] for line in repr(res).splitlines()}
    assert lines["levels[1]"] == ["undetermined"] and lines["slope"][0] == "±"


# JAX may give a NumPy array the dtype that it had in an earlier trace, so these convert theirs.
def decay(p):
    times, counts = TIMES.astype(p.dtype), COUNTS.astype(p.dtype)
    return jnp.sum(((p[0] * jnp.exp(-p[1] * times) - counts) / p[2]) ** 2 / 2 + jnp.log(p[2]))


@thorough
def test_a_curve_fit_against_iminuit_and_a_variable_on_a_bound():
    def area(p):
        return jnp.append(p, p[0] / p[1])

    res = minimize(
        decay, np.ones(3), bounds=(np.full(3, 1e-6), None), hess_inv=True, errors_of=area
    )
    peer = Minuit(jax.jit(decay), np.asarray(res.x))
    peer.errordef, peer.strategy = Minuit.LIKELIHOOD, 2
    slopes, covariance = jax.jacobian(area)(res.x), np.array(peer.hesse().covariance)
    assert_allclose(res.stderr, peer.errors, 2e-3)
    assert_allclose(res.errors.stderr**2, np.diag(slopes @ covariance @ slopes.T), 4e-3)
    assert not res.undetermined.any()
    held = minimize(
        decay, np.ones(3), bounds=(np.array([0, 0.8, 1e-6]), None), hess_inv=True, errors_of=area
    )
    assert_allclose(held.errors.stderr[:3], np.nan_to_num(held.stderr), 1e-4)
    assert not held.undetermined.any() and "on a bound" in repr(held)


def two_products(p):
    return decay(jnp.stack([p[0] * p[1], p[2], p[3] * p[4]]))


def separated(p):
    flag = (SLOPE > 1) & (OUTCOMES > 1)
    logits = p[0] * flag + p[1] + p[2] * GROUPS.astype(p.dtype)
    return jnp.sum(jnp.logaddexp(0, logits) - (OUTCOMES > 1) * logits)


def softmax(p):
    logits = jax.nn.log_softmax(p[:3] + p[3] * SLOPE.astype(p.dtype)[:, None] * np.arange(3))
    return -jnp.sum(logits[np.arange(120), GROUPS.astype(np.int32)])


def vanishing_variance(p):
    variance = 4 + jnp.exp(p[0])
    return jnp.sum((SLOPE.astype(p.dtype) - p[1]) ** 2 / variance + jnp.log(variance)) / 2


@thorough
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("fun", "start", "left_open", "pinned"),
    [
        (two_products, [1.0, 1, 1, 0.3, 0.3], [0, 1, 3, 4], [1, 4]),
        (separated, [0.0, 0, 0], [0], [0]),
        (softmax, [0.0, 0, 0, 0], [0, 1, 2], [0]),
        (vanishing_variance, [0.0, 0], [0], [0]),
    ],
)
def test_what_is_left_open_spoils_no_other_error(fun, start, left_open, pinned, dtype):
    with jax.enable_x64(dtype == "float64"):
        res = minimize(fun, np.array(start), hess_inv=True, errors_of=lambda x: x)
        hessian = np.asarray(jax.jit(jax.hessian(fun))(res.x), float)
    res = jax.device_get(res)
    assert res.success and np.flatnonzero(res.undetermined).tolist() == left_open
    kept = np.setdiff1d(range(len(start)), pinned)
    expected = np.full(len(start), np.nan)
    expected[kept] = np.diag(np.linalg.inv(hessian[np.ix_(kept, kept)])) ** 0.5
    expected[left_open] = np.nan
    for found in (res.stderr, res.errors.stderr):
        assert_allclose(found, expected, 1e-3 if dtype == "float64" else 0.03)


def chain(x, weight=1e-3):
    return (jnp.sum(jnp.diff(x) ** 2) + weight * jnp.sum((x - 1) ** 2)) / 2


@thorough
@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-3), ("float32", 0.03)])
def test_a_few_outputs_of_a_large_model(dtype, rtol):
    def outputs(x):
        return jnp.append(x[50_000:50_004], x.mean())

    res = minimize(chain, np.zeros(100_000, dtype), errors_of=outputs)
    # Far from the ends, the inverse is a geometric decay.
    rate = np.arccosh(1 + 1e-3 / 2)
    inverse = np.exp(-rate * np.abs(np.subtract.outer(range(4), range(4)))) / (2 * np.sinh(rate))
    assert_allclose(res.errors.covariance[:4, :4], inverse, rtol)
    assert_allclose(res.errors.stderr[4], 0.1, rtol)


@thorough
def test_a_manifold_real_and_complex():
    def fun(u):
        return jnp.sum(np.arange(4) * (u.real**2 + u.imag**2))

    expected = np.r_[0, 1 / np.sqrt(2 * np.arange(1, 4))]
    real = minimize(fun, np.ones(4), manifold=Sphere(), hess_inv=True, errors_of=lambda u: u)
    assert_allclose([real.stderr, real.errors.stderr], [expected] * 2, atol=1e-4)

    def outputs(u):
        return (u[1:] / u[0]).real, jnp.angle(u[0])

    ratios, phase = minimize(
        fun, np.full(4, 1 + 1j), manifold=Sphere(), errors_of=outputs
    ).errors.stderr
    assert_allclose(ratios, expected[1:], 1e-3)
    assert np.isnan(phase)


@thorough
def test_each_member_has_its_own_errors_or_its_reason_and_the_value_a_derivative():
    def fun(x, weight):
        return jnp.sum(weight * x**2 / 2 - x * (weight > 0))

    options = {"gtol": 1e-9, "errors_of": jnp.sum, "method": "prp"}
    weights = np.array([[1.0, 4], [1, -1], [4, 4]])
    out = ttcg_jax.multistart(fun, np.zeros((3, 2)), (weights,), batched_args=True, **options)
    mapped = jax.jit(jax.vmap(lambda w: minimize(fun, np.zeros(2), (w,), **options)))(weights)
    for results in (out.results, mapped):
        assert_allclose(results.errors.stderr**2, [1.25, np.nan, 0.5], 1e-6)
        assert "not positive" in results.message[1] and "NaN" not in results.message[0]
    slope = jax.grad(lambda w: minimize(fun, np.zeros(2), (w,), **options).errors.value)(weights[0])
    assert_allclose(slope, [-1, -1 / 16], 1e-6)


@pytest.mark.parametrize("function", [3, lambda x: x * 1j, lambda x: x > 0, lambda x: None])
def test_a_function_that_has_no_errors_is_refused(function):
    with pytest.raises(TypeError, match="errors_of must"):
        minimize(chain, np.zeros(3), errors_of=function)


def test_a_failure_can_be_raised_with_its_cure():
    options = {"method": "prp", "gtol": 1e-6}
    solved, capped = (minimize(chain, np.arange(4.0), max_iter=k, **options) for k in (999, 1))
    assert solved.raise_if_failed() is solved and "within gtol." in solved.message
    with pytest.raises(RuntimeError, match=r"ended as MAX_ITER.*Raise max_iter"):
        capped.raise_if_failed()
    both = jax.tree.map(lambda *leaves: np.stack(leaves), solved, capped)
    with pytest.raises(RuntimeError, match=r"1 of 2 solves failed. That at \[1\]"):
        both.raise_if_failed()
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(ttcg_jax.Result.raise_if_failed)(solved)
