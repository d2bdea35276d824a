"""Promises that hold for any objective, tried on generated ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_cases import rosenbrock
from hypothesis import given
from hypothesis import strategies as st

import ttcg_jax
from benchmarks.problems.large_held_out import basket_prices
from ttcg_jax import line_searches, methods

N = 6
seeds = st.integers(0, 2**31 - 1)


def generate(seed, power=0, radius=np.inf):
    """(start, coefficients) of a bumpy, ill-conditioned quartic that is NaN beyond `radius`."""
    random = np.random.default_rng(seed)
    start = random.standard_normal(N)
    return start, {
        "matrix": random.standard_normal((N, N)) * 10 ** random.uniform(-1, 1, (1, N)),
        "centre": 2 * random.standard_normal(N),
        "quartic": random.uniform(0, 1),
        "bumps": random.uniform(0, 2),
        "scale": 10.0**power,
        "start": start,
        "radius": radius,
    }


def objective(x, c):
    x = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])
    offset = x - c["centre"]
    value = jnp.sum((c["matrix"] @ offset) ** 2 + c["quartic"] * offset**4)
    value += c["bumps"] * jnp.sum(jnp.cos(3 * x))
    return c["scale"] * value * jnp.where(jnp.abs(x - c["start"]).max() < c["radius"], 1.0, jnp.nan)


value_and_grad = jax.jit(jax.value_and_grad(objective))
SEEN = []


def recorded(x, c):
    value = objective(x, c)
    jax.debug.callback(lambda v: SEEN.append(float(v)), value)
    return value


TREES = {
    "vector": lambda x: x,
    "nested": lambda x: {"a": x[:4].reshape(2, 2), "b": (x[4], None, x[5:])},
}


@pytest.mark.parametrize(
    ("method", "tree"),
    [
        ("ttcg", "nested"),
        pytest.param(methods.ttcg(0), "vector", marks=pytest.mark.thorough),
        pytest.param("jameel_abdullah", "vector", marks=pytest.mark.thorough),
    ],
)
@given(
    seed=seeds,
    power=st.integers(-20, 20),
    radius=st.sampled_from([0.3, 1, 3, np.inf]),
    budget=st.sampled_from([1, 2, 3, 7, 20, 400]),
)
def test_the_result_is_the_best_true_evaluation(method, tree, seed, power, radius, budget):
    start, c = generate(seed, power, float(radius))
    gtol = 1e-6 * c["scale"]
    SEEN.clear()
    res = ttcg_jax.minimize(recorded, TREES[tree](start), (c,), method, gtol=gtol, max_evals=budget)
    jax.block_until_ready(res)
    jax.effects_barrier()

    value, gradient = value_and_grad(res.x, c)
    assert res.nfev == len(SEEN) <= budget
    assert float(res.fun) in SEEN
    np.testing.assert_allclose(res.fun, value, rtol=1e-12)
    for found, true in zip(*map(jax.tree.leaves, (res.jac, gradient)), strict=True):
        np.testing.assert_allclose(found, true, rtol=1e-9, atol=1e-4 * gtol)
    assert res.success == (max(np.abs(g).max() for g in jax.tree.leaves(res.jac)) <= gtol)
    assert res.fun <= SEEN[0]
    if not res.success:
        assert res.fun <= np.nanmin(SEEN) + 1e-11 * abs(SEEN[0])


def sufficient(c1):
    return lambda change, before, after, s: change <= c1 * before


CONDITIONS = {
    "strong": (
        line_searches.strong_wolfe(0.01, 0.2),
        [sufficient(0.01), lambda change, before, after, s: abs(after) <= -0.2 * before],
    ),
    "weak": (
        line_searches.weak_wolfe(0.2, 0.6),
        [sufficient(0.2), lambda change, before, after, s: after >= 0.6 * before],
    ),
    "approximate": (
        line_searches.approximate_wolfe(0.1, 0.6),
        [
            lambda change, before, after, s: change <= 0.1 * before or after <= -0.8 * before,
            lambda change, before, after, s: after >= 0.6 * before,
        ],
    ),
    "armijo": (line_searches.armijo(0.3), [sufficient(0.3)]),
    "grippo_lucidi": (
        line_searches.grippo_lucidi(delta=0.5),
        [lambda change, before, after, s: change <= -0.5 * (s @ s)],
    ),
    "short": (
        line_searches.strong_wolfe(max_step=0.1),
        [sufficient(1e-4), lambda change, before, after, s: np.linalg.norm(s) <= 0.1 + 1e-9],
    ),
}
PATH = []


def keep(iterate):
    PATH.append(np.array(iterate.x))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in ("strong", "armijo") else pytest.mark.thorough)
        for name in CONDITIONS
    ],
)
@given(seed=seeds)
def test_accepted_steps_meet_their_conditions(name, seed):
    (start, c), (search, conditions) = generate(seed), CONDITIONS[name]
    PATH[:] = [start]
    res = ttcg_jax.minimize(
        objective, start, (c,), "tt_prp", search, gtol=1e-6, max_iter=8, callback=keep
    )
    assert len(PATH) == res.nit + 1 > 3
    points = [jax.tree.map(np.asarray, value_and_grad(x, c)) for x in PATH]
    for k in range(len(PATH) - 1 - bool(res.success)):
        s, (f0, g0), (f1, g1) = PATH[k + 1] - PATH[k], points[k], points[k + 1]
        assert all(holds(f1 - f0 - 1e-12 * abs(f0), g0 @ s, g1 @ s, s) for holds in conditions)


def test_al_bayati_and_sharif_try_a_step_of_one_in_every_search():
    (start, c), points = generate(0, power=-3), []

    def noted(x):
        jax.debug.callback(lambda x: points.append(np.array(x)), x, ordered=True)
        return objective(x, c)

    iterates = []
    steepest = {"method": "al_bayati_sharif", "restart": ttcg_jax.restarts.periodic(1)}
    ttcg_jax.minimize(noted, start, **steepest, gtol=1e-9, max_iter=5, callback=iterates.append)
    jax.effects_barrier()
    assert len(iterates) == 5
    for iterate in iterates[:-1]:
        np.testing.assert_allclose(points[iterate.nfev], iterate.x - iterate.jac, atol=1e-12)


# With no tolerance a solve reaches the rounding floor, where its counts depend on the last bits.
short_solve = functools.partial(ttcg_jax.minimize, objective, gtol=1e-3, max_iter=10)
solve_many = jax.jit(jax.vmap(lambda x, c: short_solve(x, (c,))))


@pytest.mark.thorough
@given(seed=seeds)
def test_vmap_agrees_with_solo_runs(seed):
    members = [generate(seed + k, radius=radius) for k, radius in enumerate([np.inf, 0.0, 30.0])]
    batch = jax.device_get(solve_many(*jax.tree.map(lambda *leaves: np.stack(leaves), *members)))
    for k, (start, c) in enumerate(members):
        solo = jax.device_get(short_solve(start, (c,)))
        assert (batch.status[k], batch.nit[k], batch.nfev[k]) == (solo.status, solo.nit, solo.nfev)
        np.testing.assert_allclose(batch.x[k], solo.x, atol=1e-7)


def quadratic(x, matrix, b):
    return x @ (matrix @ x) / 2 - b @ x


def linear_cg(matrix, b, tolerance):
    """Its iterates after the start."""
    x, residual, d, iterates = 0 * b, b, b, []
    while np.abs(residual).max() > tolerance:
        image, before = matrix @ d, residual @ residual
        step = before / (d @ image)
        x, residual = x + step * d, residual - step * image
        d = residual + (residual @ residual) / before * d
        iterates.append(x)
    return iterates


@pytest.mark.parametrize("memory", [pytest.param(5, marks=pytest.mark.thorough), 0])
@given(seed=seeds, digits=st.floats(1, 3))
def test_on_a_quadratic_the_default_is_linear_cg(memory, seed, digits):
    random = np.random.default_rng(seed)
    rotation, _ = np.linalg.qr(random.standard_normal((200, 200)))
    matrix = rotation * np.logspace(0, digits, 200) @ rotation.T
    b = random.standard_normal(200)
    options = {"method": methods.ttcg(memory), "preconditioner": "identity", "gtol": 1e-6}

    # Step for step, while rounding has not yet cost either of them its orthogonality.
    early = ttcg_jax.minimize(quadratic, np.zeros(200), (matrix, b), max_iter=12, **options)
    assert early.fun <= quadratic(linear_cg(matrix, b, 1e-6)[11], matrix, b) * (1 - 1e-3)

    # After that the count of either depends on the processor, by up to a fifth.
    res = ttcg_jax.minimize(quadratic, np.zeros(200), (matrix, b), **options)
    assert res.success
    assert int(res.nit) <= 1.4 * len(linear_cg(matrix, b, 1e-6))
    assert int(res.nfev) <= 1.1 * int(res.nit) + 3


def test_the_diagonal_is_learned_where_there_is_one_and_not_elsewhere():
    random = np.random.default_rng(0)
    rotation, _ = np.linalg.qr(random.standard_normal((200, 200)))
    curvatures, b = np.logspace(0, 3, 200), random.standard_normal(200)

    def cost_ratio(matrix):
        solve = functools.partial(ttcg_jax.minimize, quadratic, np.zeros(200), (matrix, b))
        runs = [
            solve(methods.ttcg(0), gtol=1e-6, preconditioner=p) for p in ("diagonal", "identity")
        ]
        assert all(res.success for res in runs)
        return int(runs[0].nfev) / int(runs[1].nfev)

    assert cost_ratio(np.diag(curvatures)) < 0.2
    assert cost_ratio(rotation * curvatures @ rotation.T) < 1.1


@pytest.mark.thorough
def test_a_diagonal_learned_from_smooth_modes_is_dropped():
    def chain(u):
        return 500 * jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) + jnp.mean(jnp.exp(u))

    runs = [
        ttcg_jax.minimize(chain, np.zeros(1000), gtol=1e-6, preconditioner=p)
        for p in (None, "identity")
    ]
    assert all(res.success for res in runs)
    assert int(runs[0].nfev) < 1.5 * int(runs[1].nfev)


@pytest.mark.thorough
def test_a_few_learned_weights_do_not_freeze_the_rest():
    # In the linear part of a robust loss, a variable shows no curvature. The identity needs 3000.
    case = basket_prices(20_000, 10_000)
    for shift in (0, 1e-6, 2e-6):
        res = ttcg_jax.minimize(case.fun, case.x0 + shift, case.args, gtol_rel=1e-6, max_evals=2000)
        assert res.success


@pytest.mark.thorough
def test_backtracking_does_not_leave_the_default_in_tiny_steps():
    res = ttcg_jax.minimize(
        rosenbrock, np.array([-1.2, 1.0]), (), methods.ttcg(0), "armijo", gtol=1e-6
    )
    assert res.success and res.nit < 300
    np.testing.assert_allclose(res.x, 1, atol=1e-4)
