"""The test problems against reference values, and their contract on sizes and dtypes."""

import csv
import dataclasses
import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from ttcg_jax import problems

ROOM = 125  # No multiple of any block's size.

with (Path(__file__).parent / "data" / "problems.csv").open() as file:
    REFERENCE = {
        (row["name"], int(row["n"]), row["point"]): (float(row["f"]), float(row["grad_norm"]))
        for row in csv.DictReader(file)
    }

every_problem = pytest.mark.parametrize("name", problems.names())


@functools.cache
def compiled(name):
    """One executable a problem, shared by the tests, since compiling is most of their time."""
    lowered = jax.jit(jax.value_and_grad(problems.get(name).fun)).lower(np.zeros(ROOM), 12)
    return lowered.compile({"xla_backend_optimization_level": 0})


def padded(name, x, size=None, fill=np.nan):
    full = np.concatenate([x, np.full(ROOM - len(x), fill)])
    value, grad = compiled(name)(full, len(x) if size is None else size)
    return float(value), np.asarray(grad)


def point(name, n, kind="x0_sin"):
    x = np.asarray(problems.get(name).x0(n))
    return x if kind == "x0" else x + 0.1 * np.sin(np.arange(1, n + 1))


def descend(name, x):
    def fun(x):
        value, grad = padded(name, x)
        return value, grad[: len(x)]

    options = {"ftol": 0, "gtol": 1e-9, "maxcor": 30}
    return scipy.optimize.minimize(fun, x, jac=True, method="L-BFGS-B", options=options).fun


def test_every_problem_has_reference_values():
    assert len(problems.names()) == 94
    assert set(problems.names()) == {name for name, _, _ in REFERENCE}


@pytest.mark.thorough
@every_problem
def test_traced_size_matches_the_reference_whatever_the_padding_holds(name):
    for n in (12, 120):
        for kind in ("x0", "x0_sin"):
            for fill in (0.0, -1e300, np.inf, np.nan):
                value, grad = padded(name, point(name, n, kind), fill=fill)
                found = value, np.linalg.norm(grad)
                np.testing.assert_allclose(found, REFERENCE[name, n, kind], rtol=1e-10)
                assert not grad[n:].any()


@every_problem
def test_plain_call_matches_the_reference(name):
    value = problems.get(name).fun(point(name, 12))
    np.testing.assert_allclose(value, REFERENCE[name, 12, "x0_sin"][0], rtol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["helical", "cragglvy", "bdqrtic", "nondquar", "broyden_tridiagonal", "dixmaanl"]
)
def test_traced_size_at_the_smallest_and_the_largest(name):
    p = problems.get(name)
    for n in (p.min_size, p.round_size(ROOM)):
        x = point(name, n)
        value, grad = padded(name, x)
        expected_value, expected_grad = jax.jit(jax.value_and_grad(p.fun))(x)
        np.testing.assert_allclose(value, expected_value, rtol=1e-12)
        np.testing.assert_allclose(grad[:n], expected_grad, rtol=1e-10)


def test_overflow_in_a_dropped_term_stays_out_of_the_gradient():
    # The window after the last would take exp(800).
    value, grad = padded("cragglvy", np.array([1.0, 2.0, 800.0, 800.0]))
    assert np.isfinite(value)
    assert np.isfinite(grad).all()


@pytest.mark.thorough
@every_problem
def test_invalid_traced_size_gives_nan(name):
    p = problems.get(name)
    sizes = [-12, 0, p.min_size - 1, 132] + [13] * (p.size_multiple > 1)
    assert all(np.isnan(padded(name, np.ones(ROOM), size)[0]) for size in sizes)


# Descent from the start stalls far above the minimum.
MINIMISERS = {
    "sine": lambda n: np.full(n, 0.25 + np.sqrt(0.0625 + 1.5 * np.pi)),
}


@pytest.mark.thorough
@every_problem
def test_descent_reaches_the_listed_minimum(name):
    p = problems.get(name)
    expected = p.minimum(12) if p.local_minimum(12) is None else p.local_minimum(12)
    x = MINIMISERS.get(name, p.x0)(12)
    assert descend(name, np.asarray(x)) == pytest.approx(expected, rel=1e-10, abs=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    [
        p.name
        for p in map(problems.get, problems.names())
        if (p.minimum(24) or p.local_minimum(24)) and p.name not in {"eg2", "cosine"}
    ],
)
def test_minima_follow_the_size(name):
    p = problems.get(name)
    expected = p.local_minimum(24) or p.minimum(24)
    x = MINIMISERS.get(name, p.x0)(24)
    assert descend(name, np.asarray(x)) == pytest.approx(expected, rel=1e-9)


EG2_FIRST = np.sqrt(1.25 + 1.5 * np.pi) - 0.5


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("ext_freudenstein_roth", [5.0, 4.0] * 3),
        ("ext_trigonometric", [0.0] * 7),
        ("himmelbg", [0.0] * 8),
        ("cosine", [0.25 + np.sqrt(0.0625 + np.pi)] * 7),
        ("eg2", [EG2_FIRST] * 6 + [np.sqrt(1.5 * np.pi)]),
    ],
)
def test_global_minimum_at_a_known_minimiser(name, x):
    assert padded(name, x)[0] == pytest.approx(problems.get(name).minimum(len(x)), abs=1e-12)


def test_numerical_minima_hold_for_one_size_only():
    assert problems.get("engval1").minimum(13) is None
    assert problems.get("eg2").local_minimum(13) is None


def test_unbounded_problems_fall_without_limit():
    far = {
        "diagonal7": [-1e6, 0.0],
        "diagonal8": [-1e6, 0.0],
        "himmelbh": [-1e6, 0.0],
        "ext_tridiagonal2": [-1e7, 0.0],
        "full_hessian": [-1e6, 2.0],
    }
    assert {name for name in problems.names() if problems.get(name).unbounded} == set(far)
    for name, x in far.items():
        assert problems.get(name).minimum(2) is None
        assert padded(name, x)[0] < -1e5


@every_problem
def test_float32_program_is_plain_float32(name):
    fun, x = problems.get(name).fun, jax.ShapeDtypeStruct((12_000_000,), jnp.float32)
    plain = str(jax.make_jaxpr(fun)(x))
    traced = str(jax.make_jaxpr(fun)(x, jax.ShapeDtypeStruct((), jnp.int32)))
    assert not re.search(r"f64|dot_general|gather|scatter", plain + traced)
    # No integers means no masks, and no products of indices that could wrap around.
    assert not re.search(r"\bi(32|64)\[\d", plain)


@pytest.mark.parametrize("name", ["ext_trigonometric", "helical", "dixmaanl"])
def test_float32_without_64_bit_mode(name):
    p = problems.get(name)
    with jax.enable_x64(False):
        x = p.x0(120)
        values = jax.jit(jax.vmap(p.fun, (None, 0)))(x, jnp.array([12, 120]))
    assert x.dtype == values.dtype == jnp.float32
    np.testing.assert_allclose(values, [REFERENCE[name, n, "x0"][0] for n in (12, 120)], rtol=1e-5)


def test_concrete_size_slices():
    fun, x = problems.get("ext_rosenbrock").fun, jnp.array([-1.2, 1.0, jnp.nan])
    for size in (2, np.int32(2), jnp.array(2)):
        assert float(fun(x, size)) == pytest.approx(24.2)


def test_narrow_integer_size_indexes_a_long_vector():
    assert jax.jit(problems.get("quartc").fun)(jnp.zeros(300), jnp.uint8(5)) == 5.0


def test_integer_x_is_read_as_float():
    assert problems.get("power").fun(np.array([100_000, 0], np.int32)) == 1e10


def test_start_repeats_its_pattern_in_the_dtype_asked_for():
    x = problems.get("nondquar").x0(5, jnp.float32)
    assert x.dtype == jnp.float32
    assert x.tolist() == [1, -1, 1, -1, 1]
    assert problems.get("nondquar").x0(5).dtype == jnp.float64


def test_round_size():
    assert problems.get("helical").round_size(1000) == 999
    assert problems.get("ext_powell").round_size(1000) == 1000
    assert problems.get("dixmaana").round_size(100) == 100


POWELL = problems.get("ext_powell")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: POWELL.x0(10), ValueError, "multiple of 4.* 8 and 12"),
        (lambda: POWELL.minimum(10), ValueError, "multiple of 4.* 8 and 12"),
        (lambda: POWELL.fun(np.ones(10)), ValueError, "multiple of 4.* 8 and 12"),
        (lambda: POWELL.fun(np.ones(12), 10), ValueError, "multiple of 4.* 8 and 12"),
        (lambda: POWELL.fun(np.ones(12), 16), ValueError, "only 12 entries"),
        (lambda: POWELL.fun(np.ones((4, 4))), ValueError, "takes a vector"),
        (lambda: POWELL.x0(0), ValueError, "smallest size is 4"),
        (lambda: POWELL.round_size(3), ValueError, "n = 3: its smallest size is 4"),
        (lambda: POWELL.x0(4, jnp.int32), ValueError, "floating-point"),
        (lambda: POWELL.x0(1e3), TypeError, "integer"),
        (lambda: jax.jit(POWELL.fun)(np.ones(8), 4.0), TypeError, "one integer"),
        (lambda: jax.jit(POWELL.fun)(np.ones(3), 3), ValueError, "smallest size is 4"),
        (lambda: problems.get("rosenbrock"), ValueError, "ext_rosenbrock"),
        (lambda: problems.suite("andrei"), ValueError, "andrei2008"),
        (lambda: problems.Problem("p", 1.0, jnp.ones), TypeError, "function of x"),
        (lambda: problems.Problem("p", jnp.sum, np.ones(3)), TypeError, "function of n"),
        (lambda: problems.Problem("p", jnp.sum, jnp.ones, min_size=0), ValueError, "at least 1"),
    ],
)
def test_errors_name_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_suites():
    sizes = {name: len(set(problems.suite(name))) for name in problems.suite_names()}
    assert sizes == {"jameel2019": 35, "albayati2012": 35, "alnaemi2022": 24, "andrei2008": 75}
    assert [p.name for p in problems.suite("alnaemi2022")[:2]] == ["ext_bd1", "wolfe"]


def test_problems_are_frozen_and_keep_their_objective():
    assert problems.get("ext_powell").fun is POWELL.fun
    assert POWELL.takes_size
    with pytest.raises(dataclasses.FrozenInstanceError):
        POWELL.name = "other"


def test_own_problem():
    p = problems.Problem("bowl", lambda x: jnp.sum(x**2), np.arange)
    assert p.fun(p.x0(3)) == 5.0
    assert p.x0(3).dtype == jnp.float64
    assert (p.takes_size, p.unbounded) == (False, False)
    assert (p.minimum(3), p.local_minimum(3), p.round_size(3)) == (None, None, 3)
    assert dataclasses.replace(p) in {p}
