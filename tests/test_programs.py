"""A call solves the problem as it stands, and compiles only for a new structure."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from jax import lax
from numpy.testing import assert_allclose
from ttcg_jax._solve.formula import part
from ttcg_jax._solve.tracing import trace

from ttcg_jax import methods, minimize, multistart
from ttcg_jax._solve import compiled
from ttcg_jax._solve.compiling.programs import Static, compile_once

ZERO = np.zeros(3)
QUICK = {"method": "prp", "gtol": 1e-8}


@pytest.fixture(autouse=True)
def as_users_run():
    with jax.check_tracer_leaks(False):
        yield


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def assert_follows(solve, values):
    """`solve(value)` finds `value`, and only the first compiles."""
    assert_allclose(solve(values[0]), values[0], atol=1e-6)
    with compilations() as names:
        found = [solve(value) for value in values[1:]]
    assert names == []
    for x, value in zip(found, values[1:], strict=True):
        assert_allclose(x, value, atol=1e-6)


def test_a_float_that_the_objective_reads():
    settings = types.SimpleNamespace()

    def fun(x, settings):
        return distance(x, settings.centre)

    def solve(centre):
        settings.centre = centre
        return minimize(fun, ZERO, settings, **QUICK).x

    assert_follows(solve, [1.0, 0.0, -2.5])


@pytest.mark.parametrize("x64", [True, False])
def test_an_array_that_is_changed_in_place(x64):
    class Model:
        data = np.zeros(3)

        def loss(self, x):
            return distance(x, self.data)

    def solve(centre):
        Model.data[:] = centre
        return minimize(Model().loss, ZERO, method="prp").x

    with jax.enable_x64(x64):
        assert_follows(solve, [1.0, 2.0])


def test_neither_a_function_nor_its_data_is_kept():
    references = []

    def solve(centre):
        data = jax.device_put(np.full(3, centre))
        fun = jax.jit(lambda x: distance(x, data))
        references.extend(map(weakref.ref, (data, fun)))
        return minimize(fun, ZERO, **QUICK).x

    assert_follows(solve, [1.0, 2.0, 3.0])
    gc.collect()
    assert [reference() for reference in references] == [None] * 6


def test_a_custom_rule_that_reads_what_changes():
    centre = [0.0]

    @jax.custom_vjp
    def flat(x):
        return jnp.sum(x**2) - 2 * centre[0] * jnp.sum(x)

    flat.defvjp(lambda x: (flat(x), x), lambda x, cotangent: (2 * (x - centre[0]) * cotangent,))

    def solve(value):
        centre[0] = value
        return minimize(flat, ZERO, **QUICK).x

    assert_follows(solve, [1.0, 3.0])


def test_a_new_function_on_the_host_at_each_call():
    def solve(centre):
        def gradient(x):
            return jax.pure_callback(lambda x: 2 * (np.asarray(x) - centre), x, x)

        return minimize(lambda x: distance(x, centre), ZERO, jac=gradient, **QUICK).x

    assert_follows(solve, [1.0, 3.0])


def test_a_preconditioner_and_a_rule_that_read_what_changes():
    now = types.SimpleNamespace(diagonal=np.ones(3), weight=1.0)
    curvatures = np.array([1.0, 30.0, 900.0])
    options = {
        "method": methods.from_rule(
            lambda p: methods.Terms(d=now.weight * p.gy / p.dy), restart="never"
        ),
        "preconditioner": lambda v: v / now.diagonal,
        "max_iter": 200,
    }

    def iterations():
        return minimize(lambda x: jnp.sum(curvatures * (x - 1) ** 2), ZERO, **options).nit

    conjugate = iterations()
    with compilations() as names:
        now.weight = 0.0
        steepest = iterations()
        now.diagonal = curvatures
        newton = iterations()
    assert names == []
    assert int(newton) < int(conjugate) < int(steepest)


def test_a_batch():
    def solve(centre):
        return multistart(lambda x: distance(x, centre), np.eye(3), **QUICK).results.x

    assert_follows(solve, [1.0, 2.0])


def test_derivatives_without_jit():
    def slope(weight):
        def solution(t):
            return minimize(
                lambda x: jnp.sum(jax.nn.softplus(x - weight * t) - x / 2), ZERO, **QUICK
            ).x[0]

        return jax.grad(solution)(1.0)

    assert_follows(slope, [1.5, 3.0])


def test_an_integer_may_set_a_shape_and_another_is_only_data():
    def fun(x, rows, centre):
        return distance(x.reshape(rows, -1), centre)

    assert_follows(lambda centre: minimize(fun, ZERO, (3, centre), **QUICK).x, [1, 2, 5])


def test_an_integer_that_is_an_index_compiles_nothing():
    table = np.arange(5.0)

    def solve(row):
        return minimize(lambda x, table, i: distance(x, table[i]), ZERO, (table, row), **QUICK).x

    assert_follows(solve, [1, 2, 4])


def test_args_may_choose_a_branch_a_mask_or_the_length_of_a_loop():
    def fun(x, weight, mask, repeats):
        x = lax.fori_loop(0, repeats, lambda _, x: x / 2, x)
        return jnp.sum(x[mask] ** 2) if weight > 0 else None

    def looped(x, repeats):
        return jnp.sum(lax.fori_loop(0, repeats, lambda _, x: x / 2, x))

    args = (1.0, np.array([True, False, True]), 2)
    assert jax.eval_shape(lambda: minimize(fun, ZERO, args, **QUICK)).fun.shape == ()
    assert jax.eval_shape(lambda: minimize(looped, np.zeros(5000), 2, **QUICK)).fun.shape == ()


def root(square):
    def improve(r):
        return (r + square / r) / 2

    return lax.while_loop(lambda r: jnp.abs(r * r - square) > 1e-12, improve, square + 1)


def test_a_while_loop_is_differentiated_forwards():
    def solution(target):
        return minimize(lambda p: (root(p["square"]) - target) ** 2, {"square": 3.0}, **QUICK).x

    x, change = jax.jvp(solution, (2.0,), (1.0,))
    assert_allclose([x["square"], change["square"]], [4, 4], rtol=1e-5)


def test_a_while_loop_over_many_unknowns_is_refused_with_its_cure():
    with pytest.raises(ValueError, match=r"while_loop.*5000 unknowns.*lax.scan"):
        minimize(lambda x: root(jnp.sum(x)), np.ones(5000))


def test_under_a_transfer_guard():
    x0, starts, lower = jax.device_put((ZERO, np.eye(3), ZERO - 1))
    with jax.transfer_guard("disallow"):
        alone = minimize(distance, x0, 2.0, bounds=(lower, 1.0), history=5, **QUICK)
        batch = multistart(lambda x: distance(x, 2.0), starts, **QUICK)
    assert_allclose(alone.x, 1)
    assert_allclose(batch.results.x, 2, atol=1e-6)


INNER_FUNCTIONS = {
    "scan": lambda x, w, a: lax.scan(lambda c, r: (c * w + r * a, c), x, x, reverse=True)[1].sum(0),
    "while": lambda x, w, a: lax.while_loop(lambda c: c[0] < 9 * w, lambda c: c + a + w, x),
    "cond": lambda x, w, a: lax.cond(x[0] > 0, lambda: x * w + a, lambda: x),
    "jit": lambda x, w, a: jax.jit(lambda x: x * w + a)(x),
    "checkpoint": lambda x, w, a: jax.grad(jax.checkpoint(lambda x: jnp.sin(x * w + a).sum()))(x),
    "linear solve": lambda x, w, a: jnp.linalg.solve(jnp.diag(a * w), x),
    "iterative solve": lambda x, w, a: jax.grad(
        lambda x: jax.scipy.sparse.linalg.cg(lambda v: w * a * v, x)[0] @ x
    )(x),
    "power": lambda x, w, a: x**w + a,
    "unrolled": lambda x, w, a: sum(x * w + 0.25 for _ in range(200)),
}


@pytest.mark.parametrize("function", INNER_FUNCTIONS.values(), ids=INNER_FUNCTIONS)
def test_a_formula_takes_the_data_out_of_inner_functions(function):
    def formula(w, a):
        return part(trace(lambda x: function(x, w, a), x), may_be_vmapped=True).formula

    x, a = np.array([1.0, 2.0, 3.0]), np.array([3.0, 5.0, 7.0])
    first, second = formula(1.5, a), formula(2.5, 2 * a)
    assert first.structure is second.structure
    assert_allclose(jax.jit(lambda f: f(x))(second), jax.jit(lambda: function(x, 2.5, 2 * a))())


def test_formulas_that_differ_in_an_operation_a_parameter_or_a_wire_are_told_apart():
    functions = [
        lambda x: x - jnp.sin(x),
        lambda x: jnp.sin(x) - x,
        lambda x: x - jnp.cos(x),
        lambda x: x**2,
        lambda x: x**3,
        lambda x: jnp.roll(x, 1),
        lambda x: jnp.roll(x, 2),
        # These stay whole, with their numbers.
        jax.custom_batching.sequential_vmap(lambda x: 2 * x),
        jax.custom_batching.sequential_vmap(lambda x: 4 * x),
    ]
    structures = {part(trace(f, ZERO), may_be_vmapped=True).formula.structure for f in functions}
    assert len(structures) == len(functions)


def test_the_other_drivers_trace_their_functions_at_each_call():
    @compile_once
    def twice(function, x):
        return function(function(x, by="sum")[0], by="product")

    def solve(value):
        return twice(lambda x, by: x + value if by == "sum" else x * 1.0, ZERO)

    assert_follows(solve, [1.0, 2.0])


def test_the_cache_is_bounded():
    identity = compile_once(lambda static, x: x)
    for number in range(compiled.MOST_PROGRAMS + 1):
        jax.eval_shape(lambda x, number=number: identity(Static(number), x), ZERO)
    assert compiled.kept.cache_info().currsize == compiled.MOST_PROGRAMS
