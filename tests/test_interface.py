"""What `minimize` takes, what it returns, and what it says about a bad argument."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ttcg_jax import Status, minimize

X0 = np.array([-1.2, 1.0])


def squares(tree):
    return sum(jnp.sum(jnp.abs(leaf - 1) ** 2).astype(float) for leaf in jax.tree.leaves(tree))


class Mix(NamedTuple):
    """Weights that make one compiled objective into every problem of this file."""

    valley: float = 1.0
    slope: float = 0.0
    cusp: float = 0.0
    floor: float = 0.0


def mixed(x, mix):
    valley = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    # Python's own comparisons would be settled in the trace, and make each mix a program.
    cusp = jnp.sqrt(jnp.where(jnp.greater(mix.cusp, 0), jnp.abs(x[0]), 1))
    floor = jnp.sum((x**2 - np.array([2.0, 3.0])) ** 2)
    terms = zip(mix, (valley, x[0], cusp, floor), strict=True)
    return sum(weight * jnp.where(jnp.equal(weight, 0), 0, term) for weight, term in terms), {
        "at": x
    }


def solve(x0=X0, gtol=1e-6, max_evals=2000, **mix):
    return minimize(mixed, x0, Mix(**mix), has_aux=True, gtol=gtol, max_evals=max_evals)


EVALUATE = jax.jit(jax.value_and_grad(mixed, has_aux=True))


def assert_is_true_evaluation(result):
    (value, aux), gradient = EVALUATE(result.x, Mix())
    assert_allclose(result.fun, value, atol=1e-12)
    assert_allclose(result.jac, gradient, atol=1e-10)
    assert_array_equal(result.aux["at"], aux["at"])


def test_every_kind_of_leaf_in_one_pytree():
    x0 = {
        "matrix": np.zeros((2, 3)),
        "nested": [jnp.zeros(()), (3.0, None)],
        "empty": jnp.zeros((0, 2)),
        "integers": jnp.array([5, 5]),
        "single": jnp.zeros(2, jnp.float32),
        "complex": jnp.zeros(2, complex),
    }
    like = {**jax.tree.map(jnp.asarray, x0), "integers": jnp.zeros(2)}

    def fun(x):
        chex.assert_trees_all_equal_shapes_and_dtypes(x, like)
        return squares({**x, "complex": x["complex"] - 2j})

    result = minimize(fun, x0)
    assert result.success
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, result.jac, like)
    expected = {**jax.tree.map(np.ones_like, like), "complex": np.full(2, 1 + 2j)}
    chex.assert_trees_all_close(result.x, expected, atol=1e-5)
    assert "'matrix'" not in repr(result)
    assert "matrix: (2, 3)" in repr(result)


@pytest.mark.parametrize(
    ("x0", "shape", "dtype"),
    [
        (2.5, (), np.float64),
        (5, (), np.float64),
        (np.zeros((2, 3), np.float32), (2, 3), np.float32),
    ],
)
def test_a_lone_start_keeps_its_shape_though_the_value_is_double(x0, shape, dtype):
    result = jax.eval_shape(lambda: minimize(squares, x0, method="prp"))
    assert (result.x.shape, result.x.dtype, result.fun.dtype) == (shape, dtype, np.float64)


def test_a_lone_array_is_one_argument_and_the_gradient_may_be_given():
    def value_and_gradient(x, rows):
        # NumPy on the host: no derivative can be taken, and the calls can be counted.
        def evaluate(x, rows):
            calls.append(x)
            error = np.asarray(x) - np.asarray(rows).sum(axis=0)
            return np.sum(error**4 + error**2), 4 * error**3 + 2 * error

        return jax.pure_callback(evaluate, (x[0], x), x, rows)

    calls = []
    rows = np.arange(6, dtype=np.float32).reshape(3, 2)
    result = minimize(value_and_gradient, np.float32(X0), rows, jac=True)
    assert result.x.dtype == np.float32
    assert_allclose(result.x, [6, 9], atol=1e-4)
    assert result.nfev == result.njev == len(calls)


def test_a_custom_vjp_inside_a_separate_gradient():
    @jax.custom_vjp
    def cosh(x):
        return jnp.cosh(x)

    cosh.defvjp(lambda x: (cosh(x), x), lambda x, cotangent: (jnp.sinh(x) * cotangent,))

    def fun(x, shift, name):
        return jnp.sum(cosh(x - shift[name]))

    result = minimize(fun, X0, ({"by": 2.0}, "by"), method="prp", jac=jax.grad(fun), gtol=1e-7)
    assert_allclose(result.x, 2, atol=1e-5)


def test_the_result_is_a_true_evaluation_with_its_aux():
    result = solve()
    assert (result.success, result.status) == (True, Status.CONVERGED)
    assert result.grad_norm == np.abs(result.jac).max() <= result.gtol == 1e-6
    assert_allclose(result.x, 1, atol=1e-4)
    assert_is_true_evaluation(result)


def test_any_budget_gives_the_best_point_so_far():
    values = []
    for budget in range(1, 16):
        result = solve(max_evals=budget)
        assert (result.status, result.nfev, result.success) == (Status.MAX_EVALS, budget, False)
        assert_is_true_evaluation(result)
        values.append(float(result.fun))
    assert values == sorted(values, reverse=True)
    assert "max_evals" in result.message


@pytest.mark.parametrize("mix", [{"valley": np.nan}, {"valley": np.inf}, {"cusp": 1.0}])
def test_a_start_that_is_not_finite_is_returned(mix):
    x0 = np.array([0.0, 2.0])
    result = solve(x0, **mix)
    assert (result.status, result.success) == (Status.NOT_FINITE_AT_START, False)
    assert_array_equal(result.x, x0)


def test_an_unbounded_objective_ends_at_a_finite_point():
    result = solve(valley=0.0, slope=1.0)
    assert (result.status, result.success) == (Status.UNBOUNDED, False)
    assert np.isfinite([*result.x, result.fun]).all()


def test_a_tolerance_too_fine_for_the_dtype_is_named():
    result = solve(gtol=1e-30, valley=0.0, floor=1.0)
    assert (result.status, result.success) == (Status.PRECISION_LIMIT, False)
    assert_allclose(result.x**2, [2, 3], rtol=1e-12)
    assert result.nfev < 150


def test_members_of_a_batch_are_independent():
    starts = np.array([[np.nan, 0.0], [1.0, 1.0], X0])
    batch = jax.vmap(solve)(starts)
    assert_array_equal(batch.status, [Status.NOT_FINITE_AT_START, 0, 0])
    assert_array_equal([batch.nit[:2], batch.nfev[:2]], [[0, 0], [1, 1]])
    assert_array_equal(batch.x[:2], starts[:2])
    alone = solve()
    assert_allclose(batch.x[2], alone.x, atol=1e-5)
    assert abs(batch.nfev[2] - alone.nfev) <= alone.nfev // 4
    assert list(batch.message[1:]) == [alone.message] * 2
    assert "status: 2 CONVERGED, 1 NOT_FINITE_AT_START" in repr(batch)


def test_the_repr_leads_with_the_message():
    result = solve()
    lines = [line.strip() for line in repr(result).splitlines()]
    assert lines[0] == f"message: {result.message}" and "within gtol" in lines[0]
    assert {"success: True", "status: 0 (CONVERGED)", f"nfev: {result.nfev}"} <= set(lines)


def test_a_traced_result_prints_but_has_no_message():
    def read(result):
        assert "success" in repr(result)
        return result.message

    with pytest.raises(TypeError, match=r"result\.status"):
        jax.eval_shape(read, solve())


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"fun": 3}, TypeError, "fun must be a function"),
        ({"fun": lambda x: x**2}, ValueError, r"shape \(2,\).*jnp.sum"),
        ({"fun": lambda x: x.astype(complex)[0]}, TypeError, "complex128.*jnp.real"),
        ({"fun": lambda x: (x[0], x)}, TypeError, "has_aux=True"),
        ({"fun": lambda x: None}, TypeError, "Return the loss"),
        ({"has_aux": True}, TypeError, r"pair \(value, aux\)"),
        ({"jac": True}, TypeError, r"\(value, gradient\)"),
        ({"jac": "2-point"}, ValueError, "scipy_method"),
        ({"jac": lambda x: x[:1]}, ValueError, "gradient from jac.*shapes of x0"),
        ({"x0": {"act": jnp.tanh}}, ValueError, "x0 holds no numbers.*register_dataclass"),
        ({"x0": np.zeros(0)}, ValueError, "no numbers"),
        ({"x0": np.zeros(2, np.float16)}, TypeError, "float32"),
        ({"method": "hager_zang"}, ValueError, "hager_zhang"),
        ({"method": 3}, TypeError, "ttcg_jax.methods"),
        ({"line_search": "strong_wolf"}, ValueError, "strong_wolfe"),
        ({"restart": "powel"}, ValueError, "powell"),
        ({"gtol": -1.0}, ValueError, "gtol must be zero or positive"),
        ({"gtol": np.ones(2)}, ValueError, "one number.*sweep"),
        ({"ftol": "small"}, TypeError, "ftol must be a real number"),
        ({"max_iter": -1}, ValueError, "max_iter must be at least 0"),
        ({"max_evals": 0}, ValueError, "max_evals must be at least 1"),
        ({"history": 2.5}, ValueError, "number of rows"),
        ({"history": -1}, ValueError, "number of rows"),
        ({"x_scale": 0.0}, ValueError, "x_scale of x0 must be positive"),
        ({"x_scale": [1.0, np.inf]}, ValueError, "positive and finite"),
        ({"x_scale": np.ones(3)}, ValueError, r"x_scale of shape \(3,\) does not fit"),
        ({"x_scale": "jac"}, TypeError, "x_scale must hold real numbers"),
        ({"x0": {"a": X0}, "x_scale": {"b": 1.0}}, ValueError, "x_scale must be.*like x0"),
        ({"hess_inv": np.eye(1)}, TypeError, "True or False.*preconditioner"),
        ({"x0": X0 + 0j, "hess_inv": True}, TypeError, "real and imaginary parts"),
        ({"callback": "print"}, TypeError, "callback must be a function"),
    ],
)
def test_a_bad_argument_is_named_with_its_cure(arguments, error, message):
    with pytest.raises(error, match=message):
        minimize(**{"fun": squares, "x0": X0, **arguments})
