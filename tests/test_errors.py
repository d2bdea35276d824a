"""`hess_inv=True`, against closed forms, NIST's certified errors and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from compilations import compilations
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

from ttcg_jax import minimize, multistart, scipy_method, sweep, sweep_sizes
from ttcg_jax._solve.derivatives.inverse import invert
from ttcg_jax._solve.results.uncertainty import Flaw

ROOT = np.random.default_rng(0).standard_normal((3, 3))
MATRIX = ROOT @ ROOT.T + np.eye(3)
ZERO = np.zeros(3)
QUICK = {"method": "prp", "gtol": 1e-7, "hess_inv": True}

# Misra1a, of NIST's Statistical Reference Datasets: D. Misra's dental research data (1978).
PRESSURE = [77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8, 378.4, 434.8, 477.3, 536.8, 593.1]
PRESSURE += [689.1, 760.0]
VOLUME = [10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02, 44.82, 50.76, 55.05, 61.01, 66.40]
VOLUME += [75.47, 81.78]
CERTIFIED = [2.3894212918e2, 5.5015643181e-4]
CERTIFIED_ERRORS, RESIDUAL_DEVIATION = [2.7070075241, 7.2668688436e-6], 1.0187876330e-1


def misra(b):
    pressure, volume = np.array([PRESSURE, VOLUME], b.dtype)
    return jnp.sum((-b[0] * jnp.expm1(-b[1] * pressure) - volume) ** 2) / 2 / RESIDUAL_DEVIATION**2


def quadratic(x, matrix=MATRIX, b=ZERO):
    return x @ matrix @ x / 2 - b @ x


def on_the_host(fun):
    """`fun` with its gradient, in a form that JAX cannot differentiate."""
    evaluate = jax.jit(jax.value_and_grad(fun))
    return lambda x: jax.pure_callback(lambda x: jax.device_get(evaluate(x)), (x[0], x), x)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_nists_certified_errors_where_the_scales_differ_by_a_million(dtype):
    result = minimize(misra, np.array(CERTIFIED, dtype), max_iter=0, **QUICK)
    assert result.stderr.dtype == result.hess_inv.dtype == dtype
    # NIST leaves the residuals' own curvature out of the Hessian.
    assert_allclose(result.stderr, CERTIFIED_ERRORS, rtol=5e-3)


def test_a_logistic_regression_agrees_with_statsmodels_and_prints_its_errors():
    rng = np.random.default_rng(1)
    design = sm.add_constant(rng.standard_normal((200, 2)) * [1, 50])
    outcomes = (rng.logistic(size=200) < design @ [0.5, -1, 0.02]).astype(float)
    reference = sm.Logit(outcomes, design).fit(disp=False)

    def fun(p, outcomes):
        logits = design @ ravel_pytree(p)[0]
        return jnp.sum(jax.nn.softplus(logits) - outcomes * logits)

    start = {"intercept": 0.0, "slopes": np.zeros(2)}
    with jax.check_tracer_leaks(False):
        result = minimize(fun, start, outcomes, hess_inv=True)
    assert_allclose(ravel_pytree(result.stderr)[0], reference.bse, rtol=1e-5)
    assert_allclose(result.hess_inv, reference.cov_params(), rtol=1e-4)
    lines = [line.split() for line in repr(result).splitlines()]
    assert lines[-1][0] == "slopes[1]"
    assert lines[-1][2:] == ["±", f"{reference.bse[2]:.3g}"]
    with compilations() as names:
        minimize(fun, start, 1 - outcomes, hess_inv=True)
    assert names == []


def test_a_variable_on_a_bound_is_left_out():
    b, lower = MATRIX @ [1.0, 0.0, 2.0] - [0, 3, 0], np.array([-9, 0, -9])
    result = jax.jit(lambda: minimize(quadratic, ZERO, (MATRIX, b), bounds=(lower, 9), **QUICK))()
    inverse, free = np.full((3, 3), np.nan), np.ix_([0, 2], [0, 2])
    inverse[free] = np.linalg.inv(MATRIX[free])
    assert_allclose(result.hess_inv, inverse)
    assert_allclose(result.stderr, np.sqrt(np.diag(inverse)))
    assert "NaN" not in result.message


def test_each_member_of_a_batch_has_its_own_errors_or_its_reason():
    singular = ROOT[:, :2] @ ROOT[:, :2].T
    matrices = np.stack([MATRIX, singular, np.diag([1.0, -1, 1]), MATRIX * np.nan, 4 * MATRIX])
    out = multistart(
        quadratic, np.zeros((5, 3)), matrices, batched_args=True, batch_size=2, **QUICK
    )
    results = out.results
    assert_allclose(results.hess_inv[::4], np.linalg.inv(matrices[::4]))
    assert np.isnan(results.hess_inv[1:4]).all()
    assert np.isnan(results.stderr[1:4]).all()
    for message, reason in zip(
        results.message[1:], ["singular", "not positive", "not finite"], strict=False
    ):
        assert f"Hessian at x is {reason}" in message
    assert "Hessian" not in results.message[0]


@pytest.mark.thorough
def test_the_floor_of_a_curved_valley_is_singular():
    result = minimize(
        lambda x: (x[0] * x[1] - 2) ** 2, np.array([3.0, 1.0]), **QUICK | {"gtol": 1e-5}
    )
    assert result.success
    assert np.isnan(result.stderr).all()
    assert "singular" in result.message


@pytest.mark.thorough
def test_padding_is_left_out_and_a_sweep_keeps_its_axes():
    def fun(x, size):
        return 2 * jnp.sum(jnp.where(jnp.arange(20, dtype=size.dtype) < size, x - 1, 0) ** 2)

    out = sweep_sizes(fun, np.zeros((2, 20)), [3, 20], **QUICK)
    assert_allclose(out.results.stderr, np.where(np.arange(20)[None] < [[3], [20]], 0.5, np.nan))
    swept = jax.eval_shape(lambda: sweep(quadratic, ZERO, grid={"c2": [0.1, 0.2]}, **QUICK))
    assert swept.results.hess_inv.shape == (2, 3, 3)


@pytest.mark.thorough
def test_a_custom_vjp():
    @jax.custom_vjp
    def fun(x):
        return jax.lax.stop_gradient(quadratic(x))

    fun.defvjp(lambda x: (fun(x), x), lambda x, cotangent: (cotangent * (MATRIX @ x),))
    assert_allclose(minimize(fun, ZERO, **QUICK).hess_inv, np.linalg.inv(MATRIX))


@pytest.mark.thorough
def test_a_gradient_from_the_host_is_differenced():
    result = minimize(on_the_host(misra), np.array(CERTIFIED), jac=True, max_iter=0, **QUICK)
    exact = np.linalg.inv(jax.jit(jax.hessian(misra))(np.array(CERTIFIED)))
    assert_allclose(result.hess_inv, exact, rtol=1e-5)


def through_scipy(fun, x0, **keywords):
    options = keywords.pop("options", {}) | QUICK
    return scipy.optimize.minimize(fun, x0, method=scipy_method, options=options, **keywords)


@pytest.mark.parametrize("jac", [jax.jit(jax.grad(misra)), None], ids=["given", "differenced"])
def test_scipy_method_meets_nists_certified_errors(jac):
    result = through_scipy(jax.jit(misra), CERTIFIED, jac=jac, options={"maxiter": 0})
    assert_allclose(result.stderr, CERTIFIED_ERRORS, rtol=5e-3)


def test_scipy_method_leaves_out_a_bound_and_gives_a_reason():
    def fun(x, weight):
        assert x[1] >= 0
        return 2 * (x[0] - 1) ** 2 * weight + (x[1] + 1) ** 2

    bounds = [(None, None), (0, None)]
    result = through_scipy(fun, [0, 1], args=(1,), bounds=bounds)
    assert_allclose(result.hess_inv, [[0.25, np.nan], [np.nan, np.nan]], rtol=1e-4)
    assert "singular" in through_scipy(fun, [0, 1], args=(0,), bounds=bounds).message


def test_the_solution_keeps_its_derivative_and_the_errors_have_none():
    def outputs(weight):
        result = minimize(lambda x: weight * x**2 - x, 0.0, **QUICK)
        return result.x, result.stderr

    values, changes = jax.jit(lambda: jax.jvp(outputs, (2.0,), (1.0,)))()
    assert_allclose([*values, *changes], [0.25, 0.5, -0.125, 0], atol=1e-6)


def test_a_matrix_that_cannot_fit_is_refused_before_the_objective_is_called():
    def never_called(x):
        raise AssertionError

    with pytest.raises(ValueError, match=r"GB to invert a matrix of 3000000 × 3000000"):
        minimize(never_called, np.broadcast_to(0.0, 3_000_000), hess_inv=True)
    with pytest.raises(ValueError, match="GB to invert 100000 matrices"):
        multistart(never_called, np.broadcast_to(0.0, (100_000, 5000)), hess_inv=True)


def test_nothing_is_filled_unless_asked():
    result = jax.eval_shape(lambda: minimize(quadratic, ZERO, method="prp"))
    assert (result.hess_inv, result.stderr) == (None, None)


def test_the_inverse_at_the_ends_of_single_precision():
    run = jax.jit(lambda hessian, free: invert(hessian, free, float(np.finfo(np.float32).eps)))
    units = np.array([1e-15, 1, 1e15])
    hessian = np.float32(MATRIX * np.outer(units, units))
    found = run(hessian, np.ones(3, bool))
    assert_allclose(found.stderr, np.sqrt(np.diag(np.linalg.inv(MATRIX))) / units, rtol=1e-5)
    all_held = run(hessian, np.zeros(3, bool))
    assert_array_equal([found.flaw, all_held.flaw], int(Flaw.NONE))
    assert np.isnan(all_held.stderr).all()
