"""A user's preconditioner."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ttcg_jax import Status, minimize

N = 64
CURVATURES = np.logspace(0, 6, N)
TARGETS = np.linspace(-1, 1, N)


def bowl(p):
    return jnp.sum(CURVATURES * (p["x"] - TARGETS) ** 2) / 2


def scaled_solver(**options):
    def solve(weights):
        def precondition(v):
            return {"x": weights * v["x"]}

        return minimize(bowl, {"x": np.full(N, 2.0)}, preconditioner=precondition, **options)

    return jax.jit(solve)


SOLVE = scaled_solver()


def test_the_exact_inverse_solves_a_quadratic_at_once_whatever_its_scale():
    for scale in (1e-8, 1.0, 1e8):
        result = SOLVE(scale / CURVATURES)
        assert result.success
        assert result.nit <= 3
        assert_allclose(result.x["x"], TARGETS, atol=1e-6)


def test_iterations_follow_the_number_of_distinct_eigenvalues():
    result = SOLVE(np.resize([1.0, 3.0, 10.0, 30.0], N) / CURVATURES)
    assert result.success
    assert 4 <= result.nit <= 12 < N < SOLVE(np.ones(N)).nit


@pytest.mark.parametrize("signs", [-1.0, 0.0, np.nan, np.resize([1.0, -1.0], N)])
def test_one_that_is_not_positive_definite_is_named(signs):
    result = SOLVE(signs / CURVATURES)
    assert (result.status, result.success) == (Status.BAD_PRECONDITIONER, False)
    assert result.fun <= bowl({"x": np.full(N, 2.0)})


def test_a_zero_mode_is_named_unless_newtons_step_solves_it():
    result = SOLVE(np.r_[0.0, np.ones(N - 1)] / CURVATURES)
    is_solved = result.success and np.allclose(result.x["x"], TARGETS, atol=1e-6)
    assert is_solved or result.status == Status.BAD_PRECONDITIONER


@pytest.mark.thorough
def test_a_zero_mode_among_many_unknowns_is_named():
    weights = np.r_[0.0, np.ones(1199)]
    result = minimize(
        lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(1200), preconditioner=lambda v: weights * v
    )
    assert result.status == Status.BAD_PRECONDITIONER


def test_with_bounds_and_a_two_term_method():
    result = scaled_solver(method="hager_zhang", bounds=(0, None), gtol=1e-7)(1 / CURVATURES)
    assert result.success
    assert result.nit <= 20
    assert_allclose(result.x["x"], np.maximum(TARGETS, 0), atol=1e-6)


@pytest.mark.thorough
def test_an_fft_keeps_the_iterations_flat_as_a_grid_is_refined():
    def iterations(n):
        load = 30 * np.sin(2 * np.pi * np.arange(n) / n)
        symbol = 1 / n + 4 * n * np.sin(np.pi * np.fft.rfftfreq(n)) ** 2

        def energy(u):
            return n * jnp.sum((jnp.roll(u, 1) - u) ** 2) / 2 + jnp.mean(jnp.cosh(u) - load * u)

        def precondition(v):
            return jnp.fft.irfft(jnp.fft.rfft(v) / symbol.astype(complex), n)

        result = minimize(energy, np.zeros(n), preconditioner=precondition, gtol_rel=1e-6)
        assert result.success
        return result.nit

    assert iterations(4096) <= 2 * iterations(32) < 36


@pytest.mark.parametrize(
    ("preconditioner", "error", "message"),
    [
        (np.ones(N), TypeError, "function v -> M⁻¹v"),
        ("diagnal", ValueError, "diagonal"),
        (lambda v: v["x"], ValueError, "preconditioner's result.*structure and shapes of x0"),
    ],
)
def test_a_bad_preconditioner_is_refused(preconditioner, error, message):
    with pytest.raises(error, match=message):
        minimize(bowl, {"x": TARGETS}, preconditioner=preconditioner)
