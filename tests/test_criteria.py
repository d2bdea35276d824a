"""A table of cases for each test of a minimum. None needs a solve."""

import numpy as np
import pytest

from ttcg_jax import Status
from ttcg_jax._core import criteria
from ttcg_jax._core.plateau import Fading

YES = np.True_
EVERYWHERE = Fading(is_everywhere=YES)
NEW_VALLEY = Fading(is_in_a_new_valley=YES)
ZERO = {"size": 1e-16, "fall": 1.0, "goal": 1e-25, "noise": 4e-16, "has_cancelled": YES}
NOISY = {"eps": 1e-7, "rounding": 1e-5, "least": 1e-8, "resolution": 1e-7}

# For each test: what the case is, how it differs from a plain minimum at f = 1, and the answer.
TABLES = {
    criteria.has_little_to_gain: [
        ("within the goal", {"gain": 1e-9}, True),
        ("beyond it", {"gain": 2e-9}, False),
        ("hidden by the rounding of x", {"gain": 1e-6, "rounding": 1e-6}, True),
        ("on the way to infinity", {"gain": 1e-7, "is_at_infinity": YES}, True),
        ("a gain that is not a number", {"gain": np.nan}, False),
    ],
    criteria.is_near: [
        ("a millionth of f", {"sure_gain": 1e-6}, True),
        ("more", {"sure_gain": 2e-6}, False),
        ("in the noise of rounding", {"sure_gain": 1e-4, "rounding": 1e-6}, True),
        ("only along a doubtful direction", {"gain": 1.0, "sure_gain": 1e-9}, True),
        ("zero by cancellation", ZERO | {"sure_gain": 1e-16}, True),
    ],
    criteria.has_vanished: [
        ("f and its promise are noise", ZERO | {"promise": 1e-16}, True),
        ("a promise that matters beside the fall", ZERO | {"promise": 1e-16, "fall": 0.01}, False),
        ("a bump may pass for noise", ZERO | {"promise": 1e-16, "has_cancelled": np.False_}, False),
        ("a bump far above the terms' rounding", ZERO | {"has_cancelled": np.False_}, False),
        ("noise that they explain", ZERO | {"has_cancelled": np.False_, "rounding": 1e-31}, True),
        ("f only passes through zero", ZERO | {"promise": 1e-10}, False),
        ("f is well above its noise", ZERO | {"size": 1e-14}, False),
        ("the noise is too much for rounding", ZERO | {"noise": 1e-9}, False),
    ],
    criteria.has_negative_curvature: [
        ("none", {}, False),
        ("within the shift", {"least": -1e-14, "shift": 1e-13}, False),
        ("beyond it", {"least": -1e-12, "shift": 1e-13}, True),
        ("in one variable", {"has_concave_variable": YES}, True),
        ("met by the proof", {"is_cut_short": YES}, True),
    ],
    criteria.needs_escape: [
        ("a minimum", {}, False),
        ("a saddle", {"least": -1.0}, True),
        ("Newton's step comes first", {"least": -1.0, "gain": 1e-7}, False),
        ("that gained nothing", {"least": -1.0, "gain": 1e-7, "has_tried_in_vain": YES}, True),
    ],
    criteria.is_a_saddle: [
        ("slight negative curvature", {"least": -1e-3}, False),
        ("clear negative curvature", {"least": -0.1}, True),
        ("that of a concave variable", {"least": -0.1, "has_concave_variable": YES}, False),
        ("a proof that was cut short", {"is_cut_short": YES}, True),
    ],
    criteria.is_on_a_plateau: [
        ("a variable has run off", {"fading": Fading(has_run_off=YES)}, True),
        ("all has faded, in a valley", {"fading": EVERYWHERE, "fall": 0.1, "least": 0.0}, True),
        ("only damping is left", {"fading": EVERYWHERE._replace(felt=0.0), "fall": 0.1}, True),
        ("a tail", {"fading": EVERYWHERE._replace(felt=0.6), "fall": 0.1}, True),
        ("a quartic's minimum", {"fading": EVERYWHERE, "fall": 0.1}, False),
        ("f has faded too", {"fading": EVERYWHERE, "fall": 1e9, "least": 0.0}, False),
        ("a symmetry", {"fall": 0.1, "least": 0.0}, False),
    ],
    criteria.is_blurred: [
        ("rounding shows in an unresolved valley", NOISY, True),
        ("a second pass has resolved it", NOISY | {"resolution": 1e-10}, False),
        ("but its gain was not found", NOISY | {"resolution": 1e-10, "gain": 0.1}, True),
        ("an exact fit", NOISY | {"rounding": 0.1}, False),
        ("slight rounding on a symmetry", NOISY | {"rounding": 1e-8}, False),
        ("and in a new valley", NOISY | {"rounding": 1e-8, "fading": NEW_VALLEY}, True),
    ],
    criteria.status_at_rest: [
        ("a minimum", {}, Status.CONVERGED),
        ("a saddle", {"least": -1.0}, Status.PLATEAU),
        ("a blurred valley", NOISY, Status.PRECISION_LIMIT),
    ],
}


@pytest.mark.parametrize("test", TABLES, ids=lambda test: test.__name__)
def test_the_table_of(test):
    for case, changes, answer in TABLES[test]:
        facts = criteria.Facts(goal=np.float64(1e-9), least=np.float64(1))._replace(**changes)
        assert test(facts) == answer, case


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_which_values_look_like_differences(dtype):
    eps = np.finfo(dtype).eps
    values = np.array([0, 3 * eps, -eps / 3, eps / 3, 0.0245], dtype)
    assert criteria.has_cancelled(values, values).tolist() == [True, True, True, False, False]
    assert criteria.has_cancelled(values[3], lowest=values[2])
