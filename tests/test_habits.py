"""What users of SciPy, pandas and other fitting libraries write without thinking."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from ttcg_jax import methods, minimize, multistart, scipy_method

QUICK = {"method": "prp", "gtol": 1e-8}
START = {"rate": 1.0, "level": 1.0, "peak": {"place": 1.0, "width": 1.0}}


def bowl(p):
    peak = (p["peak"]["place"] - 6.25) ** 2 + (p["peak"]["width"] + 3) ** 2
    return (p["rate"] + 2) ** 2 + (p["level"] + 4.75) ** 2 + peak


def test_a_key_that_the_bounds_leave_out_has_none():
    lower, upper = {"rate": 0.0, "peak": {"width": 0.5}}, {"peak": {"place": 2.0}}
    result = minimize(bowl, START, bounds=(lower, upper), **QUICK)
    x = result.x
    assert result.success
    assert_allclose([x["rate"], x["level"], *x["peak"].values()], [0, -4.75, 2, 0.5], atol=1e-7)


@pytest.mark.parametrize(
    ("bounds", "key"),
    [(({"rat": 0.0}, None), "rat"), ((None, {"rate": 2.0, "peak": {"height": 1.0}}), "height")],
)
def test_a_key_that_x0_lacks_is_named(bounds, key):
    with pytest.raises(ValueError, match=f"names '{key}'"):
        minimize(bowl, START, bounds=bounds)


def test_a_printed_result_shows_each_value_by_its_name():
    text = str(minimize(bowl, START, bounds=(-10.0, 10.0), **QUICK))
    shown = dict(re.findall(r"(\S+): +(\S+)$", text, re.MULTILINE))
    names = "rate", "level", "peak.place", "peak.width"
    assert_allclose([float(shown[name]) for name in names], [-2, -4.75, 6.25, -3], atol=1e-5)


TIMES = np.linspace(0, 1, 5)


def misfit(line, times, heights):
    return jnp.sum((line[0] + line[1] * times - heights) ** 2)


def test_one_start_for_many_data_sets():
    lines = np.array([[1.0, 2.0], [3.0, -1.0], [0.0, 0.5]])
    heights = lines @ np.stack([np.ones(5), TIMES])
    options = {"batched_x0": False, **QUICK}
    out = multistart(misfit, np.zeros(2), (TIMES, heights), batched_args=(False, True), **options)
    assert_allclose(out.results.x, lines, atol=1e-6)
    with pytest.raises(ValueError, match="none is batched"):
        multistart(misfit, np.zeros(2), (TIMES, heights[0]), **options)


TABLE = pd.DataFrame({"time": TIMES, "height": 1 + 2 * TIMES}, index=[9, 7, 5, 3, 1])


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (misfit, (TABLE["time"], TABLE["height"])),
        (lambda line, table: misfit(line, table["time"], table.height), (TABLE,)),
        (lambda line, table: misfit(line, table.time.values, table.height.values), (TABLE,)),
    ],
    ids=["columns", "a table", "a table's own methods"],
)
def test_pandas_in_args(fun, args):
    assert_allclose(minimize(fun, np.zeros(2), args, **QUICK).x, [1, 2], atol=1e-6)


def scipy_solve(offset, **options):
    """The result, and the best value after each iteration."""

    def fun(x):
        return scipy.optimize.rosen(x) + offset

    result = scipy.optimize.minimize(
        fun,
        np.zeros(4),
        jac=scipy.optimize.rosen_der,
        method=scipy_method,
        options={"gtol": 0.0, "return_all": True, **options},
    )
    return result, np.array(list(map(fun, result.allvecs)))


@pytest.mark.parametrize("offset", [1e-3, 1e3, -1e3])
def test_scipys_ftol_is_a_success_and_is_relative_to_f(offset):
    """This search does not interpolate, so each iteration ends at the best point."""
    ftol = 1e-6
    result, values = scipy_solve(offset, ftol=ftol, line_search="strong_wolfe")
    assert (result.success, result.status) == (True, 0)
    falls = -np.diff(values) / np.abs(values[1:])
    assert 0 < falls[-1] <= ftol < falls[:-1].min()


def test_scipys_ftol_below_the_rounding_of_f_is_a_success_at_the_minimum():
    result, _ = scipy_solve(100.0, ftol=1e-20)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.thorough
@pytest.mark.usefixtures("as_users_write")
def test_a_low_cap_goes_to_steps_and_not_to_the_curvature_at_the_start():
    def fun(x):
        return jnp.sum(jnp.cosh(x - np.linspace(0, 1, 40)) - 1)

    low, high = (
        minimize(fun, np.zeros(40), (), methods.ttcg("full"), max_evals=n) for n in (30, 999)
    )
    assert low.nfev + low.nhev <= 30 and low.fun < 1e-6
    assert high.success and high.fun < 1e-6 and high.nhev >= 80
