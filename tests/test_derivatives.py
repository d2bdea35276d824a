"""Derivatives through `minimize`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ttcg_jax import Status, methods, minimize

THETA = np.array([0.5, 1.0, 2.0])
ZERO = np.zeros(3)
ROOT = np.random.default_rng(0).standard_normal((3, 3))
MATRIX = ROOT @ ROOT.T + np.eye(3)
# The derivative does not depend on the method, and this one has less to compile than the default.
QUICK = {"method": "hager_zhang", "line_search": "strong_wolfe"}


def bowl(x, theta):
    return jnp.sum(x**2 - theta * x)


def exponential(x, theta):
    """Least at log θ."""
    return jnp.sum(jnp.exp(x) - theta * x)


def quadratic(x, matrix, b):
    return x @ matrix @ x / 2 - b @ x


def test_forward_mode_for_an_argument_without_jit():
    x, change = jax.jvp(lambda theta: minimize(bowl, ZERO, theta).x, (THETA,), (np.ones(3),))
    assert_allclose(x, THETA / 2, atol=1e-6)
    assert_allclose(change, 0.5, rtol=1e-12)


@pytest.mark.thorough
def test_reverse_mode_for_closed_over_floats_and_integers_under_vmap():
    @jax.jit
    def solution(theta, power):
        return minimize(lambda x: power.astype(float) * bowl(x, theta), ZERO, gtol=1e-8, **QUICK).x

    jacobians = jax.vmap(jax.jacrev(solution))(np.stack([THETA, -THETA]), np.array([1, 3]))
    assert_allclose(jacobians, [np.eye(3) / 2] * 2, atol=1e-12)


@pytest.mark.thorough
def test_second_derivatives_of_the_solution_and_of_the_value():
    def outputs(theta):
        result = minimize(exponential, ZERO, theta, gtol=1e-12, **QUICK)
        return jnp.stack([jnp.sum(result.x), result.fun])

    of_solution, of_value = jax.jit(jax.hessian(outputs))(THETA)
    assert_allclose(of_solution, np.diag(-1 / THETA**2), atol=1e-9)
    assert_allclose(of_value, np.diag(-1 / THETA), atol=1e-9)


@pytest.mark.thorough
def test_aux_and_jac_follow_a_complex_pytree():
    def fun(p, t):
        miss = p["z"] - t * (1 + 2j)
        value = miss.real**2 + miss.imag**2 + (p["r"] - t) ** 2
        return value, {"product": t * p["r"], "count": jnp.int32(7)}

    def outputs(t):
        result = minimize(fun, {"z": 0j, "r": 0.0}, t, has_aux=True, gtol=1e-10, **QUICK)
        return result.x["z"].imag, result.aux["product"], result.jac["r"]

    with jax.numpy_dtype_promotion("standard"):
        assert_allclose(jax.jit(jax.jacrev(outputs))(3.0), (2, 6, 0), atol=1e-8)


def test_active_bounds_carry_their_variables():
    solution = np.array([0.2, 0.5, 1.0])
    multipliers = np.array([1.0, 0.0, -2.0])
    b, lower, upper = MATRIX @ solution - multipliers, np.array([0.2, 0, -np.inf]), 1.0

    def outputs(b, lower, upper):
        result = minimize(quadratic, ZERO, (MATRIX, b), bounds=(lower, upper), gtol=1e-10, **QUICK)
        return result.x, result.fun

    of_x, of_value = jax.jit(jax.jacrev(outputs, (0, 1, 2)))(b, lower, upper)
    pull = -MATRIX[1] / MATRIX[1, 1]
    assert_allclose(of_x[0], np.diag([0, 1 / MATRIX[1, 1], 0]), atol=1e-9)
    assert_allclose(of_x[1], np.outer([1, pull[0], 0], [1, 0, 0]), atol=1e-9)
    assert_allclose(of_x[2], [0, pull[2], 1], atol=1e-9)
    assert_allclose(np.hstack(of_value), [*-solution, 1, 0, 0, -2], atol=1e-8)


@jax.jit
def pulled_back(matrix, b, x0, max_iter, weights, value_weight):
    """The status, and the gradients of weights·x + value_weight·fun in b and in x0."""

    def loss(b, x0):
        result = minimize(quadratic, x0, (matrix, b), max_iter=max_iter, gtol=1e-10, **QUICK)
        return weights @ result.x + value_weight * result.fun, result.status

    gradients, status = jax.grad(loss, (0, 1), has_aux=True)(b, x0)
    return status, *gradients


def test_a_minimum_does_not_depend_on_the_start():
    status, of_b, of_start = pulled_back(MATRIX, THETA, ZERO, 100, THETA, 0.0)
    assert status == Status.CONVERGED
    assert_allclose(of_b, np.linalg.solve(MATRIX, THETA), rtol=1e-12)
    assert_array_equal(of_start, 0)


@pytest.mark.parametrize(("weights", "value_weight"), [(THETA, 0.0), (ZERO, 1.0)])
def test_a_failed_solve_has_nan_derivatives(weights, value_weight):
    status, *gradients = pulled_back(MATRIX, THETA, ZERO, 1, weights, value_weight)
    assert status == Status.MAX_ITER
    assert np.isnan(gradients).all()


def test_a_failed_solve_can_be_masked_out():
    status, *gradients = pulled_back(MATRIX, THETA, ZERO, 1, ZERO, 0.0)
    assert status == Status.MAX_ITER
    assert_array_equal(gradients, 0)


def test_a_singular_hessian_gives_what_is_determined_and_nan_for_the_rest():
    matrix = ROOT[:, :2] @ ROOT[:, :2].T
    b, determined = matrix @ THETA, matrix @ np.ones(3)
    status, of_b, _ = pulled_back(matrix, b, ZERO, 100, determined, 0.0)
    assert status == Status.CONVERGED
    assert_allclose(matrix @ of_b, determined, rtol=1e-9)
    assert np.isnan(pulled_back(matrix, b, ZERO, 100, THETA, 0.0)[1]).all()
    assert_allclose(
        matrix @ pulled_back(matrix, b, ZERO, 100, ZERO, 1.0)[1], -b, rtol=1e-8, err_msg="of fun"
    )


def test_a_saddle_has_nan_derivatives():
    status, of_b, _ = pulled_back(np.diag([1.0, 2.0, -1.0]), ZERO, ZERO, 100, THETA, 0.0)
    assert status == Status.CONVERGED
    assert np.isnan(of_b).all()


def test_forward_mode_marks_only_the_failed_member():
    def change(max_iter):
        def solution(theta):
            return minimize(exponential, ZERO, theta, max_iter=max_iter, gtol=1e-8, **QUICK).x

        return jax.jvp(solution, (THETA,), (np.ones(3),))[1]

    failed, solved = jax.jit(jax.vmap(change))(np.array([1, 100]))
    assert np.isnan(failed).all()
    assert_allclose(solved, 1 / THETA, rtol=1e-5)


@pytest.mark.thorough
def test_any_scale_in_single_precision():
    @jax.jit
    @jax.grad
    def gradient(b, scale):
        def fun(x):
            return scale * quadratic(x, np.float32(MATRIX), b)

        return jnp.sum(minimize(fun, np.float32(ZERO), gtol=0.0).x)

    for scale in np.float32([1e-20, 1, 1e20]):
        found = gradient(np.float32(THETA), scale)
        assert found.dtype == np.float32
        assert_allclose(found, np.linalg.solve(MATRIX, np.ones(3)), rtol=1e-4)


@pytest.mark.thorough
def test_a_custom_vjp_a_callback_and_closed_over_options_are_no_obstacle():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x), exp(x)), lambda saved, cotangent: (saved * cotangent,))
    seen = []

    def total(theta):
        def rule(p):
            return methods.Terms(g=-1, d=theta[1] * p.gy / p.gg_prev)

        result = minimize(
            lambda x: jnp.sum(exp(x) - theta * x),
            jnp.log(theta) + 1,
            method=methods.from_rule(rule),
            preconditioner=lambda v: v / theta,
            callback=seen.append,
            history=True,
            gtol=1e-7,
        )
        return jnp.sum(result.x)

    assert_allclose(jax.jit(jax.grad(total))(THETA), 1 / THETA, rtol=1e-5)
    assert seen


@pytest.mark.thorough
def test_the_preconditioner_serves_the_linear_solve():
    curvatures = np.logspace(0, 14, 200)

    def total(b):
        def fun(x):
            return jnp.sum(curvatures * x**2 / 2 - b * x)

        x0 = np.zeros(200)
        return jnp.sum(
            minimize(fun, x0, preconditioner=lambda v: v / curvatures, gtol=1e-9, **QUICK).x
        )

    assert_allclose(jax.jit(jax.grad(total))(np.ones(200)), 1 / curvatures, rtol=1e-10)


def test_only_what_needs_a_linear_solve_pays_for_one():
    def loops(function):
        return jax.jit(function).lower(THETA).as_text().count("stablehlo.while")

    def solve(theta):
        return minimize(exponential, ZERO, theta, **QUICK)

    plain = loops(solve)
    assert loops(jax.grad(lambda theta: solve(theta).fun)) == plain
    # Three loops find the units, and one solves.
    assert loops(jax.grad(lambda theta: solve(theta).x[0])) == plain + 4


def test_nothing_is_stored_for_each_iteration():
    def stored(max_iter):
        def solution(theta):
            return minimize(exponential, ZERO, theta, max_iter=max_iter, **QUICK).x

        residuals = jax.eval_shape(lambda theta: jax.vjp(solution, theta)[1], THETA)
        return sum(leaf.size for leaf in jax.tree.leaves(residuals))

    assert 0 < stored(10) == stored(10**6)
