"""With no tolerance, a success is proved at any size; and a proof that is cut short is none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ttcg_jax
from benchmarks.problems.known_minima import FAMILIES, FURTHER
from ttcg_jax import Status, minimize
from ttcg_jax._core.curvature.linear import Conjugate, System
from ttcg_jax._core.vector import Vector, at_random

QUICK = {("hidden_way_down", "float64"), ("cable", "float32"), ("infidelity", "float64")}
SLOW = {"beam", "plate", "tiny_twins", "tall_factors", "many_distances"}
CASES = [
    pytest.param(name, dtype, marks=[] if (name, dtype) in QUICK else pytest.mark.thorough)
    for name in FAMILIES | FURTHER
    for dtype in ("float64", "float32")
    if (name, dtype) in QUICK or (name not in SLOW and dtype == "float32")
]


@pytest.mark.usefixtures("as_users_write")
@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_a_large_family_succeeds_at_its_minimum(name, dtype):
    family, outcomes = (FAMILIES | FURTHER)[name], []
    for seed in range(3):
        draw = family.draw(np.random.default_rng(seed))
        with jax.enable_x64(dtype == "float64"):
            res = jax.device_get(minimize(family.fun, *draw.rounded(dtype)))
        outcomes.append(family.judge(draw, res.x, bool(res.success)))
    # In float32 this f is all noise well before its minimum.
    least = 1 if (name, dtype) == ("infidelity", "float32") else 3
    assert outcomes.count("right") >= least and "false" not in outcomes, outcomes


@jax.jit
def iterated(matrix, weights, seed):
    """Until the iteration has a proof or a way down."""
    system = System(Vector((jnp.ones_like(weights),)), 0.0, lambda r: r * Vector((weights,)))
    return jax.lax.while_loop(
        lambda now: ~now.has_proved(is_diagonal=True) & ~now.tally.is_down,
        lambda now: now.stepped(system, now.d.map(lambda d: matrix @ d)),
        Conjugate.begun(system, at_random(system.weights, seed)),
    )


@given(seed=st.integers(0, 2**20), power=st.integers(0, 5), is_saddle=st.booleans())
def test_the_iteration_finds_a_way_down_or_bounds_the_eigenvalues(seed, power, is_saddle):
    random = np.random.default_rng(seed)
    values, weights = np.geomspace(10.0**-power, 1, 60), 10 ** random.uniform(-1, 1, 60)
    values[0] *= -1 if is_saddle else 1
    axes = np.linalg.qr(random.normal(size=(60, 60)))[0]
    matrix = axes * values @ axes.T
    end = iterated(matrix, weights, np.int32(seed))
    (d,) = end.d.blocks
    assert end.tally.is_down == is_saddle
    if is_saddle:
        assert d @ matrix @ d <= 0
    else:
        assert 0 < end.least <= np.linalg.eigvalsh(matrix * np.sqrt(np.outer(weights, weights)))[0]


def string(x, load=1.0):
    return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 - load * jnp.sum(x * jnp.cos(0.1 * PLACES))


PLACES = np.arange(1200.0)


def test_a_check_that_is_cut_short_is_no_success_and_goes_on():
    whole, again = (minimize(string, np.zeros(1200), max_evals=10**4) for _ in range(2))
    assert whole.success and whole.nhev > 100
    np.testing.assert_array_equal(whole.x, again.x)
    cap = int(whole.nfev) + 50
    cut = minimize(string, np.zeros(1200), max_evals=cap)
    assert cut.status == Status.UNVERIFIED and not cut.success and "cut short" in cut.message
    assert cut.nfev + cut.nhev == cap
    ended = minimize(string, cut)
    assert ended.success and ended.nhev < whole.nhev + 10


@pytest.mark.thorough
def test_an_unverified_solution_keeps_its_derivative():
    whole = minimize(string, np.zeros(1200))

    def middle(load):
        res = minimize(string, np.zeros(1200), (load,), max_evals=int(whole.nfev) + 50)
        return res.x[600], res.status

    slope, status = jax.grad(middle, has_aux=True)(1.0)
    assert status == Status.UNVERIFIED
    assert_allclose(slope, whole.x[600], rtol=1e-4)


@pytest.mark.thorough
def test_the_check_has_its_own_budget_under_the_default_caps(monkeypatch):
    whole = minimize(string, np.zeros(1200))
    monkeypatch.setattr("ttcg_jax._solve.arguments.options.DEFAULT_MAX_EVALS", int(whole.nfev) + 9)
    assert minimize(string, np.zeros(1200), method=ttcg_jax.methods.ttcg()).success


@pytest.mark.thorough
def test_a_preconditioner_shortens_the_proof():
    inverse = np.linalg.inv(jax.hessian(string)(np.zeros(1200)))
    res = minimize(string, np.zeros(1200), preconditioner=lambda v: inverse @ v)
    assert res.success and res.nhev < 15


@pytest.mark.thorough
def test_saddles_beside_bounds_in_a_batch_are_left_within_the_bounds():
    seen = []

    def fun(x, depth):
        jax.debug.callback(lambda x: seen.append(np.abs(x).max()), x)
        return jnp.sum((x[:150] - 1) ** 2) + jnp.sum(x[150:] ** 4 - depth * x[150:] ** 2)

    def solve(depth):
        return minimize(fun, np.zeros(400), (depth,), bounds=(-0.5, 0.5))

    depths = np.array([-1.0, 0.02, 0.32])
    res = jax.vmap(solve)(depths)
    jax.effects_barrier()
    assert res.success.all() and max(seen) <= 0.5
    assert_allclose(res.fun, 37.5 - 250 * np.maximum(depths, 0) ** 2 / 4, rtol=1e-7)


@pytest.mark.thorough
def test_a_second_derivative_that_is_not_finite_is_no_failure():
    def fun(x):
        return jnp.sum((x[1:] - 1) ** 2) + jnp.abs(x[0]) ** 1.5 + 1

    res = minimize(fun, np.zeros(1200))
    assert res.success
    assert_allclose(res.fun, 1, rtol=1e-8)


@pytest.mark.thorough
def test_the_check_holds_few_vectors():
    def temporary(function):
        program = jax.jit(function).lower(jax.ShapeDtypeStruct((10**6,), float)).compile()
        return program.memory_analysis().temp_size_in_bytes / 8e6

    def chain(x):
        return jnp.sum(jnp.diff(x) ** 2) + 1e-4 * jnp.sum(x**2 + x**4)

    # How buffers are shared is the compiler's choice, so this only catches a further set of them.
    given = temporary(lambda x: minimize(chain, x, gtol=1e-6).x)
    assert temporary(lambda x: minimize(chain, x).x) < given + 5
