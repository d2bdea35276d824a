"""A call means what the same Python means now, and compiles only for a new structure."""

import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from fresh_python import run_python
from jax import lax
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

from ttcg_jax import methods, minimize, multistart
from ttcg_jax._solve.compiling import programs
from ttcg_jax._solve.compiling.fingerprint import FOREIGN_RULE, features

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
        return minimize(Model().loss, ZERO, **QUICK).x

    with jax.enable_x64(x64):
        assert_follows(solve, [1.0, 2.0])


def test_new_arrays_in_args_and_in_a_new_lambda():
    assert_follows(lambda c: minimize(distance, ZERO, (ZERO + c,), **QUICK).x, [1.0, 2.0])
    assert_follows(lambda c: minimize(lambda x: distance(x, ZERO + c), ZERO, **QUICK).x, [3.0, 4.0])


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


def test_a_jitted_objective_is_traced_once_and_follows_its_args():
    traces = []

    @jax.jit
    def fun(x, centre):
        traces.append(None)
        return distance(x, centre)

    assert_follows(lambda centre: minimize(fun, ZERO, (ZERO + centre,), **QUICK).x, [1.0, 2.0, 3.0])
    assert len(traces) == 1


def with_custom_vjp(read):
    flat = jax.custom_vjp(lambda x: jnp.sum(x**2) - 2 * jnp.sum(read() * x))
    flat.defvjp(lambda x: (flat(x), x), lambda x, cotangent: (2 * (x - read()) * cotangent,))
    return flat


def with_custom_jvp(read):
    flat = jax.custom_jvp(lambda x: jnp.sum(x**2) - 2 * jnp.sum(read() * x))
    flat.defjvps(lambda change, _, x: 2 * (x - read()) @ change)
    return flat


@pytest.mark.parametrize("make", [with_custom_vjp, with_custom_jvp])
def test_a_custom_rule_that_reads_what_changes_or_is_a_new_closure(make):
    centre = [ZERO]
    fun = make(lambda: centre[0])

    def solve(value):
        centre[0] = ZERO + value
        return minimize(fun, ZERO, **QUICK).x

    def solve_anew(value):
        data = ZERO + value
        return minimize(make(lambda: data), ZERO, **QUICK).x

    assert_follows(solve, [1.0, 3.0])
    assert_follows(solve_anew, [2.0, 5.0])


def by_a_partial_of_jvp(centre):
    fun = jax.custom_jvp(lambda x: distance(x, 0.0))
    fun.defjvp(functools.partial(jax.jvp, lambda x: distance(x, centre)))
    return fun


def by_a_tangent_solve(centre):
    def fun(x):
        return lax.custom_root(
            lambda y: y - jnp.sum(x), 0.0, lambda *_: jnp.sum(x), lambda _, b: centre * b
        )

    return fun


@pytest.mark.thorough
@pytest.mark.parametrize("make", [by_a_partial_of_jvp, by_a_tangent_solve])
def test_a_rule_within_a_function_of_jaxs_is_never_stale(make):
    for fun in map(make, (1.0, 2.0)):
        result = minimize(fun, ZERO, max_iter=0, **QUICK)
        assert_allclose(result.jac, jax.grad(fun)(ZERO))


def test_the_rules_of_jaxs_common_functions_cost_no_further_trace():
    def is_foreign(function):
        return FOREIGN_RULE in features(jax.make_jaxpr(function)(ZERO).jaxpr)

    assert not any(map(is_foreign, (jax.nn.softplus, jax.nn.softmax, jax.nn.logsumexp)))
    assert is_foreign(with_custom_jvp(lambda: ZERO))


@pytest.mark.thorough
def test_a_jitted_objective_with_a_static_argument_and_a_traced_closure():
    def solution(centre):
        fun = jax.jit(lambda x, power: jnp.sum((x - centre) ** power), static_argnums=1)
        return minimize(fun, ZERO, (2,), **QUICK).x[0]

    assert_allclose(jax.vmap(solution)(np.array([5.0, 7.0])), [5, 7])
    assert_allclose(solution(3.0), 3)


def test_an_array_in_args_is_never_written_to(tmp_path):
    def fun(x, data):
        data -= 1
        return distance(x, data)

    mapped = np.memmap(tmp_path / "data", float, "w+", shape=3)
    for data in (np.zeros(3), mapped):
        assert_allclose(minimize(fun, ZERO, (data,), **QUICK).x, -1)
        assert not data.any()


@pytest.mark.thorough
def test_a_python_number_in_a_custom_rule_may_compile_but_is_never_stale():
    centre = [0.0]
    fun = with_custom_vjp(lambda: centre[0])
    for centre[0] in (1.0, 3.0):
        assert_allclose(minimize(fun, ZERO, **QUICK).x, centre[0], atol=1e-6)


@pytest.mark.skipif("jax_custom_vjp3" not in jax.config.values, reason="this JAX has one kind")
def test_the_other_kind_of_custom_vjp():
    def solve(centre):
        return minimize(lambda x: jnp.sum(square(x - centre)), ZERO, **QUICK).x

    before = jax.config.jax_custom_vjp3
    jax.config.update("jax_custom_vjp3", not before)
    try:
        square = jax.custom_vjp(lambda x: x * x)
        square.defvjp(lambda x: (x * x, 2 * x), lambda slope, cotangent: (slope * cotangent,))
        assert_follows(solve, [1.0, 3.0])
    finally:
        jax.config.update("jax_custom_vjp3", before)


@pytest.mark.thorough
def test_a_mutable_reference_is_read_as_it_stands():
    centre = jax.new_ref(jnp.zeros(3))

    def plain():
        return minimize(lambda x: distance(x, centre[...]), ZERO, **QUICK).x

    def after_writing(value, solve):
        centre[...] = jnp.full(3, value)
        return solve()

    for solve in (plain, jax.jit(plain)):
        assert_follows(functools.partial(after_writing, solve=solve), [1.0, 4.0])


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
        "gtol": 1e-6,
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


@pytest.mark.thorough
def test_derivatives_without_jit():
    def slope(weight):
        def solution(t):
            return minimize(
                lambda x: jnp.sum(jax.nn.softplus(x - weight * t) - x / 2), ZERO, **QUICK
            ).x[0]

        return jax.grad(solution)(1.0)

    assert_follows(slope, [1.5, 3.0])


@pytest.mark.thorough
def test_a_solve_within_the_objective():
    def halved(x):
        return minimize(lambda y: distance(2 * y, x), ZERO, **QUICK).x

    def solve(centre):
        return minimize(lambda x: distance(halved(x), centre / 2), ZERO, **QUICK).x

    assert_follows(solve, [1.0, 3.0])


def test_an_integer_may_set_a_shape_and_another_is_only_data():
    def fun(x, rows, centre):
        return distance(x.reshape(rows, -1), centre)

    assert_follows(lambda centre: minimize(fun, ZERO, (3, centre), **QUICK).x, [1, 2, 5])


def test_an_integer_that_is_an_index_compiles_nothing():
    table = np.arange(5.0)

    def solve(row):
        return minimize(lambda x, table, i: distance(x, table[i]), ZERO, (table, row), **QUICK).x

    assert_follows(solve, [1, 2, 4])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("formula", "integer"),
    [(lambda k: 10**-k, 2), (lambda n: n**4 / 1e24, 10**6), (lambda n: len(str(n)) / 2, 123)],
    ids=["a negative power", "beyond 64 bits", "its digits"],
)
def test_an_integer_in_args_is_pythons_whatever_ran_before(formula, integer):
    def solve(fun, k):
        return minimize(functools.partial(fun), ZERO, (k,), **QUICK).x

    def fun(x, k):
        return distance(x, formula(k))

    assert_allclose(solve(fun, integer), formula(integer), atol=1e-6)
    # These need their integer as a shape, and as one of JAX's arrays.
    assert_allclose(solve(lambda x, rows: distance(x.reshape(rows, -1), 1), 3), 1)
    assert_allclose(solve(lambda x, k: distance(x, k.astype(float)), 3), 3)
    assert_allclose(solve(fun, integer), formula(integer), atol=1e-6)


def test_args_may_choose_a_branch_a_mask_or_the_length_of_a_loop():
    def fun(x, weight, mask, repeats):
        x = lax.fori_loop(0, repeats, lambda _, x: x / 2, x)
        return jnp.sum(x[mask] ** 2) if weight > 0 else None

    def looped(x, repeats):
        return jnp.sum(lax.fori_loop(0, repeats, lambda _, x: x / 2, x))

    args = (1.0, np.array([True, False, True]), 2)
    assert jax.eval_shape(lambda: minimize(fun, ZERO, args, **QUICK)).fun.shape == ()
    assert jax.eval_shape(lambda: minimize(looped, np.zeros(5000), 2, **QUICK)).fun.shape == ()


@pytest.mark.thorough
def test_an_objective_may_turn_on_64_bits_for_itself():
    def fun(x):
        with jax.enable_x64(True):
            return distance(x.astype(jnp.float64) + 1e10, 1e10 + 0.25).astype(jnp.float32)

    with jax.enable_x64(False):
        x = minimize(fun, ZERO, method="prp", gtol=1e-4).x
    assert x.dtype == np.float32
    assert_allclose(x, 0.25, atol=1e-4)


@pytest.mark.thorough
def test_a_continued_result_is_judged_again_when_its_bounds_or_args_change():
    def fun(x, a):
        """For a > 0 the minimum is at 0. For a < 0 that is a maximum, with the same f and g."""
        return 1 + x**4 + 2 * a * x**2

    def solve(x0, a, lower):
        return minimize(fun, x0, a, bounds=(lower, np.inf))

    on_its_bound = solve(2.0, 1.0, 0.5)
    released = solve(on_its_bound, 1.0, -np.inf)
    at_zero = solve(0.0, 1.0, -np.inf)
    past_the_fork, pushed = solve(at_zero, -1.0, -np.inf), solve(at_zero, 1.0, 2.0)
    results = on_its_bound, released, at_zero, past_the_fork, pushed
    assert_allclose([abs(result.x) for result in results], [0.5, 0, 0, 1, 2], atol=1e-5)
    assert all(result.success for result in results)


def test_a_rule_that_raises_is_not_taken_for_a_while_loop():
    def backward(*_):
        raise ValueError("no slope here")

    opaque = jax.custom_vjp(lambda x: x)
    opaque.defvjp(lambda x: (x, None), backward)
    with pytest.raises(ValueError, match="no slope here"):
        minimize(lambda x: jnp.sum(opaque(x)) * root(2.0), ZERO)


def root(square):
    def improve(r):
        return (r + square / r) / 2

    return lax.while_loop(lambda r: jnp.abs(r * r - square) > 1e-12, improve, square + 1)


@pytest.mark.thorough
def test_a_while_loop_is_differentiated_forwards():
    def solution(target):
        return minimize(lambda p: (root(p["square"]) - target) ** 2, {"square": 3.0}, **QUICK).x

    x, change = jax.jvp(solution, (2.0,), (1.0,))
    assert_allclose([x["square"], change["square"]], [4, 4], rtol=1e-5)


def test_a_while_loop_over_many_unknowns_is_refused_with_its_cure():
    with pytest.raises(ValueError, match=r"while_loop.*5000 unknowns.*lax.scan"):
        minimize(lambda x: root(jnp.sum(x)), np.ones(5000))


@pytest.mark.thorough
def test_under_a_transfer_guard():
    x0, starts, lower = jax.device_put((ZERO, np.eye(3), ZERO - 1))
    with jax.transfer_guard("disallow"):
        alone = minimize(distance, x0, 2.0, bounds=(lower, 1.0), history=5, **QUICK)
        batch = multistart(lambda x: distance(x, 2.0), starts, **QUICK)
    assert_allclose(alone.x, 1)
    assert_allclose(batch.results.x, 2, atol=1e-6)


def through_inner_functions(data):
    """`data`, by way of functions that each close over it."""
    mean = lax.scan(lambda total, weight: (total + weight * data, None), 0 * data, np.ones(2) / 2)[
        0
    ]
    chosen = lax.cond(data[0] > 0, lambda: data, lambda: mean)
    solved = jax.scipy.sparse.linalg.cg(lambda v: v / data, jnp.ones(3))[0]
    return (mean + chosen + solved + jax.checkpoint(lambda: data)()) / 4


@pytest.mark.thorough
def test_new_arrays_within_inner_functions():
    def solve(centre):
        data = jax.device_put(ZERO + centre)
        return minimize(lambda x: distance(x, through_inner_functions(data)), ZERO, **QUICK).x

    assert_follows(solve, [1.0, 2.0])


@pytest.mark.thorough
def test_new_arrays_that_inner_jits_close_over():
    def solve(centre):
        third = ZERO + centre / 3
        shift = jax.jit(lambda x: x - third)
        fun = jax.jit(lambda x: distance(shift(shift(shift(x))), 0.0))
        return minimize(fun, ZERO, jac=jax.jit(jax.grad(fun)), **QUICK).x

    assert_follows(solve, [1.0, 2.0])


@pytest.mark.thorough
def test_new_floats_within_loops_and_branches():
    def fun(x, c):
        scanned = lax.scan(lambda total, row: (total + c * row, total), 0.0, np.ones(2) / 2)[0]
        looped = lax.while_loop(lambda total: total < 0.9 * c, lambda total: total + c / 4, 0.0)
        nested = lax.fori_loop(
            0, 2, lambda i, t: t + lax.cond(i > 0, lambda: c, lambda: -2 * c), 0.0
        )
        return jax.checkpoint(lambda x: distance(x + c, 3 * scanned + nested))(x + c - looped)

    assert_follows(lambda centre: minimize(fun, ZERO, (centre,), **QUICK).x, [1.0, 2.0, 0.5])


@pytest.mark.thorough
def test_an_array_in_a_jit_within_a_scan_compiles_only_for_new_values():
    def solve(centre):
        shift = jax.jit(lambda x, _: (x - (ZERO + centre), None))
        fun = jax.jit(lambda x: distance(lax.scan(lambda *a: shift(*a), x, length=1)[0], 0.0))
        return minimize(fun, ZERO, **QUICK).x

    assert_follows(solve, [1.0, 1.0])
    assert_allclose(solve(2.0), 2, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.usefixtures("as_users_write")
def test_an_ode_solver_that_makes_its_tables_anew():
    def fun(rate, end):
        path = odeint(lambda y, t, rate: rate, ZERO, np.array([0.0, 1.0]), rate)
        return distance(path[1], end)

    assert_follows(lambda end: minimize(fun, ZERO, ZERO + end, **QUICK).x, [1.0, 2.0])


@pytest.mark.thorough
def test_new_numbers_in_a_long_unrolled_loop():
    def solve(centre):
        def fun(x):
            return distance(functools.reduce(lambda y, _: y - centre / 300, range(300), x), 0.0)

        return minimize(fun, ZERO, **QUICK).x

    assert_follows(solve, [1.0, 2.0])


def variant(a, operation=jnp.sin, is_swapped=False, reverse=False, step=1.0):
    left, right = (operation(a), a) if is_swapped else (a, operation(a))
    total = lax.scan(lambda total, _: (total + step, None), 0.0, length=2)[0]
    return lax.cumsum(left - right, reverse=reverse) + total


@pytest.mark.thorough
def test_objectives_that_differ_in_an_operation_a_wire_a_parameter_or_an_inner_number():
    changes = {}, {"operation": jnp.cos}, {"is_swapped": True}, {"reverse": True}, {"step": 2.0}
    for change in changes:
        centre = functools.partial(variant, np.array([1.0, 2.0, 4.0]), **change)
        x = minimize(lambda x, centre=centre: distance(x, centre()), ZERO, **QUICK).x
        assert_allclose(x, centre(), atol=1e-6)


@pytest.mark.thorough
def test_a_solve_that_a_transformation_does_not_reach():
    def scaled(factor):
        result = minimize(lambda x: jnp.sum((x - 2) ** 2), np.zeros(2), method="prp", gtol=1.25e-7)
        return factor * result.x[0]

    assert_allclose(jax.grad(scaled)(1.0), 2)
    assert_allclose(jax.vmap(scaled)(jnp.ones(2)), 2)
    assert_allclose(scaled(1.0), 2)


@pytest.mark.thorough
def test_the_sign_of_a_zero_in_args_is_kept():
    fun = jax.jit(lambda x, zero: jnp.sum((x - jnp.copysign(1.0, zero)) ** 2))
    for zero, least in (0.0, 1), (-0.0, -1):
        assert_allclose(minimize(fun, np.zeros(2), (zero,), method="prp", gtol=1e-8).x, least)


@pytest.mark.thorough
def test_a_kept_program_outlives_a_mesh_and_the_freeing_of_all_arrays(tmp_path):
    program = """
import jax, numpy as np, ttcg_jax
jax.config.update("jax_num_cpu_devices", 2)
fun = jax.jit(lambda x, centre: ((x - centre) ** 2).sum())
def solve():
    print(ttcg_jax.minimize(fun, np.zeros(2), (3.0,), method="prp", gtol=1e-4).x.sum().round())
with jax.set_mesh(jax.make_mesh((2,), ("i",))):
    solve()
solve()
for array in jax.live_arrays():
    array.delete()
solve()
"""
    assert run_python("-c", program, cwd=tmp_path).split() == ["6.0"] * 3


def test_the_cache_is_bounded(monkeypatch):
    assert programs.kept.cache_info().maxsize == programs.MOST_PROGRAMS
    monkeypatch.setattr(programs, "kept", functools.lru_cache(1)(programs.kept.__wrapped__))
    shift = programs.compile_once(lambda x, name: x + len(name))
    with compilations() as names:
        assert [int(shift(1, name)) for name in ("a", "a", "ab", "a")] == [2, 2, 3, 2]
    assert len(names) == 3


def test_a_wrapper_of_a_jitted_function_is_not_passed_over():
    inner = jax.jit(distance)

    def shifted(x, centre):
        return inner(x, centre + 1)

    shifted.trace, shifted.lower = inner.trace, inner.lower
    assert_allclose(minimize(shifted, ZERO, 1.0, **QUICK).x, 2, atol=1e-6)


@pytest.mark.skipif(jax.__version_info__ < (0, 12, 2), reason="the highest precision is fast there")
def test_a_large_product_names_its_algorithm_on_a_cpu_alone():
    def solve(table):
        return minimize(lambda x: jnp.sum((table @ x - 1) ** 2), jnp.zeros(30), gtol=1e-6).x

    traced = jax.jit(solve).trace(np.eye(40, 30))
    on_a_cpu, on_a_gpu = (traced.lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda"))
    assert "algorithm" in on_a_cpu and "algorithm" not in on_a_gpu and "HIGHEST" in on_a_gpu
