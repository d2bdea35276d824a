"""A plain batch runs on every core, and nothing but its speed shows it."""

import functools
import re
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.sparse.linalg import spsolve
from numpy.testing import assert_allclose, assert_array_equal

from ttcg_jax import Status, _threads, minimize, multistart
from ttcg_jax._solve.compiling.effects import reaches_the_host
from ttcg_jax._solve.compiling.tracing import trace

MEMBERS = 7
RANDOM = np.random.default_rng(0)
STARTS = RANDOM.uniform(-1, 0, (MEMBERS, 40))
MATRIX = RANDOM.normal(size=(1000, 40)) / 30
# The members end at different times: the first ones by the tolerance, and the last at the cap.
SCALES = np.geomspace(1e-4, 1e2, MEMBERS)
OPTIONS = {"method": "prp", "gtol": 1e-4, "max_iter": 6}


@pytest.fixture(autouse=True)
def with_three_cores_on_any_machine(monkeypatch):
    monkeypatch.setattr(_threads, "cores", lambda: 3)
    with jax.check_tracer_leaks(False):
        yield


def cheap(x, scale):
    return scale * jnp.sum(jnp.cosh(x - 1))


def with_shared_products(x, scale):
    """Its members run side by side."""
    return scale * jnp.sum((MATRIX @ x - 1) ** 2)


def solve_all(fun, starts=STARTS, **more):
    return multistart(fun, starts, (SCALES,), batched_args=True, **OPTIONS | more).results


@pytest.mark.parametrize(
    ("fun", "batch_size", "is_jitted"),
    [
        (cheap, None, False),
        pytest.param(cheap, None, True, marks=pytest.mark.thorough),
        pytest.param(with_shared_products, 6, False, marks=pytest.mark.thorough),
        pytest.param(with_shared_products, 3, True, marks=pytest.mark.thorough),
    ],
)
def test_a_member_gets_what_it_would_alone(fun, batch_size, is_jitted):
    solve = functools.partial(solve_all, fun, batch_size=batch_size)
    results = (jax.jit(solve) if is_jitted else solve)(STARTS)
    alone = [minimize(fun, x, (s,), **OPTIONS) for x, s in zip(STARTS, SCALES, strict=True)]
    assert len({int(result.nit) for result in alone}) > 2
    for name in ("status", "nit", "nfev"):
        assert_array_equal(getattr(results, name), [getattr(result, name) for result in alone])
    assert_allclose(results.x, [result.x for result in alone], atol=1e-7)


def test_64_bits_in_a_with_block_reach_every_thread():
    expected = solve_all(cheap)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            results = solve_all(cheap)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert results.x.dtype == np.float64
    assert_allclose(results.x, expected.x, atol=1e-10)


@pytest.mark.parametrize("setting", [jax.enable_x64, jax.debug_nans, jax.default_device])
def test_a_setting_holds_in_every_thread(setting):
    value = jax.devices()[0] if setting is jax.default_device else not setting.value
    together = threading.Barrier(3, timeout=60)

    def read(_):
        together.wait()
        return setting.value

    with setting(value):
        assert _threads.run_all([read] * 3, threads=3) == [value] * 3


def test_the_progress_bar_counts_every_member_once(capsys):
    for _ in range(2):
        solve_all(cheap, progress=True)
        jax.effects_barrier()
        counts = list(map(int, re.findall(rf"(\d+)/{MEMBERS} ", capsys.readouterr().err)))
        assert counts == sorted(counts) and counts[-1] == MEMBERS


def solve_on_the_host(evaluate, max_evals):
    """`evaluate(x, member)` gives the value and the gradient."""

    def fun(x, member):
        def call(x, member):
            return evaluate(np.asarray(x), int(member))

        return jax.pure_callback(call, (jax.ShapeDtypeStruct((), x.dtype), x), x, member)

    options = {"jac": True, "method": "prp", "gtol": 1e-6, "max_evals": max_evals}
    return multistart(fun, STARTS, (np.arange(MEMBERS),), batched_args=True, **options).results


def long_valley(x):
    return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)


def test_a_hopeless_member_holds_up_no_other():
    others_are_done = threading.Barrier(2, timeout=60)

    def task(number, _):
        if number in (0, MEMBERS - 1):
            others_are_done.wait()
        return number

    tasks = [functools.partial(task, number) for number in range(MEMBERS)]
    assert _threads.run_all(tasks, threads=2) == list(range(MEMBERS))


def test_a_function_on_the_host_is_entered_one_call_at_a_time():
    calls = []

    def evaluate(x, member):
        calls.append(member)
        return (x @ x, 2 * x) if member else long_valley(x)

    results = solve_on_the_host(evaluate, max_evals=100)
    assert results.status[0] == Status.MAX_EVALS and np.all(results.success[1:])
    assert_array_equal(calls, np.repeat(np.arange(MEMBERS), results.nfev))


def on_the_host(x):
    return jax.pure_callback(np.negative, x, x)


def by_a_sparse_solve(x):
    """It becomes a callback only when it is lowered."""
    rows = np.arange(len(x) + 1, dtype=np.int32)
    return spsolve(jnp.ones_like(x), rows[:-1], rows, x)


@pytest.mark.parametrize(
    ("function", "reaches"),
    [
        (jnp.sin, False),
        (on_the_host, True),
        (by_a_sparse_solve, True),
        (lambda x: jax.debug.print("{}", x), True),
        (
            lambda x: jax.lax.custom_root(jnp.sin, x, lambda _, x: on_the_host(x), lambda _, b: b),
            True,
        ),
    ],
)
def test_every_way_to_the_host_is_seen(function, reaches):
    assert reaches_the_host(trace(function, np.ones(3))) == reaches


def test_a_batch_that_can_start_no_thread_runs_on_its_own(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert _threads.run_all([lambda _: 1, lambda _: 2], threads=2) == [1, 2]


def test_an_error_in_one_member_stops_the_rest():
    calls = []

    def evaluate(x, member):
        calls.append(member)
        if member == 1:
            raise OSError("the second data set is missing")
        return long_valley(x)

    # JAX gives an error of any function on the host this type.
    with pytest.raises(jax.errors.JaxRuntimeError, match="the second data set is missing"):
        solve_on_the_host(evaluate, max_evals=5)
    jax.effects_barrier()
    assert calls == [0] * 5 + [1]


def test_the_error_of_a_part_is_raised_as_itself():
    error, were_called_off = KeyError("the second part"), []

    def fail(_):
        raise error

    def wait(is_called_off):
        were_called_off.append(is_called_off.wait(60))

    with pytest.raises(KeyError) as raised:
        _threads.run_all([wait, fail], threads=2)
    assert raised.value is error and were_called_off == [True]
