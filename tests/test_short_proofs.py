"""What shortens the proof of a minimum must leave its verdict as it is."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ttcg_jax
from benchmarks.problems.known_minima import FAMILIES, FURTHER
from ttcg_jax import Status, minimize

FULL = ttcg_jax.methods.ttcg(memory="full")
SIZE = 320


def quadratic(x, matrix, centre):
    return 1 + (x - centre) @ matrix @ (x - centre) / 2


def rotated(eigenvalues, seed=0):
    """A matrix, and a centre."""
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0]
    return axes * eigenvalues @ axes.T, random.normal(size=SIZE)


def test_a_learned_matrix_shortens_the_proof_which_can_be_cut_and_go_on():
    matrix, centre = rotated(np.geomspace(1e-5, 1, SIZE))

    def solve(start, cap=20_000):
        return minimize(quadratic, start, (matrix, centre), method=FULL, max_evals=cap)

    # The proof takes about 330 products, and 1300 with the weights alone.
    whole = solve(np.zeros(SIZE))
    assert whole.success and whole.nhev < 650
    assert_allclose(whole.fun, 1, rtol=2e-9)

    cut = solve(np.zeros(SIZE), int(whole.nfev + whole.nhev // 2))
    assert cut.status == Status.UNVERIFIED
    ended = solve(pickle.loads(pickle.dumps(cut)))
    assert ended.success and int(ended.nhev) < 1.25 * int(whole.nhev)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_a_way_down_that_the_descent_never_saw_is_found_under_its_matrix(seed):
    matrix, centre = rotated(np.geomspace(1e-3, 1, SIZE), seed)

    def fun(x, matrix, centre):
        # The two last unknowns start level, and curve down only together.
        a, b = x[-2:]
        return quadratic(x[:-2], matrix, centre) + (a + b) ** 2 + ((a - b) ** 2 - 1e-2) ** 2

    res = minimize(fun, np.zeros(SIZE + 2), (matrix, centre), method=FULL)
    assert res.success
    assert_allclose(abs(res.x[-1] - res.x[-2]), 0.1, rtol=0.1)


@pytest.mark.thorough
def test_many_flat_directions_do_not_prolong_a_proof_under_a_learned_matrix():
    random = np.random.default_rng(0)
    table = random.normal(size=(1500, 80))
    classes = np.argmax(table @ random.normal(0, 0.2, (80, 5)) + random.gumbel(size=(1500, 5)), 1)

    def softmax_loss(weights, table, chosen):
        return -jnp.sum(chosen * jax.nn.log_softmax(table @ weights))

    data = table * 10 ** random.uniform(-1, 1, 80), np.eye(5)[classes]
    res = minimize(softmax_loss, np.zeros((80, 5)), data, method=FULL)
    # It takes about 600, and over 10,000 if it never gives up on the matrix.
    assert res.success and res.nhev < 1500


@pytest.mark.thorough
@pytest.mark.usefixtures("as_users_write")
@pytest.mark.parametrize("name", ["cable", "saddle_by_differences", "many_distances"])
def test_a_family_succeeds_under_a_learned_matrix_in_single_precision(name):
    family = (FAMILIES | FURTHER)[name]
    for seed in range(3):
        draw = family.draw(np.random.default_rng(seed))
        with jax.enable_x64(False):
            res = jax.device_get(minimize(family.fun, *draw.rounded("float32"), method=FULL))
        assert family.judge(draw, res.x, bool(res.success)) == "right"


def test_a_point_with_a_symmetry_is_polished_before_its_second_proof():
    def loss(factors, table):
        misfit = factors[:100] @ factors[100:].T - table
        return jnp.sum(misfit**2) / 2 + jnp.sum(factors**2) / 4

    slopes = []
    for random in map(np.random.default_rng, range(5)):
        table = random.normal(size=(100, 6)) * np.geomspace(3, 10, 6) @ random.normal(size=(6, 100))
        table = table / 30 + random.normal(0, 0.02, table.shape)
        res = minimize(loss, random.normal(0, 0.1, (200, 6)), (table,))
        values = np.linalg.svd(table, compute_uv=False)
        assert res.success
        assert_allclose(res.fun, (values @ values - np.sum((values[:6] - 0.5) ** 2)) / 2, rtol=1e-9)
        slopes.append(np.abs(res.jac).max())
    # A descent that is not polished ends near 7e-7, and one that is near 5e-9.
    assert np.median(slopes) < 6e-8
