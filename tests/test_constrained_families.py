"""Random constrained problems get true statuses, by the benchmark's independent judges."""

import collections

import jax
import numpy as np
import pytest

from benchmarks.problems.drawn import FAMILIES, quadratic
from benchmarks.problems.drawn.parts import FAILED, FALSE, INFEASIBLE, RIGHT, SUCCESS
from benchmarks.problems.trajectories import TRAJECTORIES
from benchmarks.solvers import constrained, drawn

DRAWS = 5
# These share one compiled program.
QUADRATIC = [
    name
    for name, family in FAMILIES.items()
    if family.size == 30 and family.draw(0).model == quadratic.MODEL
]
# Leaving a saddle on many bounds takes a search among their subsets, which need not succeed.
LEAST_RIGHT = {"saddle on weak bounds": 1}


def verdicts(name, dtype):
    draws = map(FAMILIES[name].draw, range(DRAWS))
    return collections.Counter(draw.verdict(drawn.ttcg(draw, dtype), dtype) for draw in draws)


@pytest.mark.parametrize("name", QUADRATIC)
def test_a_family_is_solved_and_no_answer_is_false(name):
    found = verdicts(name, "float64")
    assert found[FALSE] == 0, found
    assert found[RIGHT] >= LEAST_RIGHT.get(name, DRAWS - 1), found


@pytest.mark.thorough
@pytest.mark.parametrize("name", [*QUADRATIC, "exponentials, from 10", "exponentials, from 30"])
def test_a_family_is_mostly_solved_in_float32(name):
    found = verdicts(name, "float32")
    assert found[FALSE] <= 1, found
    assert found[RIGHT] >= LEAST_RIGHT.get(name, DRAWS - 1) - 1, found


@pytest.mark.thorough
def test_a_long_trajectory_takes_few_gradients_on_its_grid():
    path = TRAJECTORIES["pendulum"]
    x, ending, gradients = constrained.ttcg(path.problem(5000), on_a_grid=True)()
    assert path.verdict(5000, x, ending) == RIGHT and gradients < 3000


@pytest.mark.thorough
def test_in_float32_a_penalty_that_is_too_weak_does_not_lose_the_trajectory():
    """Rounding decides between a success and `PRECISION_LIMIT`, so only the path is judged."""
    path = TRAJECTORIES["cart-pole"]
    with jax.enable_x64(False):
        x, *_ = constrained.ttcg(path.problem(200), on_a_grid=True)()
    assert path._replace(least={200: 58.9}).verdict(200, x.astype(float), SUCCESS) == RIGHT


def test_the_judge_tells_a_false_answer_from_a_failure():
    draw = FAMILIES["QP"].draw(0)
    answer = drawn.ttcg(draw)
    assert (answer.ending, draw.verdict(answer)) == (SUCCESS, RIGHT)
    assert draw.verdict(answer._replace(ending="MAX_EVALS")) == FAILED
    for change in (
        {"ending": INFEASIBLE},
        {"x": 1.001 * answer.x},
        {"x": np.nan * answer.x},
        {"multipliers": -answer.multipliers},
    ):
        assert draw.verdict(answer._replace(**change)) == FALSE, change
