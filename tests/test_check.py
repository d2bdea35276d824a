"""The check of a minimum where rounding, cancellation, a symmetry or a bound makes it hard."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems import nist
from ttcg_jax import manifolds, minimize

pytestmark = pytest.mark.usefixtures("as_users_write")
thorough = pytest.mark.thorough


def test_a_cubic_in_kelvin_has_its_minimum_and_its_errors_in_single_precision():
    design = (np.vander(np.linspace(280, 400, 60), 4, increasing=True) / 0.01).astype("f")
    wide = design.astype(float)
    q, r = np.linalg.qr(wide)
    errors = np.linalg.norm(np.linalg.inv(r), axis=1)

    def misfit(p, design, y):
        return jnp.sum((design @ p - y) ** 2) / 2

    with jax.enable_x64(False):
        for seed in range(5):
            y = np.random.default_rng(seed).normal(wide @ [2, 0.03, -1e-4, 2e-7]).astype("f")
            res = minimize(misfit, np.ones(4, "f"), (design, y), hess_inv=True)
            assert res.success and np.sum((q.T @ (wide @ np.asarray(res.x) - y)) ** 2) < 0.04
            assert_allclose(res.stderr, errors, rtol=0.02)
        # A direction that is truly flat stays so in the second pass.
        design[:, 3] = design[:, 1] * 0.7
        res = minimize(misfit, np.ones(4, "f"), (design, y), hess_inv=True)
    assert np.isnan(np.asarray(res.stderr)[[1, 3]]).all()


@jax.jit
def from_a_corner(hessian, upper):
    bounds = upper - 1, upper
    return minimize(lambda x: x @ hessian @ x, jnp.zeros(len(hessian)), bounds=bounds)


def least_on_the_orthant(hessian):
    """The least eigenvalue of a principal submatrix whose eigenvector has one sign."""
    least, places = np.inf, range(len(hessian))
    for part in itertools.chain(*(itertools.combinations(places, k + 1) for k in places)):
        values, vectors = np.linalg.eigh(hessian[np.ix_(part, part)])
        least = min([least, *values[np.abs(np.sign(vectors).sum(0)) == len(part)]])
    return least


def test_a_corner_with_no_multipliers_is_left_only_if_a_feasible_direction_curves_down():
    random, outcomes = np.random.default_rng(0), []
    for _ in range(60):
        root, upper = random.normal(0.4, 0.7, (6, 6)), random.integers(0, 2, 6) * 1.0
        hessian = root + root.T
        np.fill_diagonal(hessian, random.uniform(0.3, 2, 6))
        if abs(least := least_on_the_orthant(hessian)) > 0.01:
            res = from_a_corner(hessian * np.outer(2 * upper - 1, 2 * upper - 1), upper)
            assert res.success and (res.fun < -1e-3) == (least < 0)
            outcomes.append(least < 0)
    assert 10 < sum(outcomes) < len(outcomes) - 10


@thorough
def test_likewise_among_many_unknowns():
    def chain(x, couplings):
        return x @ x / 2 + couplings @ (x[1:] * x[:-1])

    solve = jax.jit(lambda couplings: minimize(chain, jnp.zeros(400), (couplings,), bounds=(0, 1)))
    assert (res := solve(np.full(399, 2.0))).success and res.fun == 0
    for place in range(0, 399, 50):
        res = solve(np.where(np.arange(399) == place, -1.5, 2.0))
        assert res.success and res.fun < -0.4


@thorough
def test_the_zero_modes_of_a_graph_are_a_success_in_single_precision():
    def energy(frame, laplacian):
        return jnp.sum(frame * (laplacian @ frame))

    ends = []
    with jax.enable_x64(False):
        for seed in range(100):
            random = np.random.default_rng(seed)
            links = np.triu(random.random((20, 20)), 1)
            links = (links + links.T) * (np.arange(20)[:, None] % 3 == np.arange(20) % 3)
            start, laplacian = random.normal(size=(20, 3)), np.diag(links.sum(1)) - links
            ends.append(minimize(energy, start, (laplacian,), manifold=manifolds.Stiefel()))
    assert max(abs(res.fun) for res in ends) < 1e-4
    # A few never see a negative f, so nothing shows them that it has cancelled.
    assert sum(bool(res.success) for res in ends) >= 88


@thorough
def test_one_minus_a_cosine_is_a_success():
    def distance(x, target):
        return 1 - x @ target / jnp.sqrt((x @ x) * (target @ target))

    draws = np.random.default_rng(0).normal(size=(20, 2, 12))
    ends = [minimize(distance, target + blur / 2, (target,)) for target, blur in draws]
    assert max(abs(res.fun) for res in ends) < 1e-13
    assert sum(bool(res.success) for res in ends) >= 17


@thorough
def test_a_quantity_that_a_symmetry_leaves_unchanged_has_a_derivative():
    x, h = np.linspace(-7, 7, 100, retstep=True)
    kinetic = (2 * np.eye(100) - np.eye(100, k=1) - np.eye(100, k=-1)) / (2 * h * h)
    start = np.random.default_rng(0).normal(size=(100, 3))

    def dipole(centre):
        def energy(frame):
            return jnp.sum(frame * (kinetic @ frame)) + (x - centre) ** 2 @ (frame**2).sum(1) / 2

        return x @ (minimize(energy, start, manifold=manifolds.Stiefel()).x ** 2).sum(1)

    slope = jax.jit(jax.grad(dipole))
    assert_allclose([slope(centre) for centre in np.linspace(0.1, 1, 10)], 3, atol=0.02)


@thorough
def test_a_rate_that_runs_off_until_its_slope_underflows_is_brought_back():
    fit = nist.data_sets()["MGH17"]
    starts = fit.starts[0] * (1 + 0.02 * np.random.default_rng(0).standard_normal((64, 5)))
    with jax.enable_x64(False):
        ends = [minimize(fit.squares, start.astype("f")) for start in starts]
    # With one of its two exponentials lost, the fit has f = 0.0245.
    assert sum(bool(res.success) and abs(res.fun - 0.0245) < 1e-3 for res in ends) <= 5
    assert sum(float(res.fun) < 1.01 * fit.least for res in ends) >= 40
