"""Derivatives and error bars do not depend on a variable's unit, nor on a bound that is idle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from ttcg_jax import minimize, scipy_method

# Waiting times, whose mean is the best lifetime; and readings, whose mean is the best level.
WAITS, READINGS = np.array([0.4, 1.1, 0.2, 2.3]), np.array([2.0, 3.5, 3.5])
NO_BOUNDS = np.full(2, -np.inf), np.full(2, np.inf)


def surprise(x, waits, xp=jnp):
    """The negative log-likelihood of x = (lifetime, level)."""
    return xp.sum(xp.log(x[0]) + waits / x[0]) + xp.sum((READINGS - x[1]) ** 2) / 2


def best(unit):
    return np.array([unit * WAITS.mean(), READINGS.mean()])


def errors(unit):
    return np.array([unit * WAITS.mean() / np.sqrt(WAITS.size), 1 / np.sqrt(READINGS.size)])


def bounds_for(kind, unit):
    return {
        "none": NO_BOUNDS,
        "far": (np.array([unit / 1e3, 0.0]), NO_BOUNDS[1]),
        "near": (np.array([unit / 1e3, 0.0]), best(unit) * (1 + 1e-4)),
    }[kind]


@jax.jit
def fit_and_its_slopes(unit, bounds):
    """The slopes are those of x as every waiting time stretches alike."""

    def fit(stretch):
        x0, waits = jnp.stack([unit / 2, 1.0]), stretch * unit * WAITS
        result = minimize(surprise, x0, (waits,), bounds=bounds, hess_inv=True)
        return result.x, result

    return jax.jacrev(fit, has_aux=True)(1.0)[::-1]


@pytest.mark.parametrize("kind", ["none", "far", "near"])
@pytest.mark.parametrize("unit", [1.0, 1e-8, 1e8])
def test_implicit_derivatives_and_error_bars(unit, kind):
    result, slopes = fit_and_its_slopes(unit, bounds_for(kind, unit))
    assert result.success
    assert_allclose(result.x, best(unit), rtol=1e-5)
    assert_allclose(result.stderr, errors(unit), rtol=1e-4)
    assert_allclose(slopes / best(unit), [1, 0], atol=1e-4)


def test_a_small_variable_on_its_bound_does_not_move():
    result, slopes = fit_and_its_slopes(1e-8, (NO_BOUNDS[0], np.array([8e-9, np.inf])))
    assert result.success and result.x[0] == 8e-9
    assert_allclose(slopes / best(1e-8), [0, 0], atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["far", "near"])
@pytest.mark.parametrize("unit", [1.0, 1e-8])
def test_the_differences_of_scipy_method(unit, kind):
    lower, upper = bounds_for(kind, unit)

    def fun(x):
        assert np.all((lower <= x) & (x <= upper))
        return surprise(x, unit * WAITS, np)

    def solve(**options):
        bounds, options = scipy.optimize.Bounds(lower, upper), {"hess_inv": True, **options}
        x0 = [unit / 2, 1.0]
        return scipy.optimize.minimize(fun, x0, bounds=bounds, method=scipy_method, options=options)

    start = solve(maxiter=0)
    slopes = [WAITS.size * (2 - 4 * WAITS.mean()) / unit, np.sum(1 - READINGS)]
    assert_allclose(start.jac, slopes, rtol=1e-5)
    result = solve()
    assert result.success
    assert_allclose(result.x, best(unit), rtol=5e-5)
    assert_allclose(result.stderr, errors(unit), rtol=1e-2)
