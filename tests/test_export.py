"""Exported solves, and what lowering shows of a run on a GPU or a TPU."""

import functools
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ttcg_jax import (
    line_searches,
    methods,
    minimize,
    multistart,
    numpyro_optimizer,
    scale_by_ttcg,
    sweep,
    sweep_sizes,
    ttcg,
)
from ttcg_jax._batch import schedule

X = jax.ShapeDtypeStruct((6,), jnp.float32)
STARTS = jax.ShapeDtypeStruct((5, 6), jnp.float32)


def quartic(x, *size):
    return jnp.sum(x**4 + x)


def export(solve, spec):
    """The program's text. A host callback makes the export fail."""
    exported = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(spec)
    return exported.mlir_module()


def faults(text):
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    found = {
        "host": re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text),
        "float64": re.search(r"[<x]f64>", text),
        "reduced precision": any(line.count("HIGHEST") < 2 for line in products),
    }
    return [fault for fault, is_there in found.items() if is_there]


def assert_fit_for_accelerators(solve, spec=X):
    # As a user in float32 runs it. In 64-bit mode, a Python number arrives as a float64 scalar.
    with jax.enable_x64(False), jax.check_tracer_leaks(False):
        text = export(solve, spec)
    assert "stablehlo.while" in text
    assert faults(text) == []


@pytest.mark.thorough
@pytest.mark.parametrize("method", methods._BY_NAME)
def test_every_method(method):
    gtol = None if method in ("ttcg", "prp") else 1e-5  # all rules measure the curvature alike
    assert_fit_for_accelerators(lambda x: minimize(quartic, x, method=method, gtol=gtol))


@pytest.mark.parametrize("line_search", line_searches._BY_NAME)
def test_every_line_search(line_search):
    method = methods.ttcg(memory=0)
    gtol = None if line_search == method.line_search.name else 1e-5  # the check needs no search
    assert_fit_for_accelerators(lambda x: minimize(quartic, x, (), method, line_search, gtol=gtol))


@pytest.mark.parametrize(
    "solve",
    [
        lambda x: multistart(quartic, x, batch_size=2, bounds=(0, 1), history=5).best,
        pytest.param(
            lambda x: sweep(quartic, x, grid={"phi1": [0.1, 0.2]}, batched_x0=True),
            marks=pytest.mark.thorough,
        ),
        pytest.param(
            lambda x: sweep_sizes(quartic, x, [2, 3, 4, 5, 6]), marks=pytest.mark.thorough
        ),
    ],
    ids=["multistart", "sweep", "sweep_sizes"],
)
def test_batches(solve):
    assert_fit_for_accelerators(solve, STARTS)


@pytest.mark.parametrize("method", ["ttcg", "jameel_abdullah"])
def test_in_64_bit_mode_the_loop_of_a_float32_solve_has_no_float64_arithmetic(method):
    text = export(lambda x: minimize(quartic, x, method=method), X)
    wide = re.findall(r"stablehlo\.(\w+).*[<x]f64>", text)
    # Python's numbers are float64 constants there, until one is chosen and converted.
    assert set(wide) <= {"constant", "convert"}
    assert "xf64>" not in text


@pytest.mark.parametrize(
    "solve",
    [
        lambda x: minimize(quartic, x, method="prp", gtol=1e-6),
        lambda x: scale_by_ttcg().update(x, scale_by_ttcg().init(x), x),
        pytest.param(lambda x: minimize(quartic, x, hess_inv=True), marks=pytest.mark.thorough),
        pytest.param(lambda x: minimize(quartic, jnp.tile(x, 500)), marks=pytest.mark.thorough),
    ],
)
def test_for_a_tpu_no_float64_constant_is_beyond_the_range_of_float32(solve):
    def largest(platform):
        exported = jax.export.export(program, platforms=[platform])(np.zeros(6))
        found = re.findall(r"dense<(\S+[eE]\S+)> : tensor<f64>", exported.mlir_module())
        return max(abs(float(number)) for number in found if not number.startswith("0x"))

    program = jax.jit(solve)
    assert largest("tpu") < float(np.finfo(np.float32).max) < largest("cuda")


def test_errors_are_computed_at_full_precision():
    assert_fit_for_accelerators(lambda x: minimize(quartic, x, method="prp", hess_inv=True).stderr)


@pytest.mark.parametrize(("platform", "shape"), [("cpu", "6"), ("cuda", "5x6"), ("tpu", "5x6")])
def test_a_batch_has_the_schedule_of_the_platform_that_it_is_lowered_for(platform, shape):
    text = jax.export.export(batch_of_cosh, platforms=[platform])(STARTS).mlir_module()
    assert set(re.findall(r"cosh.*?tensor<(\S+?)xf32>", text)) == {shape}


@jax.jit
def batch_of_cosh(starts):
    return multistart(lambda x: jnp.sum(jnp.cosh(x)), starts, method="prp", gtol=1e-4).results.x


def test_an_objective_that_vmap_cannot_map_has_its_members_run_in_turn():
    def fun(x):
        return jax.pure_callback(lambda x: (x @ x, 2 * x), (x[0], x), x)

    def solve(starts):
        return multistart(fun, starts, jac=True, method="prp", gtol=1e-4).results.x

    with mock.patch.object(schedule, "is_on_a_cpu", return_value=False):
        assert jax.eval_shape(solve, STARTS).shape == STARTS.shape


TABLE = np.linspace(0, 1, 12, dtype=np.float32).reshape(2, 6)


@jax.custom_vjp
def predicted(x):
    return TABLE @ x


predicted.defvjp(lambda x: (predicted(x), None), lambda _, slope: (slope @ TABLE,))


@jax.custom_jvp
def smoothed(x):
    return jnp.convolve(x, TABLE[0], "same")


smoothed.defjvps(lambda change, _, x: jnp.convolve(change, TABLE[0], "same"))


def with_products(x, *size, weight=1.0):
    return jnp.sum(jnp.cosh(predicted(smoothed(weight * x)))) + x @ x


def solution(weight):
    fun = functools.partial(with_products, weight=weight)
    return minimize(fun, np.ones(6, np.float32), method="prp", gtol=1e-4).x.sum()


def updated(optimizer, x):
    return optimizer.update(x, optimizer.init(x), x, value=x[0], grad=x, value_fn=with_products)


def by_numpyro(x):
    optimizer = numpyro_optimizer(method="prp")
    return optimizer.eval_and_update(lambda x: (with_products(x), None), optimizer.init(x))[0]


ENTRY_POINTS = {
    "minimize": lambda x: minimize(with_products, x, hess_inv=True),
    "jac and a preconditioner": lambda x: minimize(
        quartic, x, jac=jax.grad(with_products), preconditioner=lambda v: v + TABLE @ v @ TABLE
    ),
    "multistart": lambda x: multistart(with_products, x[None], hess_inv=True),
    "sweep": lambda x: sweep(with_products, x, grid={"phi1": [0.1, 0.2]}),
    "sweep_sizes": lambda x: sweep_sizes(with_products, jnp.stack([x, x]), [5, 6]),
    "an implicit derivative": jax.grad(solution),
    "one of a jitted solve": jax.grad(jax.jit(solution)),
    "ttcg": functools.partial(updated, ttcg()),
    "ttcg with optax's search": functools.partial(updated, ttcg(1.0)),
    "numpyro_optimizer": by_numpyro,
}


@pytest.mark.thorough
@pytest.mark.usefixtures("as_users_write")
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_no_entry_point_leaves_a_product_at_the_default_precision(name):
    assert_fit_for_accelerators(ENTRY_POINTS[name])


def test_the_highest_precision_is_set_only_where_the_user_set_none():
    def solve(x):
        return minimize(lambda x: x @ x, x, method="prp", gtol=1e-4).x

    assert_fit_for_accelerators(solve)
    with jax.default_matmul_precision("default"):
        assert "HIGHEST" not in export(solve, X)
    assert jax.default_matmul_precision.value is None


def reloaded(solve, *specs):
    return jax.export.deserialize(jax.export.export(jax.jit(solve))(*specs).serialize())


@pytest.mark.thorough
def test_a_whole_result_is_serialized_and_can_be_continued():
    options = {"method": "prp", "history": 3, "hess_inv": True}
    program = reloaded(lambda x: minimize(quartic, x, max_iter=1, **options), X)
    first = program.call(np.linspace(-2, -1, 6, dtype=np.float32))
    assert "iteration cap" in first.message
    assert (first.history.length, first.stderr.shape) == (2, (6,))
    assert jax.eval_shape(lambda: minimize(quartic, first, **options)).x.shape == (6,)


def test_the_results_of_batches_are_serialized():
    def solve(x):
        return multistart(quartic, x, method="prp"), sweep(quartic, x[0], grid={"phi1": [0.1]})

    expected = jax.tree.structure(jax.eval_shape(solve, STARTS))
    assert reloaded(solve, STARTS).out_tree == expected


@pytest.mark.thorough
def test_one_export_serves_every_size():
    def solve(x):
        return minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x, bounds=(-5, 5))

    program = reloaded(solve, jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float))
    np.testing.assert_allclose(program.call(np.zeros(7)).x, np.ones(7), atol=1e-5)


def test_each_fault_would_be_seen():
    def calls_back(x):
        jax.debug.print("{}", x)
        return x

    assert faults(jax.jit(calls_back).lower(X).as_text()) == ["host"]
    assert faults(export(lambda x: x.astype(jnp.float64), X)) == ["float64"]
    assert faults(export(lambda x: jnp.vdot(x, x), X)) == ["reduced precision"]
    assert faults(export(lambda x: jnp.vdot(x, x, precision="highest"), X)) == []
