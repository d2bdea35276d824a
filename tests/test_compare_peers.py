"""Peers in `compare`: the same test and budget as ours, and counts that are true."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import ttcg_jax
from ttcg_jax import compare
from ttcg_jax._compare.peers import Limits, run_optax
from ttcg_jax._compare.plan import label_methods
from ttcg_jax.problems import Problem

pytestmark = pytest.mark.usefixtures("as_users_write")

SCIPY = ["scipy:CG", "scipy:L-BFGS-B"]


def valley(x):
    return jnp.sum(jnp.arange(1, x.size + 1) * jnp.cosh(x - 1))


VALLEY = Problem("valley", valley, jnp.zeros)
BOWL = Problem("bowl", lambda x: jnp.sum(x**2) / 2, jnp.ones)


def test_scipy_takes_the_steps_that_it_takes_alone():
    rows = compare(SCIPY, VALLEY, 6, gtol=1e-5).rows
    evaluate = jax.jit(jax.value_and_grad(valley))
    for row, options in zip(rows, ({}, {"ftol": 0}), strict=True):
        name, options = row.method.removeprefix("scipy:"), options | {"gtol": 1e-5}
        alone = scipy.optimize.minimize(evaluate, np.zeros(6), (), name, True, options=options)
        assert (row.status, row.iterations, row.evaluations) == ("CONVERGED", alone.nit, alone.nfev)
        assert row.value == pytest.approx(21) and row.grad_norm <= 1e-5


@pytest.mark.parametrize(
    ("options", "status", "field"),
    [({"max_iter": 2}, "MAX_ITER", "iterations"), ({"max_evals": 2}, "MAX_EVALS", "evaluations")],
)
def test_peers_keep_to_the_caps(options, status, field):
    methods = [*SCIPY, optax.sgd(0.01)]
    for row in compare(methods, VALLEY, 6, gtol=1e-6, **options).rows:
        assert (row.status, row.success, getattr(row, field)) == (status, False, 2)


def test_the_two_norm_is_the_peers_test_too():
    # Each step halves x, so ‖g‖₂ = 10 / 2ᵏ, where max|g| = 1 / 2ᵏ.
    (row,) = compare(optax.sgd(0.5), BOWL, 100, gtol_l2=1e-3).rows
    assert (row.status, row.iterations, row.evaluations) == ("CONVERGED_L2", 14, 15)
    for row in compare([name.lower() for name in SCIPY], VALLEY, 6, gtol_l2=1e-2).rows:
        assert row.status == "CONVERGED_L2" and 1e-6 < row.grad_norm <= 1e-2


def test_a_peer_sees_no_padding():
    # The mean square of x is 1 at every size, unless zeros are counted in it.
    peer = optax.chain(optax.clip_by_block_rms(0.25), optax.scale(-1))
    padded = Problem("padded", lambda x, size=None: BOWL.fun(x), jnp.ones, takes_size=True)
    assert [row.iterations for row in compare([peer], padded, [2, 50], gtol=1e-6).rows] == [4, 4]


@pytest.mark.parametrize("chosen", [None, "bfloat16"])
def test_a_peer_gets_the_precision_that_we_get(chosen):
    seen = []

    def update(gradient, state, x):
        seen.append(jax.default_matmul_precision.value)
        return -gradient, state

    with jax.default_matmul_precision(chosen):
        assert compare([optax.GradientTransformation(lambda x: (), update)], BOWL, 3, gtol=0).best
    assert seen == [chosen or "highest"]


def test_how_a_peers_run_can_end():
    chosen = [
        Problem("solved", BOWL.fun, jnp.zeros),
        Problem("nan", lambda x: jnp.sum(jnp.sqrt(-x)), jnp.ones),
        Problem("steep", lambda x: jnp.sum(x**4), jnp.ones),
    ]
    rows = compare([optax.sgd(1.0)], chosen, 3, gtol=1e-6).rows
    assert [row.status for row in rows] == ["CONVERGED", "NOT_FINITE_AT_START", "DIVERGED"]
    assert [(row.iterations, row.evaluations) for row in rows[:2]] == [(0, 1), (0, 1)]


def test_a_search_that_overruns_the_budget_is_no_success():
    limits = Limits(gtol=1e-6, max_evals=10)
    assert [limits.status(0.0, np.zeros(2), 3, n) for n in (10, 11)] == ["CONVERGED", "MAX_EVALS"]


def backtracking(**options):
    return optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(9, **options))


@pytest.mark.parametrize(
    "make",
    [
        backtracking,
        pytest.param(optax.lbfgs, marks=pytest.mark.thorough),
        pytest.param(lambda: backtracking(store_grad=True), marks=pytest.mark.thorough),
        pytest.param(lambda: optax.adam(0.1), marks=pytest.mark.thorough),
        pytest.param(ttcg_jax.ttcg, marks=pytest.mark.thorough),
    ],
)
def test_every_call_of_an_optax_peer_is_counted(make):
    calls = []

    def counted(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return valley(x)

    reached = jax.jit(lambda x0: run_optax(make(), counted, x0, Limits(1e-4)))(jnp.zeros(6))
    np.testing.assert_allclose(reached.x, 1, atol=1e-4)
    jax.effects_barrier()
    assert reached.nfev == len(calls) > reached.nit


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_one_table_holds_ours_and_the_peers(dtype):
    methods = {"scipy": "scipy:L-BFGS-B", "ours": "ttcg", "optax": optax.lbfgs()}
    with jax.enable_x64(dtype == "float64"):
        out = compare(methods, [VALLEY, "ext_beale"], 4, gtol=1e-2, line_search="weak_wolfe")
    assert [(label, t.solved) for label, t in out.totals().items()] == [(m, 2) for m in methods]
    assert all(row.grad_norm <= 1e-2 and row.seconds > 0 for row in out.rows)


def secretive(updates, state, params, *, value_fn, **_):
    return -updates / value_fn(params), state


@pytest.mark.parametrize(
    ("methods", "options", "error", "message"),
    [
        (["ttcg", "scipy:CG"], {"gtol": None}, ValueError, "Give gtol or gtol_l2"),
        (["scipy:LBFGS"], {}, ValueError, "Choose from: scipy:CG, scipy:L-BFGS-B"),
        ([optax.lbfgs], {}, TypeError, r"optax\.lbfgs\(\)"),
        ([optax.adam(1), optax.sgd(1)], {}, ValueError, "Label them"),
        (["scipy:CG"], {"grid": {"c2": [0.5]}}, ValueError, "all these are peers"),
        (
            [optax.GradientTransformationExtraArgs(lambda x: (), secretive)],
            {},
            ValueError,
            "cannot be counted",
        ),
    ],
)
def test_bad_peers(methods, options, error, message):
    with pytest.raises(error, match=message):
        compare(methods, BOWL, 3, **{"gtol": 1e-6} | options)


def test_labels():
    assert list(label_methods(["fr", "scipy:CG", optax.sgd(1)])) == ["fr", "scipy:CG", "optax"]
    assert list(label_methods({(np.float64(0.5), np.int64(2)): "fr"})) == ["(0.5, 2)"]
