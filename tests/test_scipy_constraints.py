"""`scipy_method` with constraints. The quick tests share one program: two unknowns and one row."""

import math
import signal
import threading
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from compilations import compilations
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import ttcg_jax
from ttcg_jax._scipy.differences import Differences
from ttcg_jax._scipy.program import Program
from ttcg_jax._scipy.rows import HostConstraint

thorough = pytest.mark.thorough
TARGET, START = np.array([1, 2.5]), np.array([2.0, 0.0])
NEAREST = TARGET / np.hypot(*TARGET)


def distance(x):
    return np.sum((x - TARGET) ** 2)


def slope(x):
    return 2 * (x - TARGET)


def room(x):
    return 1 - x @ x


def above_zero(fun, **more):
    return {"type": "ineq", "fun": fun, **more}


DISC = above_zero(room)


def solve(fun=distance, x0=START, jac=slope, constraints=DISC, callback=None, **options):
    is_alone = isinstance(constraints, dict | NonlinearConstraint)  # a list has another program
    return scipy.optimize.minimize(
        fun,
        x0,
        jac=jac,
        method=ttcg_jax.scipy_method,
        constraints=[constraints] if is_alone else constraints,
        callback=callback,
        options=options,
    )


def noting(function, note):
    return lambda x: (note(x), function(x))[1]


def solve_noting(note, where=("fun", "jac", "row", "row's jac", "callback")):
    def part(name, function):
        return noting(function, note) if name in where else function

    disc = above_zero(part("row", room), jac=part("row's jac", lambda x: -2 * x))
    callback = part("callback", lambda x: None)
    return solve(part("fun", distance), START, part("jac", slope), disc, callback)


def settings():
    modes = jax.enable_x64.value, jax.default_matmul_precision.value, jax.debug_nans.value
    return threading.get_ident(), np.geterr()["invalid"], *modes


def test_every_function_runs_in_the_callers_thread_and_settings():
    seen = set()
    with np.errstate(invalid="raise"), jax.enable_x64(False), jax.debug_nans(True):
        found = solve_noting(lambda _: seen.add(settings()))
    assert seen == {(threading.get_ident(), "raise", False, "highest", True)}
    assert found.success
    assert_allclose(found.x, NEAREST, atol=1e-6)


@pytest.mark.parametrize("where", ["fun", "jac", "row", "row's jac", "callback"])
@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt, StopIteration])
def test_an_exception_or_ctrl_c_ends_the_solve_at_once(where, error):
    calls = []

    def fail(x):
        calls.append(x)
        if len(calls) == 3:
            if error is KeyboardInterrupt:
                signal.default_int_handler(signal.SIGINT, None)
            raise error

    if (where, error) == ("callback", StopIteration):
        found = solve_noting(fail, [where])
        assert (found.status, found.nit) == (99, 3)
        assert_array_equal(found.x, calls[-1])
    else:
        with pytest.raises(error):
            solve_noting(fail, [where])
    assert len(calls) == 3


def test_new_functions_and_caps_compile_nothing():
    solve()
    with compilations() as names:
        assert solve(lambda x: distance(x) + 1, maxfun=10**4).success
    assert names == []


@pytest.mark.parametrize(("jac", "cost"), [(slope, 1), (None, 5)])
def test_maxfun_is_used_up_and_never_passed(jac, cost):
    whole = solve(jac=jac)
    assert whole.success
    if jac:
        assert_array_equal(solve(maxfun=whole.nfev).x, whole.x)
    for cap in (cost, 2 * cost, 7 * cost + 1, whole.nfev // 2):
        calls = []
        found = solve(noting(distance, calls.append), jac=jac, maxfun=cap)
        assert cap - cost < found.nfev == len(calls) <= cap
        assert found.status == 1
        assert "maxfun" in found.message
        assert found.fun == distance(found.x)
        assert found.violation == pytest.approx(max(-room(found.x), 0))


@pytest.mark.parametrize(
    "pack",
    [lambda c: {"disc": c}.values(), lambda c: iter([c]), lambda c: np.array([c]), lambda c: [c]],
)
def test_constraints_come_in_any_iterable(pack):
    assert_allclose(solve(constraints=pack(DISC)).x, NEAREST, atol=1e-6)


@pytest.mark.parametrize("size", [1e-9, 1e-3, 1e6])
def test_a_constraint_with_no_jac_is_met_in_any_units(size):
    disc = above_zero(lambda x: 1 - np.hypot(*(x / size)))
    x0 = np.full(2, size / 2)
    found = solve(lambda x: distance(x / size), x0, lambda x: slope(x / size) / size, disc)
    assert found.success
    assert_allclose(found.x / size, NEAREST, atol=1e-5)


@pytest.mark.parametrize(
    ("own", "options", "step"),
    [
        (None, {"eps": 0.01}, 0.01),
        (None, {"finite_diff_rel_step": 0.01}, 0.02),
        (0.03, {"eps": 0.01}, 0.06),
    ],
)
def test_a_given_step_reaches_a_constraints_differences(own, options, step):
    points = []
    disc = NonlinearConstraint(noting(room, points.append), 0, np.inf, finite_diff_rel_step=own)
    solve(constraints=disc, maxiter=1, **options)
    assert np.abs(points[1] - START).max() == pytest.approx(step)


def jacobian_by_differences(fun, x):
    free = np.full(x.size, np.inf)
    rows = HostConstraint("c", above_zero(fun), x, Differences(-free, free, 1.0, None, None))
    return np.array([rows.pulled_back(x, weights) for weights in np.eye(rows.size)])


@pytest.mark.parametrize("units", [(1e-8, 1, 1e8), (1e-4,) * 3, (1e12,) * 3])
def test_the_steps_suit_each_variable_and_row(units):
    def rows(x):
        a, b, c = x / units
        return np.array([1e9 * (np.sin(a * b) - np.sin(0.21)), 1e-9 * np.hypot(a, b + c)])

    x = np.array([0.3, 0.7, 0.5 * (units[0] < 1)])
    exact = [np.cos(0.21) * np.array([0.7, 0.3, 0]), np.array([0.3, *[0.7 + x[2]] * 2])]
    exact[1] /= np.hypot(*exact[1][:2])
    found = jacobian_by_differences(rows, x * units) * units / np.array([[1e9], [1e-9]])
    assert_allclose(found, exact, atol=1e-5)


@pytest.mark.parametrize("returned", [np.float32, float])
def test_the_steps_suit_a_constraint_in_float32(returned):
    x = np.array([0.3, 0.7])
    found = jacobian_by_differences(lambda x: returned(room(x.astype(np.float32))), x)
    assert_allclose(found, [-2 * x], atol=1e-3)


@thorough
@pytest.mark.parametrize("jac", [None, lambda x: -2 * x])
@pytest.mark.parametrize("returned", [np.float32, float])
def test_a_constraint_in_float32_is_met(returned, jac):
    disc = above_zero(lambda x: returned(room(x.astype(np.float32))), jac=jac)
    found = solve(constraints=disc)
    assert found.success
    assert_allclose(found.x, NEAREST, atol=2e-3)


class NeverDense(scipy.sparse.csr_array):
    def toarray(self, *_, **__):
        raise AssertionError


@pytest.mark.parametrize("form", [NeverDense, aslinearoperator, np.ndarray.tolist])
def test_a_jacobian_is_only_multiplied(form):
    found = solve(constraints=above_zero(room, jac=lambda x: form(-2 * x[None])))
    assert_allclose(found.x, NEAREST, atol=1e-6)


def test_a_jacobian_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"jac of constraints\[0\] must return shape \(1, 2\)"):
        solve(constraints=above_zero(room, jac=lambda x: np.eye(2)))


@thorough
def test_a_large_solve_stays_sparse_and_in_the_callers_thread():
    size, peaks, threads = 3000, [], set()
    identity = scipy.sparse.eye_array(size, format="csr")

    def jacobian(x):
        threads.add(threading.get_ident())
        tracemalloc.start()
        peaks.append(tracemalloc.get_traced_memory()[1])
        return identity

    def solved(jacobian):
        limit = NonlinearConstraint(lambda x: x, -np.inf, 1, jac=jacobian)
        budget = LinearConstraint(scipy.sparse.csr_array(np.ones((1, size))), 0, size / 2)
        fun, jac = lambda x: np.sum((x - 2) ** 2), lambda x: 2 * (x - 2)
        return solve(fun, np.zeros(size), jac, [limit, budget])

    solved(lambda x: identity)  # compiling is slow while memory is traced
    try:
        found = solved(jacobian)
    finally:
        tracemalloc.stop()
    assert found.success
    assert_allclose(found.x, 0.5, atol=1e-5)
    assert threads == {threading.get_ident()}
    assert max(peaks) < size * size


@pytest.mark.parametrize(
    "row", [np.linalg.norm, lambda x: math.hypot(*x), lambda x: x[0] if x[0] > 0 else x[1]]
)
def test_minimize_refuses_a_numpy_constraint_and_names_the_cure(row):
    disc = NonlinearConstraint(row, 0, 1, jac=lambda x: x / np.linalg.norm(x))
    with pytest.raises(TypeError, match=r"constraints\[0\].*scipy_method"):
        ttcg_jax.minimize(distance, START, constraints=iter([disc]))


def test_a_program_calls_back_from_any_control_flow():
    def doubled(x):
        return jax.pure_callback(lambda x: 2 * np.asarray(x), x, x)

    def function(x):
        total, rows = lax.scan(lambda c, a: (doubled(c) + a * x[0], c), x[1], x, reverse=True)
        total = lax.while_loop(lambda t: doubled(t) < 1000, jax.jit(doubled), total)
        return lax.cond(total > 0, doubled, jnp.negative, rows), total, 3.0

    x = jnp.arange(1.0, 4.0)
    for found, expected in zip(Program(jax.make_jaxpr(function)(x))(x), function(x), strict=True):
        assert_array_equal(found, expected)
