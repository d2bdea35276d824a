"""Random constrained problems get true statuses, by the benchmark's independent judges."""

import collections

import numpy as np
import pytest

from benchmarks.problems.drawn import FAMILIES, quadratic
from benchmarks.problems.drawn.parts import FAILED, FALSE, INFEASIBLE, RIGHT, SUCCESS
from benchmarks.solvers import drawn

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
