"""`scipy_method`, through `scipy.optimize.minimize`."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der

from ttcg_jax import scipy_method

START = np.array([-1.2, 1.0, 0.5])
PAIRS = [(None, 0.5), (-2, None), (0.3, 0.3)]


def solve(fun=rosen, x0=START, jac=rosen_der, **keywords):
    return optimize.minimize(fun, x0, jac=jac, method=scipy_method, **keywords)


def bowl(x):
    return np.sum((x - 1) ** 2)


def recording(function, points):
    def recorded(x):
        assert type(x) is np.ndarray and x.dtype == np.float64
        points.append(x.copy())
        return function(x)

    return recorded


@pytest.mark.parametrize("x64", [True, False])
def test_the_result_is_scipys_and_in_double_precision(x64):
    points, modes = [], set()

    def jac(x):
        modes.add(jax.config.jax_enable_x64)
        return rosen_der(x)

    with jax.enable_x64(x64):
        result = solve(recording(rosen, points), jac=jac, tol=1e-10)
    assert modes == {x64}
    assert set(result) >= set(optimize.minimize(rosen, START, jac=rosen_der, method="CG"))
    assert result.success is True and result.status == 0
    assert result.nfev == result.njev == len(points) > result.nit > 0
    assert result.fun == rosen(result.x)
    np.testing.assert_array_equal(result.jac, rosen_der(result.x))
    assert np.abs(result.jac).max() <= 1e-10


def test_arguments_reach_an_objective_that_returns_its_gradient_and_overwrites_x():
    def both(x, shift):
        x -= shift
        return rosen(x), rosen_der(x)

    np.testing.assert_allclose(solve(both, [0, 0, 0], jac=True, args=(2.0,)).x, 3, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"eps": 1e-6}, marks=pytest.mark.thorough),
        pytest.param({"finite_diff_rel_step": 1e-6}, marks=pytest.mark.thorough),
    ],
)
def test_differences_stand_in_for_a_missing_gradient(options):
    points = []
    result = solve(recording(rosen, points), jac=None, options=options)
    assert result.success and result.nfev == len(points) >= 7 * result.njev
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    if options:
        np.testing.assert_allclose(START[1] - points[3][1], 1e-6)


@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize("bounds", [PAIRS, optimize.Bounds([-np.inf, -2, 0.3], [0.5, np.inf, 0.3])])
def test_bounds_hold_at_every_evaluation(bounds, jac):
    points = []
    result = solve(recording(rosen, points), [0.2, 0.2, 5.0], jac, bounds=bounds)
    peer = optimize.minimize(rosen, [0.2, 0.2, 0.3], jac=rosen_der, bounds=PAIRS, tol=1e-14)
    assert result.success
    np.testing.assert_allclose(result.x, peer.x, atol=1e-5)
    np.testing.assert_allclose(result.jac[0], rosen_der(result.x)[0], rtol=1e-6)
    assert all(x[0] <= 0.5 and x[1] >= -2 and x[2] == 0.3 for x in points)


@pytest.mark.parametrize(
    "make",
    [
        lambda: zip([0] * 3, [0.5] * 3, strict=True),
        lambda: (iter((None, 0.5)) for _ in range(3)),
        lambda: [(0, np.array([0.5])), (None, np.float32(0.5)), [np.array([[0]]), 0.5]],
        lambda: {"a": (0, 0.5), "b": (0, 0.5), "c": (0, 0.5)}.values(),
        lambda: np.array([(None, 0.5)] * 3),
        lambda: np.array([(None, 0.5)] * 3, float),
        lambda: [(0, 0.5)],
        lambda: optimize.Bounds(ub=0.5, keep_feasible=True),
    ],
)
def test_bounds_take_every_form_that_l_bfgs_b_takes(make):
    for method in ("L-BFGS-B", scipy_method):
        result = optimize.minimize(bowl, np.full(3, 0.2), method=method, bounds=make())
        assert result.success and list(result.x) == [0.5] * 3


@pytest.mark.parametrize("first", [(0, 2), (1, 1)], ids=["one", "all"])
def test_differences_report_nan_for_a_fixed_variable(first):
    bounds = [first, (0, 0), (3, 3)]
    result = solve(bowl, np.zeros(3), None, bounds=bounds)
    assert result.success and list(np.isnan(result.jac)) == [low == high for low, high in bounds]
    np.testing.assert_allclose(result.x, [1, 0, 3], atol=1e-5)
    assert solve(bowl, np.zeros(3), lambda x: 2 * (x - 1), bounds=bounds).jac[1] == -2


def first_gradient(fun, x0, **options):
    return solve(fun, x0, None, options={"maxiter": 0, **options}).jac


@pytest.mark.parametrize(
    ("origin", "unit"),
    [(0, [1e-7, 1, 1e5]), (0, [-1e-12, 1e-3, 1e9]), ([1e8, -1e5, 1e-300], 1), (0, 1)],
)
def test_differences_suit_variables_of_any_size(origin, unit):
    def fun(x):
        return np.sum(np.log1p(((x - origin) / unit) ** 2))

    x0 = np.add(origin, np.multiply(unit, [0.5, 0.25, 2.0]))
    u = (x0 - origin) / unit
    np.testing.assert_allclose(first_gradient(fun, x0), 2 * u / (1 + u**2) / unit, rtol=1e-6)


def test_differences_do_not_cross_zero():
    x0 = np.array([1e-7, 1e-3, 1.0])
    np.testing.assert_allclose(first_gradient(lambda x: np.log(x).sum(), x0), 1 / x0, rtol=1e-6)


def test_noise_does_not_shorten_the_step_of_differences():
    noise = np.random.default_rng(0)
    gradient = first_gradient(lambda x: bowl(x) + 1e-7 * noise.uniform(), np.full(3, 0.01))
    np.testing.assert_allclose(gradient, -1.98, rtol=0.02)


@pytest.mark.thorough
def test_x_scale_lengthens_the_step_of_differences():
    gradient = first_gradient(lambda x: bowl(x / 1e14), np.zeros(3), x_scale=1e14, gtol=0)
    np.testing.assert_allclose(gradient, -2e-14, rtol=1e-6)


@pytest.mark.thorough
def test_workers_take_the_differences():
    batches = []
    with ThreadPoolExecutor(2) as pool:

        def counting_map(function, points):
            batches.append(len(points))
            return pool.map(function, points)

        shared = solve(jac=None, options={"workers": counting_map})
    assert sum(batches) == shared.nfev - shared.njev
    np.testing.assert_array_equal(shared.x, solve(jac=None).x)
    np.testing.assert_allclose(first_gradient(rosen, START, workers=2), rosen_der(START))


@np.errstate(over="ignore")
def in_float32(x):
    x, weights = x.astype(np.float32), np.float32([1, 15, 30])
    return weights * np.cosh(x - 0.3) + x**4, weights * np.sinh(x - 0.3) + 4 * x**3


SINGLE_SUMS = {
    "declared": np.sum,
    "as a Python float": lambda terms: float(np.sum(terms)),
    "summed in float64": lambda terms: np.sum(terms, dtype=float) + 0.1,
}


@pytest.mark.thorough
@pytest.mark.parametrize("total", SINGLE_SUMS.values(), ids=SINGLE_SUMS)
def test_an_objective_in_float32_does_not_have_its_gradient_blamed(total):
    def fun(x):
        return total(in_float32(x)[0])

    def jac(x):
        return in_float32(x)[1].astype(float)

    result = solve(fun, np.full(3, 2.0), jac, tol=1e-12)
    assert result.success or "computes in float32" in result.message
    assert np.abs(result.jac).max() < 1e-3
    np.testing.assert_allclose(solve(fun, np.full(3, 2.0), None).x, result.x, atol=1e-2)


def test_round_numbers_do_not_pass_for_float32():
    result = solve(x0=np.zeros(3), jac=lambda x: -rosen_der(x))
    assert result.status == 2 and "wrong gradient" in result.message


def after_six_steps(options):
    return solve(options=options | {"maxiter": 6}).x


@pytest.mark.thorough
def test_the_options_of_l_bfgs_b_are_taken():
    options = {"maxcor": 3, "ftol": 0, "gtol": 1e-8, "eps": 1e-8, "maxfun": 15000, "maxls": 50}
    options |= {"maxiter": 15000, "finite_diff_rel_step": None, "workers": None}
    np.testing.assert_allclose(solve(options=options).x, 1, atol=1e-6)
    assert not np.allclose(*(after_six_steps(options | {"maxcor": m}) for m in (3, 0)))


@pytest.mark.thorough
def test_ftol_is_relative_to_f_however_small():
    def small(x):
        return 1e-9 * rosen(x), 1e-9 * rosen_der(x)

    result = solve(small, np.full(3, 2.0), True, options={"ftol": 1e-8})
    assert result.success and rosen(result.x) < 1e-6


def test_it_is_the_local_method_of_a_global_search():
    local = {"method": scipy_method, "jac": rosen_der}
    found = optimize.basinhopping(rosen, START, niter=2, minimizer_kwargs=local, rng=0)
    np.testing.assert_allclose(found.x, 1, atol=1e-4)


@pytest.mark.thorough
def test_two_pairs_are_read_as_scipy_reads_them():
    result = solve(lambda x: x @ x, [5.0, 5.0], lambda x: 2 * x, bounds=((1, 2), (3, 4)))
    np.testing.assert_array_equal(result.x, [1, 3])


def test_a_callback_sees_each_iteration():
    seen = []
    result = solve(callback=seen.append, options={"return_all": True})
    assert len(seen) == result.nit
    np.testing.assert_array_equal(result.allvecs, [START, *seen])
    assert np.all(np.diff([rosen(x) for x in seen]) <= 0)


def test_a_callback_can_stop_the_solve():
    def callback(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        if intermediate_result.nit == 3:
            raise StopIteration

    result = solve(callback=callback)
    assert (result.status, result.success, result.nit) == (99, False, 3)


@pytest.mark.parametrize("error", [KeyError("mine"), StopIteration()])
@pytest.mark.parametrize("jac", [rosen_der, None])
def test_an_exception_of_the_objective_arrives_as_it_is(error, jac):
    def fun(x):
        if not np.array_equal(x, START):
            raise error
        return rosen(x)

    with pytest.raises(type(error)) as raised:
        solve(fun, jac=jac)
    assert raised.value is error


def test_the_caps_hold():
    by_iterations = solve(options={"maxiter": 4})
    assert (by_iterations.status, by_iterations.nit) == (1, 4)
    for jac in (rosen_der, None):
        by_calls = solve(jac=jac, tol=1e-8, options={"maxfun": 20})
        assert by_calls.status == 1 and 13 < by_calls.nfev <= 20
        assert by_calls.fun == rosen(by_calls.x) < rosen(START)


def test_numerical_trouble_gets_scipys_codes():
    for expected, result in {
        3: solve(lambda x: np.nan),
        2: solve(jac=lambda x: -rosen_der(x)),
    }.items():
        assert (result.status, result.success) == (expected, False)
        np.testing.assert_allclose(result.x, START, rtol=1e-12)


def test_options_choose_the_method_and_its_test(capsys):
    options = {"method": "tt_prp", "norm": 2, "gtol": 1e-7, "disp": True}
    result = solve(tol=1.0, options=options)
    assert result.status == 0 and np.linalg.norm(result.jac) <= 1e-7
    assert f"{result.nit} iterations" in capsys.readouterr().out
    assert not np.allclose(after_six_steps(options | {"c2": 0.9}), after_six_steps(options))


def test_what_goes_unused_warns():
    with pytest.warns(optimize.OptimizeWarning, match="maxitre"):
        solve(options={"maxitre": 3})
    with pytest.warns(RuntimeWarning, match="Hessian"):
        solve(hess=optimize.rosen_hess)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"constraints": {"type": "equal", "fun": sum}}, '"eq" or "ineq"'),
        ({"bounds": [(0, 1), (0, 1)]}, "3 pairs"),
        ({"bounds": [(1, 0)] * 3}, "crossed"),
        ({"options": {"norm": 1}}, "2 or inf"),
        ({"options": {"c1": 0.5, "c2": 0.1}}, "c1 < c2"),
        ({"options": {"line_search": "armijo", "c2": 0.1}}, "has no c2"),
        ({"options": {"eps": 0.0}, "jac": None}, "eps must be"),
        ({"bounds": [(0, 1, 2)] * 3}, "3 pairs"),
        ({"bounds": (0, 1)}, "3 pairs"),
        ({"bounds": [(0, np.ones(2))] * 3}, "3 pairs"),
        ({"bounds": optimize.Bounds([0, 0], [1, 1])}, "3 pairs"),
        ({"options": {"x_scale": [1, 2]}}, "x_scale must be .* 3 like x0"),
        ({"options": {"x_scale": [1, -1, np.inf]}}, "x_scale must be positive"),
        ({"options": {"maxcor": 2.5}}, "maxcor must be"),
        ({"options": {"maxcor": 5, "method": "fr"}}, "Leave maxcor out"),
        ({"options": {"maxls": 0}}, "maxls must be"),
        ({"options": {"workers": 0}}, "workers must be"),
        ({"fun": lambda x: None}, "real scalar"),
        ({"fun": lambda x: x}, "real scalar"),
        ({"fun": lambda x: (rosen(x), rosen_der(x))}, "jac=True"),
        ({"jac": lambda x: x[:2]}, "3 entries"),
        ({"x0": START + 1j}, "must be real"),
    ],
)
def test_a_bad_argument_is_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**keywords)


def test_scipys_optimizers_are_imported_only_when_it_runs():
    code = "import sys, ttcg_jax; ttcg_jax.scipy_method; print('scipy.optimize' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
