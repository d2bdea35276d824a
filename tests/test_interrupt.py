"""A plain call runs in legs, between which Ctrl-C can stop it."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from hard_cases import rosenbrock
from numpy.testing import assert_allclose, assert_array_equal

from ttcg_jax import minimize, multistart
from ttcg_jax._solve.running import legs

STARTS = np.random.default_rng(0).uniform(-1, 1, (5, 4))
CAP = 400


DRIVERS = {
    "alone": lambda fun, **options: minimize(fun, jnp.array(STARTS[0]), **options),
    "all at once": lambda fun, **options: multistart(fun, STARTS, **options).results,
    "in slots": lambda fun, **options: multistart(fun, STARTS, batch_size=2, **options).results,
}


@pytest.mark.parametrize("solve", DRIVERS.values(), ids=DRIVERS)
def test_legs_change_nothing_and_an_interrupt_ends_the_work(solve, monkeypatch):
    evaluations, interrupt_at = [], [None]

    def count():
        evaluations.append(None)
        if len(evaluations) == interrupt_at[0]:
            interrupted.append(True)

    def fun(x):
        jax.debug.callback(count)
        return rosenbrock(x)

    def clock():
        """Every leg seems long, so each is one trip. The signal arrives between two of them."""
        if interrupted:
            signal.raise_signal(signal.SIGINT)
        ticks.append(None)
        return 1e9 * len(ticks)

    interrupted, ticks = [], []
    options = {"method": "prp", "max_evals": CAP, "history": 4}
    with jax.check_tracer_leaks(False):
        in_long_legs = solve(fun, **options)
    monkeypatch.setattr(legs, "perf_counter", clock)
    with compilations() as names:
        in_short_legs = solve(fun, **options)
    assert names == []
    assert len(ticks) >= in_short_legs.nfev.max() > 20
    assert_array_equal(in_short_legs.nfev, in_long_legs.nfev)
    assert_allclose(in_short_legs.x, in_long_legs.x, rtol=1e-12)
    assert_allclose(in_short_legs.history.fun, in_long_legs.history.fun, rtol=1e-12)

    evaluations.clear()
    interrupt_at[0] = 7
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(fun, **options)
    finally:
        signal.signal(signal.SIGINT, previous)
    jax.effects_barrier()
    assert 7 <= len(evaluations) <= 7 + len(STARTS)


def test_the_start_and_an_earlier_result_outlive_the_solve():
    x0 = jnp.array(STARTS[0])
    first = minimize(rosenbrock, x0, method="prp", max_iter=3)
    kept = jax.tree.map(np.array, first)
    assert minimize(rosenbrock, first, method="prp").fun < first.fun
    assert_array_equal(x0, STARTS[0])
    jax.tree.map(assert_array_equal, first, kept)
