"""What follows an inner problem of a constrained solve, as tables. Nothing is solved."""

import jax
import numpy as np
import pytest

from ttcg_jax import Status
from ttcg_jax._core.status import RUNNING
from ttcg_jax._solve.constraints.outer import FIRST_STRENGTH, Findings, Plan, decide

EPS = float(np.finfo(float).eps)
decided = jax.jit(decide)

MET = {"is_feasible": True, "is_close": True, "is_met": True, "is_near": True}
MINIMUM = MET | {"is_stationary": True, "status": Status.CONVERGED}
NOISY = MINIMUM | {"is_stationary": False, "is_nearly_stationary": True}
SADDLE = MINIMUM | {"status": Status.PLATEAU, "may_be_a_saddle": True}
LEAST_VIOLATION = {"status": Status.CONVERGED, "is_stationary": True, "share_left": 1.0}
RESTORING, SEEN = {"is_restoring": True}, {"has_been_feasible": True}


def after(plan, found):
    def filled(record, changes):
        fields = {name: np.asarray(leaf) for name, leaf in record._asdict().items()}
        fields |= {name: np.asarray(new, fields[name].dtype) for name, new in changes.items()}
        return type(record)(**fields)

    first = Plan.first(float, EPS, 1e3)._replace(has_begun=True)
    usual = Findings(status=np.int32(RUNNING))
    return jax.device_get(decided(filled(first, plan), filled(usual, found)))


@pytest.mark.parametrize(
    ("plan", "found", "status"),
    [
        ({}, MINIMUM, Status.CONVERGED),
        ({}, MINIMUM | {"is_met": False, "is_close": False, "is_feasible": False}, RUNNING),
        ({}, MINIMUM | {"is_met": False}, RUNNING),
        ({}, MINIMUM | {"is_met": False, "share_left": 1.0}, Status.CONVERGED),
        ({}, MINIMUM | {"is_stationary": False}, RUNNING),
        ({"setbacks": 99}, MINIMUM | {"is_stationary": False}, Status.PRECISION_LIMIT),
        ({}, NOISY, RUNNING),
        ({"is_weakest": True}, NOISY, Status.CONVERGED),
        ({}, MINIMUM | {"has_moved": True}, RUNNING),
        (RESTORING, MINIMUM, RUNNING),
        ({}, SADDLE, RUNNING),
        ({"nudges": 99}, SADDLE, Status.CONVERGED),
        ({"nudges": 99}, SADDLE | {"has_fallen": True}, RUNNING),
        ({"setbacks": 99}, SADDLE | {"may_be_a_saddle": False}, Status.PLATEAU),
        ({}, LEAST_VIOLATION, RUNNING),
        (RESTORING, LEAST_VIOLATION, Status.INFEASIBLE),
        (RESTORING | SEEN, LEAST_VIOLATION, RUNNING),
        (RESTORING, LEAST_VIOLATION | {"share_left": 1e-6}, RUNNING),
        (RESTORING, LEAST_VIOLATION | {"is_stationary": False}, RUNNING),
        (RESTORING, LEAST_VIOLATION | {"status": Status.PLATEAU}, RUNNING),
        (SEEN, {"is_huge": True, "is_feasible": True}, Status.UNBOUNDED),
        (SEEN, {"is_huge": True}, RUNNING),
        (SEEN, {"status": Status.UNBOUNDED}, RUNNING),
        ({}, {"is_huge": True, "is_feasible": True}, RUNNING),
        (RESTORING | {"has_diverged": True}, MET, Status.UNBOUNDED),
        ({"has_begun": False}, {"status": Status.NOT_FINITE_AT_START}, Status.NOT_FINITE_AT_START),
        ({}, {"status": Status.NOT_FINITE_AT_START}, RUNNING),
        ({"setbacks": 99}, {"status": Status.NOT_FINITE_AT_START}, Status.PRECISION_LIMIT),
        ({}, {"status": Status.SMALL_F_CHANGE}, RUNNING),
        ({}, MET | {"status": Status.SMALL_F_CHANGE}, Status.SMALL_F_CHANGE),
        (RESTORING, {"status": Status.MAX_ITER}, Status.MAX_ITER),
    ],
)
def test_the_status(plan, found, status):
    assert after(plan, found).status == status


@pytest.mark.parametrize(
    ("plan", "found", "strength", "steps_multipliers"),
    [
        ({}, {"share_left": 0.01}, 1e3, True),
        ({}, {"share_left": 0.8}, 1e4, True),
        ({}, {"share_left": 0.8, "is_close": True}, 1e3, True),
        ({}, {"has_strayed": True}, 1e4, False),
        ({}, {"has_moved": True, "share_left": 2.0}, 1e3, False),
        ({}, {"has_faltered": True, "is_near": True}, 1e2, False),
        (SEEN, MET | {"status": Status.PRECISION_LIMIT}, 1e2, True),
        ({"strength": FIRST_STRENGTH}, MET | {"status": Status.PLATEAU}, FIRST_STRENGTH, True),
        ({"strongest": 1e3}, {"share_left": 0.8}, 1e3, True),
        ({"is_weakened": True}, {"share_left": 1e5}, 1e4, False),
        ({"is_weakest": True}, MINIMUM | {"is_stationary": False}, 1e3, True),
    ],
)
def test_the_penalty_and_the_multipliers(plan, found, strength, steps_multipliers):
    decision = after(plan, found)
    assert decision.plan.strength == pytest.approx(strength)
    assert decision.steps_multipliers == steps_multipliers


def test_weights_follow_the_scales_down_only_near_the_feasible_set():
    assert after({}, {"is_near": True}).resets_weights
    assert not after({}, {}).resets_weights
    assert not after({}, {"is_near": True, "has_moved": True}).resets_weights


def test_iterations_that_stay_stuck_lead_to_restoration():
    plan, phases = {}, []
    for _ in range(8):
        plan = after(plan, {"share_left": 1.0}).plan._asdict()
        phases.append(bool(plan["is_restoring"]))
    assert not any(phases[:3]) and phases[-1]
