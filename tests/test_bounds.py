"""Bounds, against SciPy's `nnls` and L-BFGS-B."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from ttcg_jax import Status, minimize

N = 30


def least_squares(x, matrix, data):
    return jnp.sum((matrix @ x - data) ** 2) / 2


def random_system(seed):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((2 * N, N)), rng.standard_normal(2 * N)


def chain(x):
    return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


CHAIN_AND_GRADIENT = jax.jit(jax.value_and_grad(chain))
VISITED = []


def spied_chain(x):
    jax.debug.callback(lambda x: VISITED.append(np.array(x)), x)
    return chain(x)


def solve_spied(x0, lower, upper):
    VISITED.clear()
    result = minimize(spied_chain, x0, bounds=(lower, upper))
    jax.effects_barrier()
    return result


@pytest.mark.parametrize(
    ("method", "dtype", "gtol"),
    [
        ("ttcg", np.float32, None),
        pytest.param("jameel_abdullah", float, 1e-6, marks=pytest.mark.thorough),
        pytest.param("beale", float, 1e-6, marks=pytest.mark.thorough),
    ],
)
def test_non_negative_least_squares(method, dtype, gtol):
    for seed in range(5):
        system = random_system(seed)
        expected, _ = scipy.optimize.nnls(*system)
        arguments = tuple(array.astype(dtype) for array in system)
        result = minimize(
            least_squares, np.ones(N, dtype), arguments, method, bounds=(0, None), gtol=gtol
        )
        assert result.success
        assert_allclose(result.x, expected, atol=1e-5)
        assert_array_equal(result.x == 0, expected == 0)


@pytest.mark.parametrize("seed", range(6))
def test_finite_infinite_and_equal_bounds_from_a_start_outside(seed):
    rng = np.random.default_rng(seed)
    lower = rng.uniform(0, 0.6, N)
    upper = lower + rng.choice([0, 0.2, np.inf], N)
    lower[0] = -np.inf
    x0 = rng.uniform(-2, 2, N)
    result = solve_spied(x0, lower, upper)

    assert len(VISITED) == result.nfev
    assert_array_equal(VISITED[0], np.clip(x0, lower, upper))
    assert_array_equal(VISITED, np.clip(VISITED, lower, upper))
    projected = result.x - np.clip(result.x - result.jac, lower, upper)
    assert result.success
    assert_allclose(result.grad_norm, np.abs(projected).max(), atol=1e-15)
    assert np.abs(result.jac).max() > 1e-2
    peer = scipy.optimize.minimize(
        CHAIN_AND_GRADIENT,
        x0,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(lower, upper),
        options={"ftol": 0, "gtol": 1e-7},
    )
    assert_allclose(result.fun, peer.fun, rtol=1e-9)


def test_a_box_of_one_point_is_solved_without_a_step():
    point = np.linspace(0, 2, N)
    result = solve_spied(np.zeros(N), point, point)
    assert result.success and result.nit == 0
    assert_array_equal(result.x, point)


@pytest.mark.thorough
def test_many_bounds_are_met_and_left_in_few_steps_and_traced_ones_may_cross():
    targets = np.linspace(-3, 3, 2000)

    def solve(upper):
        def fun(p):
            return jnp.sum((p["w"] - targets) ** 2) + (p["free"] - 5) ** 2

        x0 = {"w": -np.sign(targets), "free": 0.0}
        return minimize(fun, x0, bounds=({"w": -1, "free": None}, {"w": upper, "free": np.inf}))

    results = jax.vmap(solve)(np.array([1.0, -2.0, np.nan]))
    assert_array_equal(results.status, [0, Status.CROSSED_BOUNDS, Status.CROSSED_BOUNDS])
    assert_allclose(results.x["w"][0], np.clip(targets, -1, 1), atol=1e-6)
    assert_allclose(results.x["free"], [5, 0, 0], atol=1e-6)
    assert results.nfev[0] < 20
    assert_array_equal(results.nfev[1:], 0)


@pytest.mark.parametrize(
    ("x0", "bounds", "error", "message"),
    [
        (np.zeros(3), (1, 0), ValueError, "crossed"),
        (np.zeros(3), (np.nan, 1), ValueError, "NaN"),
        (np.zeros(3), (np.inf, None), ValueError, "crossed"),
        (np.zeros(3), (np.zeros(2), 1), ValueError, r"shape \(2,\) does not fit x0"),
        (np.zeros(3), [(0, 1)] * 3, ValueError, "SciPy's list"),
        (np.zeros(2), [(0, 1)] * 2, ValueError, "SciPy's list"),
        (np.zeros(3, complex), (0, 1), TypeError, "must be real"),
        ({"a": 0.0}, ({"b": 0}, 1), ValueError, "lower bound.*pytree like x0"),
        ({"a": 0.0, "b": 0.0}, ({"a": 0, "b": 2}, 1), ValueError, r"x0\['b'\] are crossed"),
    ],
)
def test_bad_bounds_are_refused(x0, bounds, error, message):
    with pytest.raises(error, match=message):
        minimize(chain, x0, bounds=bounds)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((3, 10**30), [3, 3]),
        ((np.array([0, 2.5], object), np.full(2, np.inf)), [2, 2.5]),
        ((np.zeros(2), np.array([True, False])), [1, 0]),
        ((np.zeros(2), jnp.array([False, True])), [0, 1]),
    ],
    ids=["a huge integer", "objects", "a mask", "a mask of JAX's"],
)
def test_a_bound_is_whatever_reads_as_real_numbers(bounds, expected):
    found = minimize(
        lambda x: jnp.sum((x - 2) ** 2), np.zeros(2), (), "prp", gtol=1e-8, bounds=bounds
    )
    np.testing.assert_allclose(found.x, expected)
