"""The history, the callback, the progress bar, the optional stopping tests, and continuing."""

import dataclasses
import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from ttcg_jax import Status, minimize
from ttcg_jax._solve.running import listener

X0 = np.array([-1.2, 1.0, -1.2, 1.0])
ROWS = 300


def valley(x, centre=1.0, level=0.0):
    return level + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (centre - x[:-1]) ** 2)


EVALUATE = jax.jit(jax.value_and_grad(valley))


def watched(start=X0, callback=lambda _: None, centre=1.0, max_evals=5000, **options):
    """One program for every fresh start, and one for every continued solve."""
    return minimize(
        valley, start, centre, history=ROWS, callback=callback, max_evals=max_evals, **options
    )


@pytest.fixture(scope="module")
def whole():
    seen = []
    return watched(callback=seen.append), seen


def test_the_history_has_the_start_and_each_iteration(whole):
    result, _ = whole
    history = result.history
    assert result.success
    assert_array_equal(history.nit, np.arange(result.nit + 1))
    assert history.length == result.nit + 1
    assert_allclose(history.fun[0], valley(X0))
    assert (history.step[0], history.nfev[0], history.restarted[0]) == (0, 1, True)
    assert np.all(history.step[1:] > 0)
    assert np.all(np.diff(history.nfev) > 0)
    assert (history.fun[-1], history.nfev[-1]) == (result.fun, result.nfev)
    assert history.grad_norm[-1] == result.grad_norm


def test_the_callback_sees_each_iteration_and_true_values_unless_marked():
    seen = []
    result = watched(callback=seen.append, gtol=1e-6)
    for name in ("nit", "nfev", "fun", "grad_norm", "interpolated"):
        assert_array_equal([getattr(it, name) for it in seen], getattr(result.history, name)[1:])
    evaluated = [it for it in seen if not it.interpolated]
    assert 0 < len(evaluated) < len(seen)
    values, gradients = jax.vmap(EVALUATE)(np.array([it.x for it in evaluated]))
    assert_allclose([it.fun for it in evaluated], values, atol=1e-10)
    assert_allclose([it.jac for it in evaluated], gradients, atol=1e-10)


def test_the_plot_marks_the_evaluated_points(whole):
    history = whole[0].history
    (line,) = history.plot(Figure().subplots(), label="ttcg").lines
    assert_array_equal(line.get_xydata().T, [history.nfev, history.grad_norm])
    assert_array_equal(line.get_markevery(), ~history.interpolated)


def stop_by_raising(iterate):
    if iterate.nit == 3:
        raise StopIteration


@pytest.mark.parametrize(
    "callback", [lambda it: it.nit == 3, lambda it: jnp.asarray(it.nit) == 3, stop_by_raising]
)
def test_a_callback_stops_the_solve(callback):
    result = watched(callback=callback)
    assert (result.status, result.nit, result.success) == (Status.STOPPED_BY_CALLBACK, 3, False)
    assert_allclose(result.fun, valley(result.x))


def test_other_answers_of_a_callback_stop_nothing():
    assert watched(callback=lambda it: 17).success


def test_the_error_of_a_callback_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        watched(callback=lambda it: 1 // (int(it.nit) - 2))
    assert watched().success


def test_a_new_callback_is_neither_compiled_nor_kept(whole):
    def callback(iterate):
        return False

    with compilations() as names:
        watched(callback=callback, max_iter=7)
    assert names == []
    reference = weakref.ref(callback)
    del callback
    gc.collect()
    assert reference() is None


@pytest.mark.thorough
def test_a_jitted_batch_reports_each_member_once_and_shares_a_bar(capsys):
    seen = []

    def solve(x0, max_iter):
        return minimize(
            valley, x0, gtol=1e-6, max_iter=max_iter, history=6, callback=seen.append, progress=True
        )

    program = jax.jit(jax.vmap(solve))
    for _ in range(2):
        seen.clear()
        with jax.debug_nans():
            results = program(np.stack([np.ones(4), X0, X0]), np.array([9, 3, 9]))
        jax.effects_barrier()
        gc.collect()
        assert sorted(it.nit for it in seen) == [1, 1, 2, 2, 3, 3, 4, 5, 6, 7, 8, 9]
        bars = capsys.readouterr().err
        assert bars.count("\n") == 1
        assert "9it" in bars.split("\r")[-1]
    history = results.history
    assert_array_equal(history.length, [1, 4, 6])
    assert_array_equal(history.nit, [[0] * 6, [0, 1, 2, 3, 3, 3], [0, 1, 2, 3, 4, 9]])
    assert [len(line.get_xdata()) for line in history.plot(Figure().subplots()).lines] == [1, 4, 6]


def test_the_bar_ends_at_the_result_and_changes_nothing(capsys):
    result = minimize(valley, X0, 1.0, max_iter=500, gtol=1e-2, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"{result.nit}/500" in last
    assert f"nfev={result.nfev}" in last
    assert_allclose(result.x, watched(gtol=1e-2).x, atol=1e-7)


@pytest.mark.parametrize("seconds_a_trip", [1e-6, 1e-3, 1.0])
def test_reports_follow_the_clock(seconds_a_trip, monkeypatch):
    host, trips, reports = listener.Listener(None, None), 0, 0
    monkeypatch.setattr(listener.time, "perf_counter", lambda: trips * seconds_a_trip)
    while trips * seconds_a_trip < 10:
        trips += host.show(trips, trips, 0.0, 0.0)
        reports += 1
    host.finish(None)
    assert 10 <= reports <= 110


@pytest.mark.parametrize("options", [{}, {"history": True}])
def test_nothing_goes_to_the_host_unasked(options):
    assert "callback" not in str(jax.make_jaxpr(lambda x: minimize(valley, x, **options))(X0))


def stopping(level=0.0, **tolerance):
    tolerances = dict.fromkeys(["gtol", "gtol_l2", "gtol_rel", "ftol", "xtol"], 0.0) | tolerance
    return minimize(valley, X0, (1.0, level), history=ROWS, **tolerances)


def test_the_two_norm_test():
    result = stopping(gtol_l2=1e-3)
    assert (result.status, result.success) == (Status.CONVERGED_L2, True)
    assert 0 < np.linalg.norm(result.jac) <= 1e-3


def test_the_relative_test():
    result = stopping(gtol_rel=1e-4)
    assert (result.status, result.success) == (Status.CONVERGED_RELATIVE, True)
    evaluated = np.asarray(result.history.grad_norm)[~np.asarray(result.history.interpolated)]
    assert np.abs(result.jac).max() <= 1e-4 * evaluated[0] < evaluated[:-1].min()


@pytest.mark.parametrize("level", [1e4, -1e4])
def test_the_change_of_f_is_relative_to_its_size(level):
    result = stopping(level, ftol=1e-7)
    assert (result.status, result.success) == (Status.SMALL_F_CHANGE, False)
    changes = np.abs(np.diff(result.history.fun))
    assert changes[-1] <= 1.01e-3 and changes[:-1].min() > 0.99e-3


def test_the_change_of_x():
    loose, tight = stopping(xtol=1e-2), stopping(xtol=1e-6)
    assert (loose.status, loose.success) == (Status.SMALL_X_CHANGE, False)
    assert loose.nit < tight.nit


@pytest.mark.parametrize("cut", [1, 2, 5, 14, 23])
@pytest.mark.parametrize("cap", ["max_iter", "max_evals", "callback"])
def test_a_continued_solve_ends_where_an_uninterrupted_one_does(whole, cap, cut):
    expected, _ = whole
    first = watched(**{cap: (lambda it: it.nit == cut) if cap == "callback" else cut})
    assert not first.success
    second = watched(first)
    # Two programs round differently, which the valley amplifies and which decides the last steps.
    assert_allclose(second.x, expected.x, atol=1e-5)
    assert second.status == Status.CONVERGED and abs(second.nit - expected.nit) <= expected.nit // 4
    assert_array_equal(second.history.nit, np.arange(first.nit, second.nit + 1))
    rows, later = slice(1, 10), slice(int(first.nit) + 1, int(first.nit) + 10)
    assert_allclose(second.history.fun[rows], expected.history.fun[later], rtol=1e-6)
    assert set((second.history.nfev[rows] - expected.history.nfev[later]).tolist()) <= {1, 2}


def test_caps_count_from_where_the_solve_stopped():
    first = watched(max_iter=4)
    assert watched(first, max_iter=3).nit == 7
    for budget in (1, 6):
        second = watched(first, max_evals=budget)
        assert (second.status, second.nfev) == (Status.MAX_EVALS, first.nfev + budget)


def test_the_history_of_a_success_ends_at_its_true_evaluation():
    for shift in np.linspace(0, 1, 30):
        result = watched(X0 + shift)
        assert result.success and not result.history.interpolated[-1]
        assert_allclose(result.history.grad_norm[-1], result.grad_norm)


def test_a_pickled_result_goes_on(whole):
    first = watched(max_iter=4)
    continued = watched(pickle.loads(pickle.dumps(first)))
    assert_array_equal(continued.x, watched(first).x)  # the same program, so the same rounding
    assert_allclose(continued.x, whole[0].x, atol=1e-5)


def test_a_converged_result_stays_unless_the_tolerance_tightens():
    first = watched(gtol=1e-2)
    again = watched(first, gtol=1e-2)
    assert (again.success, again.nit, again.nfev) == (True, first.nit, first.nfev + 1)
    tighter = watched(first, gtol=1e-9)
    assert tighter.success
    assert tighter.grad_norm <= 1e-9 < first.grad_norm


def test_a_changed_problem_is_not_judged_by_the_old_gradient(whole):
    solved, _ = whole
    stale = watched(solved, centre=0.5, max_evals=1)
    assert not stale.success
    assert_allclose(stale.fun, valley(solved.x, 0.5))
    moved = watched(solved, centre=0.5)
    assert moved.success
    assert moved.nit > solved.nit
    assert np.abs(EVALUATE(moved.x, 0.5)[1]).max() <= 1e-4
    assert_allclose(watched(dataclasses.replace(solved, x=X0)).x, solved.x, atol=1e-5)


def test_a_result_that_does_not_fit_is_refused(whole):
    result, _ = whole
    with pytest.raises(ValueError, match=r"came from method 'ttcg'.*with method 'prp'.*result\.x"):
        minimize(valley, result, method="prp")
    with pytest.raises(ValueError, match=r"batch of results.*jax\.vmap"):
        minimize(valley, jax.tree.map(lambda leaf: np.stack([leaf, leaf]), result))
    with pytest.raises(ValueError, match=r"no state.*result\.x"):
        minimize(valley, dataclasses.replace(result, _state=None))


def test_a_moderate_change_keeps_the_metric():
    def fit(start, matrix, data):
        return minimize(lambda x, a, y: jnp.sum((a @ x - y) ** 2), start, (matrix, data), gtol=1e-5)

    shares = []
    for rng in map(np.random.default_rng, range(15)):
        matrix = (
            rng.standard_normal((40, 20)) @ np.diag(np.logspace(0, 2, 20)) @ rng.random((20, 20))
        )
        data = rng.standard_normal(40)
        first, changed = fit(np.zeros(20), matrix, data), data + 0.05 * rng.standard_normal(40)
        warm, cold = (fit(start, matrix, changed) for start in (first, np.asarray(first.x)))
        least = np.linalg.lstsq(matrix, changed)[1][0]
        assert warm.success and cold.success
        assert_allclose([warm.fun, cold.fun], least, rtol=1e-6)
        shares.append((int(warm.nfev) - int(first.nfev)) / int(cold.nfev))
    # A start afresh would make each share 1.
    assert np.median(shares) < 0.7


def test_a_warm_start_counts_on_and_shows_as_a_restart():
    first = watched(max_iter=4)
    second = watched(first, centre=1.01, max_iter=3)
    assert (second.nit, second.history.nfev[0]) == (7, first.nfev + 1)
    assert second.history.restarted[0] and not watched(first).history.restarted[0]


@pytest.mark.parametrize("max_evals", [1, 50])
def test_going_on_with_an_objective_that_is_not_finite(max_evals):
    first = watched(max_iter=4)
    second = watched(first, centre=np.nan, max_evals=max_evals)
    assert (second.status, second.nfev) == (Status.NOT_FINITE_AT_START, first.nfev + 1)
