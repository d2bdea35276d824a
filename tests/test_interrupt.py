"""A plain call runs in segments, between which Ctrl-C can stop it."""

import gc
import itertools
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from compilations import compilations
from hard_cases import rosenbrock
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from ttcg_jax import _threads, minimize, multistart, restarts
from ttcg_jax._solve.running import segments

# From these, a solve needs more evaluations than the cap allows.
STARTS = np.random.default_rng(0).uniform(-1, 0, (3, 200))
OPTIONS = {"jac": True, "method": "prp", "gtol": 0.0, "max_evals": 1500, "history": 4}

DRIVERS = {
    "alone": lambda fun, *args, **more: minimize(fun, STARTS[0], args, **OPTIONS | more),
    "batch": lambda fun, *args, **more: multistart(fun, STARTS, args, **OPTIONS | more).results,
}
each_driver = pytest.mark.parametrize("solve", DRIVERS.values(), ids=DRIVERS)


@pytest.fixture(autouse=True)
def as_at_a_terminal_with_two_cores(monkeypatch):
    monkeypatch.setattr(_threads, "cores", lambda: 2)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.disable()  # Python drops an interrupt that lands in JAX's hook on the collector.
    with jax.check_tracer_leaks(False):
        yield
    gc.enable()
    signal.signal(signal.SIGINT, previous)


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def slowed(x, turns):
    """Rosenbrock's function and its gradient, after a loop that changes next to nothing."""
    _, y = lax.while_loop(lambda c: c[0] < turns, lambda c: (c[0] + 1, jnp.cos(c[1])), (0, x[0]))
    return jax.value_and_grad(rosenbrock)(x + 1e-30 * y)


@each_driver
def test_the_length_of_the_segments_changes_nothing(solve, monkeypatch):
    in_long_segments, ticks = solve(slowed, jnp.array(1), max_evals=40), itertools.count()
    monkeypatch.setattr(segments, "perf_counter", lambda: 1e9 * next(ticks))  # so each is one trip
    with compilations() as names:
        in_short_segments = solve(slowed, jnp.array(1), max_evals=40)
    assert names == []
    assert next(ticks) >= in_short_segments.nfev.sum() >= 40
    assert_array_equal(in_short_segments.nfev, in_long_segments.nfev)
    assert_allclose(in_short_segments.x, in_long_segments.x, rtol=1e-12)
    assert_allclose(in_short_segments.history.fun, in_long_segments.history.fun, rtol=1e-12)


@each_driver
def test_ctrl_c_stops_a_slow_solve_whose_program_was_quick_before(solve, monkeypatch):
    assert np.all(solve(slowed, jnp.array(1)).nfev == OPTIONS["max_evals"])
    readings = itertools.count(1)

    def clock():
        """It is read around each segment, so a solve that kept its old pace never gets so far."""
        if next(readings) == 12:
            press_ctrl_c()
        return time.perf_counter()

    monkeypatch.setattr(segments, "perf_counter", clock)
    with pytest.raises(KeyboardInterrupt):
        solve(slowed, jnp.array(3_000_000))
    assert next(readings) < 50  # the whole takes a minute or more, in hundreds of segments


@pytest.mark.thorough
@each_driver
def test_ctrl_c_within_a_function_on_the_host_ends_the_work(solve):
    calls = itertools.count(1)

    def on_the_host(x):
        if next(calls) == 7:
            press_ctrl_c()
        time.sleep(0.02)
        return scipy.optimize.rosen(np.asarray(x)), scipy.optimize.rosen_der(np.asarray(x))

    def fun(x):
        return jax.pure_callback(on_the_host, (jax.ShapeDtypeStruct((), x.dtype), x), x)

    with pytest.raises(KeyboardInterrupt):
        solve(fun)
    at_the_interrupt = next(calls)
    assert 7 < at_the_interrupt < OPTIONS["max_evals"] / 3
    time.sleep(0.1)
    assert next(calls) == at_the_interrupt + 1
    assert np.all(solve(fun, max_evals=2).nfev == 2)


@pytest.mark.thorough
def test_the_start_and_an_earlier_result_outlive_the_solve():
    x0, options = jnp.array(STARTS[0]), OPTIONS | {"max_evals": 9}
    first = minimize(slowed, x0, (jnp.array(1),), **options)
    kept = jax.tree.map(np.array, first)
    assert minimize(slowed, first, (jnp.array(1),), **options).fun < first.fun
    assert_array_equal(x0, STARTS[0])
    jax.tree.map(assert_array_equal, first, kept)


def test_a_long_cheap_solve_compiles_nothing_that_a_short_one_has_not():
    steepest = {"method": "fr", "restart": restarts.periodic(1), "gtol": 0.0}
    minimize(rosenbrock, STARTS[0], max_evals=5, **steepest)
    with compilations() as names:
        result = minimize(rosenbrock, STARTS[0], max_evals=12_000, **steepest)
    assert names == [] and result.nfev == 12_000
