"""A pickled result from the first release opens whole, and its solve goes on.

Do not write `tests/data/result.pickle` again to make a test pass; keep reading the old format.
"""

import dataclasses
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from hard_cases import rosenbrock

from ttcg_jax import Status, methods, minimize

FIXTURE = Path(__file__).parent / "data" / "result.pickle"
SAVED_AFTER = 6


def solve(start, **options):
    return minimize(rosenbrock, start, method=methods.ttcg(2), history=10, **options)


@pytest.fixture
def saved():
    return pickle.loads(FIXTURE.read_bytes())


def test_it_opens_whole(saved):
    assert (saved.status, saved.nit, saved.success) == (Status.MAX_ITER, SAVED_AFTER, False)
    assert list(saved.history.nit) == list(range(SAVED_AFTER + 1))
    np.testing.assert_allclose(saved.fun, rosenbrock(saved.x), rtol=1e-12)
    np.testing.assert_allclose(saved.jac, jax.grad(rosenbrock)(saved.x), rtol=1e-9)


def test_it_goes_on_to_the_minimum(saved):
    continued = solve(saved, gtol=1e-9)
    assert continued.success and continued.history.nit[0] == SAVED_AFTER
    np.testing.assert_allclose(continued.x, 1, atol=1e-6)


def test_a_newer_format_is_refused(saved):
    newer = dataclasses.replace(saved, _state=dataclasses.replace(saved._state, version=99))
    with pytest.raises(ValueError, match="newer ttcg-jax"):
        solve(newer)
