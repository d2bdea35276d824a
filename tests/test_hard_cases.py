"""The guarantees on hard input: right answers from the default, true reports from every method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_cases import CASES, bowl, dips, rosenbrock
from jax.lax import stop_gradient

import ttcg_jax
from ttcg_jax import Status, line_searches, methods

pytestmark = pytest.mark.thorough

# Objectives on which no solve can succeed, with their starts and the default's status.
HOPELESS = {
    "falling line": (lambda x: x[0], [0], Status.UNBOUNDED),
    "falling trough": (lambda x: x[0] + x[1] ** 2, [1, 1], Status.UNBOUNDED),
    "dome": (lambda x: -jnp.sum(x**2), [1, 1], Status.UNBOUNDED),
    "falling exponential": (lambda x: -jnp.sum(jnp.exp(x)), [1, 1], Status.UNBOUNDED),
    "sign error": (
        lambda x: 2 * stop_gradient(bowl(x)) - bowl(x),
        [3, 2, 0],
        Status.LINE_SEARCH_FAILED,
    ),
    "missing term": (
        lambda x: rosenbrock(x) + stop_gradient(jnp.sum(x**2)),
        [-1.2, 1, 0],
        Status.LINE_SEARCH_FAILED,
    ),
    "edge of the domain": (lambda x: jnp.sum(jnp.sqrt(x) + x), [1, 2], Status.LINE_SEARCH_FAILED),
    "nan value": (lambda x: jnp.sum(jnp.log(x)), [-1, 1], Status.NOT_FINITE_AT_START),
    "infinite gradient": (lambda x: jnp.sum(jnp.sqrt(x)), [0, 1], Status.NOT_FINITE_AT_START),
}
INPUTS = {name: case[:2] for name, case in (CASES | HOPELESS).items()}
WIDTH = 10
DTYPES = [np.float64, np.float32]


@jax.jit
def any_input(x, index):
    """All the inputs behind one switch, so that a method compiles once for them."""

    def branch(fun, x0):
        return jax.value_and_grad(lambda x: fun(x[: len(x0)]))

    value, gradient = jax.lax.switch(index, [branch(*pair) for pair in INPUTS.values()], x)
    return (value, (x, value, gradient)), gradient


def solve(name, dtype, **options):
    """Solve one input, and check everything that is promised whatever the outcome."""
    index, (_, start) = list(INPUTS).index(name), INPUTS[name]
    x0 = np.zeros(WIDTH, dtype)
    x0[: len(start)] = start
    gtol = CASES[name].gtol if name in CASES else None
    gtol = (1e-6 if dtype is np.float64 else 1e-5) if gtol is None else gtol
    options.setdefault("max_evals", 1000)
    run = functools.partial(
        ttcg_jax.minimize, any_input, x0, index, jac=True, has_aux=True, gtol=gtol, **options
    )
    # Both come from the solve's own program: another compilation would round differently.
    res, start_value = run(), run(max_evals=1).fun
    x, value, gradient = res.aux
    assert res.nfev <= options["max_evals"], name
    assert res.x.dtype == dtype and np.isfinite(res.x).all(), name
    np.testing.assert_array_equal(res.x, x, name)
    np.testing.assert_array_equal(res.fun, value, name)
    np.testing.assert_allclose(res.jac, gradient, rtol=1e-6, err_msg=name)
    assert not value > start_value + 8 * np.finfo(dtype).eps * abs(start_value), name
    assert res.success == (np.abs(gradient).max() <= dtype(gtol) and np.isfinite(value)), name
    assert res.success == (int(res.status) == Status.CONVERGED), name
    if int(res.status) == Status.MAX_EVALS:
        assert res.nfev == options["max_evals"], name
    return res, np.asarray(res.x)[: len(start)]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("memory", [None, 0])
class TestTheDefault:
    def test_finds_every_right_answer(self, dtype, memory):
        for name, case in CASES.items():
            res, x = solve(name, dtype, method=methods.ttcg(memory))
            tolerance = case.tolerance if dtype is np.float64 else case.single_tolerance
            if case.answer is None:
                assert res.grad_norm <= tolerance
                assert np.linalg.eigvalsh(jax.hessian(dips)(x)).min() > 0
            else:
                np.testing.assert_allclose(x, case.answer, atol=tolerance, rtol=0, err_msg=name)
            assert int(res.status) in (Status.CONVERGED, Status.PRECISION_LIMIT), name
            assert res.nfev <= 400, name

    def test_needs_no_tolerance(self, dtype, memory):
        for index, (name, (_, start)) in enumerate(INPUTS.items()):
            x0 = np.pad(np.asarray(start, dtype), (0, WIDTH - len(start)))
            res = ttcg_jax.minimize(
                any_input, x0, index, methods.ttcg(memory), jac=True, has_aux=True
            )
            assert not (name in HOPELESS and res.success), name
            if name in CASES and CASES[name].answer is not None and res.success:
                given, _ = solve(name, dtype, method=methods.ttcg(memory))
                fall = any_input(x0, index)[0][0] - given.fun
                assert res.fun <= given.fun + 1e-4 * (1 + abs(given.fun)) + 1e-12 * fall, name
            assert res.success or name in HOPELESS or res.status == Status.PRECISION_LIMIT, name

    def test_does_not_move_from_an_optimum(self, dtype, memory):
        res, _ = solve("at the optimum", dtype, method=methods.ttcg(memory))
        assert (res.success, res.nit, res.nfev) == (True, 0, 1)

    def test_says_soon_why_it_cannot_succeed(self, dtype, memory):
        for name, (_, _, status) in HOPELESS.items():
            res, _ = solve(name, dtype, method=methods.ttcg(memory))
            assert Status(int(res.status)) == status, name
            assert res.nfev <= 700, name
        res, _ = solve("sign error", dtype, method=methods.ttcg(memory))
        assert "wrong gradient" in res.message

    def test_keeps_its_promises_wherever_the_budget_ends(self, dtype, memory):
        for name in ["overflow", "barrier", "stall", "kink"]:
            values = [
                float(solve(name, dtype, method=methods.ttcg(memory), max_evals=budget)[0].fun)
                for budget in range(1, 12)
            ]
            assert values == sorted(values, reverse=True) and values[-1] < values[0]


# Rules differ in a few scalars only, so these cover each path through the loop, not each name.
OTHERS = [
    ({"method": "jameel_abdullah"}, np.float64),
    ({"method": "jameel_abdullah"}, np.float32),
    ({"method": "ki1"}, np.float32),
    ({"method": "ttkmar"}, np.float64),
    ({"method": "al_bayati_sharif"}, np.float32),
    ({"method": "ak3", "line_search": "approximate_wolfe"}, np.float64),
    ({"method": "beale", "line_search": "interpolating"}, np.float32),
    ({"method": "nazareth", "line_search": line_searches.armijo(accelerate=True)}, np.float64),
    ({"method": "hager_zhang", "line_search": "grippo_lucidi"}, np.float32),
    ({"method": methods.modified_secant(methods.tt_hs()), "restart": "never"}, np.float64),
]


@pytest.mark.parametrize(("options", "dtype"), OTHERS)
def test_other_methods_keep_the_guarantees(options, dtype):
    for name in INPUTS:
        res, _ = solve(name, dtype, **options)
        assert not (name in HOPELESS and res.success), name
    assert solve("nan outside", dtype, **options)[0].grad_norm < 1e-2
