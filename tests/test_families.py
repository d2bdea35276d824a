"""Generated fits in their own units end, with success, where Newton's method gains no more."""

import functools

import jax
import numpy as np
import pytest
import scipy.optimize

from benchmarks.problems.families import FAMILIES
from benchmarks.problems.referee import SLACK, Referee
from ttcg_jax import minimize

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("as_users_write")]
NAMES = ["regression_12", "poisson_12", "peaks_9", "decays_8", "mixture_9", "smoother_300"]


def rival(fun, start, data):
    """Where L-BFGS-B ends. A local minimum above that is not good enough."""
    data = jax.tree.map(lambda array: np.asarray(array, float), data)
    return scipy.optimize.minimize(evaluator(fun), start, tuple(data), "L-BFGS-B", jac=True).x


@functools.cache
def evaluator(fun):
    return jax.jit(jax.value_and_grad(fun))


@pytest.mark.parametrize("name", NAMES)
def test_a_family_is_solved_in_both_precisions(name):
    fun, draw = FAMILIES[name]
    fits = [draw(np.random.default_rng(seed)) for seed in range(4)]
    referee = Referee(fun, *fits[0])
    for dtype, slack in SLACK.items():
        for seed, fit in enumerate(fits):
            start, data = jax.tree.map(lambda array, dtype=dtype: np.asarray(array, dtype), fit)
            with jax.enable_x64(dtype == "float64"):
                res = jax.device_get(minimize(fun, start, data))
            assert res.success, (dtype, seed)
            places = referee.places([res.x], rival(fun, start, data), data, slack)
            assert places == ["reached"], (dtype, seed)
