"""With no tolerance given, a success is a minimum: on real fits, in any units, at any size."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import xlogy

import ttcg_jax
from benchmarks.problems import nist
from ttcg_jax import Status, methods, minimize

pytestmark = pytest.mark.thorough
each_dtype = pytest.mark.parametrize("dtype", ["float64", "float32"])


@pytest.mark.parametrize(("dtype", "least", "most_false"), [("float64", 28, 0), ("float32", 26, 3)])
def test_certified_fits(dtype, least, most_false):
    """Rounding decides some of these, so each start is tried nine times, a few roundings apart."""
    random, wrong, false_successes = np.random.default_rng(0), {}, collections.Counter()
    for name, fit in nist.data_sets().items():
        for number, start in enumerate(fit.starts):
            starts = start * (1 + np.finfo(dtype).eps * random.integers(-4, 5, (9, start.size)))
            results = jax.device_get([minimize(fit.squares, x0) for x0 in starts.astype(dtype)])
            ends = [(fit.judge(res.x, res.success), bool(res.success)) for res in results]
            false_successes[name, number] = ends.count(("false_success", True))
            if ends.count(("solved", True)) < 5:
                wrong[name, number] = ends
    assert len(false_successes) - len(wrong) >= least, wrong
    # In float32, about one solve in twenty from MGH17's far start stops in a trap, as a success.
    assert false_successes.pop(("MGH17", 0)) <= most_false
    assert not +false_successes


@pytest.mark.parametrize("name", ["Misra1a", "Rat42"])
def test_certified_fits_through_scipy_and_in_a_batch(name):
    fit = nist.data_sets()[name]
    both = jax.jit(jax.value_and_grad(fit.squares))
    for start in fit.starts:
        res = scipy.optimize.minimize(both, start, jac=True, method=ttcg_jax.scipy_method)
        assert res.success and fit.is_solved(res.x)
    batch = jax.jit(jax.vmap(lambda start: minimize(both, start, jac=True)))(fit.starts)
    assert batch.success.all() and all(map(fit.is_solved, np.asarray(batch.x)))


def in_other_units(z, matrix, factor, unit, origin):
    x = (z - origin) / unit - 1
    return factor * (1 + jnp.mean((matrix @ x) ** 2 + jnp.logaddexp(x, -x) - jnp.log(2)))


@each_dtype
@pytest.mark.parametrize("size", [3, 16, 60])
@given(seed=st.integers(0, 2**31), power=st.integers(-12, 12))
def test_units_and_origins_do_not_change_the_minimum(dtype, size, seed, power):
    random = np.random.default_rng(seed)
    matrix = np.eye(size) + random.standard_normal((size, size)) / (3 * size**0.5)
    unit = 10 ** random.uniform(-4, 4, size)
    origin = unit * random.uniform(-30, 30, size)
    args = tuple(np.asarray(a, dtype) for a in (matrix, 10.0**power, unit, origin))
    res = minimize(in_other_units, origin.astype(dtype), args)
    assert res.success
    assert res.fun / 10.0**power - 1 < (1e-6 if dtype == "float64" else 1e-3)


def rest(x):
    return jnp.sum((x[2:] - 1) ** 2 * (1 + jnp.arange(x.size - 2, dtype=x.dtype) % 7))


def centres(x):
    return jnp.sin(jnp.arange(x.size, dtype=x.dtype))


# name: (f, the start's first two entries and its others, the least value or None for a failure)
SHAPES = {
    "saddle": (lambda x: rest(x) + x[0] ** 2 + (x[1] ** 2 - 1) ** 2 + 1, (1, 0, 3), 1),
    "saddle at zero": (lambda x: rest(x) + x[0] ** 2 + x[1] ** 4 - 2 * x[1] ** 2, (1, 0, 3), -1),
    "start on a saddle": (lambda x: jnp.sum(x[1:] ** 2) + x[0] ** 4 - 2 * x[0] ** 2, (0, 0, 0), -1),
    "maximum": (lambda x: jnp.mean((x**2 - 1) ** 2), (0, 0, 0), 0),
    "constant": (lambda x: 0 * x.sum() + 3, (1, 1, 1), 3),
    "start on the minimum": (lambda x: jnp.sum(x**2), (0, 0, 0), 0),
    "quartic": (lambda x: jnp.sum((x - centres(x)) ** 4), (2, 2, 2), 0),
    "valley": (lambda x: (jnp.sum(x) - 1) ** 2 + 2, (1, 1, 1), 2),
    "ring": (lambda x: (jnp.sum(x * x) - 1) ** 2, (1, 2, 1.5), 0),
    "unused variables": (lambda x: rest(x) + 1, (0, 0, 3), 1),
    "slope": (jnp.sum, (1, 1, 1), None),
    "kinks": (lambda x: jnp.sum(jnp.abs(x - centres(x))) + 1, (2, 2, 2), 1),
}


def shape(x, index):
    """One program serves every case."""
    return jax.lax.switch(index, [case[0] for case in SHAPES.values()], x)


@each_dtype
@pytest.mark.parametrize(("size", "memory"), [(4, None), (40, "full"), (60, None), (1200, None)])
def test_singular_minima_succeed_and_nothing_else_does(dtype, size, memory):
    for index, (name, (_, (*first, other), least)) in enumerate(SHAPES.items()):
        start = np.array([*first, *[other] * (size - 2)], dtype)
        res = minimize(shape, start, (np.int32(index),), methods.ttcg(memory), max_evals=3000)
        is_right = least is not None and abs(res.fun - least) < 1e-4
        assert is_right or not res.success, name
        assert res.success or least is None or name == "kinks", name


@pytest.mark.parametrize(
    ("name", "size", "dtype"),
    [
        ("ext_rosenbrock", 1200, "float32"),  # an interpolated value is far too low
        ("quartc", 1200, "float32"),  # x is coarse beside the distance left
        ("ext_maratos", 1200, "float32"),  # the last search fails
        ("diagonal3", 12, "float32"),  # a lower basin is near
        ("ext_tridiagonal1", 12, "float64"),  # a singular zero, down at the rounding of x
    ],
)
def test_a_minimum_that_is_awkward_to_check(name, size, dtype):
    problem = ttcg_jax.problems.get(name)
    res = minimize(problem.fun, np.asarray(problem.x0(size), dtype))
    assert res.success
    assert np.max(np.abs(jax.grad(problem.fun)(np.asarray(res.x, float)))) < 0.05


def test_a_minimum_at_an_infinite_rate_is_a_success_at_a_moderate_one():
    t = jnp.linspace(1.0, 10.0, 20)
    # These data fall, so the best rise is an instant one.
    res = minimize(
        lambda b: jnp.sum((b[0] * (1 - jnp.exp(-b[1] * t)) - 5 - 1 / t) ** 2), jnp.ones(2)
    )
    assert np.isclose(res.fun, 20 * jnp.var(1 / t), rtol=1e-6)
    assert res.success and res.x[1] < 1000


def test_a_peak_far_from_the_data_is_found_or_is_no_success():
    # From around this start, the peak misses the data, and a solve can widen it without end.
    fit = nist.data_sets()["Eckerle4"]
    starts = fit.starts[0] * (1 + 0.02 * np.random.default_rng(0).standard_normal((256, 3)))
    results = ttcg_jax.multistart(fit.squares, starts).results
    assert np.mean(results.fun < 1.001 * fit.least) > 0.6
    ran_off = np.abs(np.asarray(results.x)).max(axis=1) > 1e7
    assert (
        np.sum(ran_off & (np.asarray(results.status) != Status.PLATEAU)) <= 1 + 0.3 * ran_off.sum()
    )


def test_a_long_valley_in_single_precision_is_followed_to_its_end():
    # For a thousand steps, each gains little more than the noise in f.
    fit = nist.data_sets("further")["MGH10"]
    starts = fit.starts[0] * (1 + 1e-3 * np.random.default_rng(0).standard_normal((64, 3)))
    results = ttcg_jax.multistart(fit.squares, starts.astype("float32")).results
    assert np.mean(results.fun < 1.1 * fit.least) > 0.75


@pytest.mark.parametrize("group", nist.GROUPS)
def test_the_certified_values_fit_our_copy_of_the_data(group):
    for fit in nist.data_sets(group).values():
        with jax.disable_jit():
            np.testing.assert_allclose(fit.squares(fit.certified), fit.least, 1e-8, 1e-19)


@pytest.mark.parametrize("is_exact", [True, False])
def test_products_are_counted_and_only_differences_cost_evaluations(is_exact):
    @jax.custom_vjp
    def opaque(x):
        return x

    opaque.defvjp(lambda x: (x, None), lambda _, slope: (slope,))

    def bowl(x):
        return jnp.sum(((x if is_exact else opaque(x)) - centres(x)) ** 2) + 1

    res = minimize(bowl, centres(np.zeros(6)) + 1, max_iter=1)
    assert res.nhev == 6 and (res.nfev < 6) == is_exact
    assert minimize(bowl, np.zeros(6), gtol=1e-6).nhev == 0


def test_a_tolerance_keeps_its_meaning():
    def tiny(x):
        return 1e-9 * jnp.sum((x - 1) ** 2)

    assert minimize(tiny, np.zeros(3), gtol=1e-6).nfev == 1
    np.testing.assert_allclose(minimize(tiny, np.zeros(3)).x, 1, atol=1e-6)


def test_measurements_obey_the_caps_and_the_bounds():
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum(jnp.cosh(x - jnp.array([-1.0, 0.5, 0.9999, 2.0])))

    for cap in (1, 2, 3, 5, 9, 20, 500):
        seen.clear()
        res = minimize(fun, np.full(4, 0.2), bounds=(0.0, 1.0), max_evals=cap)
        jax.effects_barrier()
        assert len(seen) == res.nfev and res.nfev + res.nhev <= cap
        assert np.min(seen) >= 0 and np.max(seen) <= 1
    assert res.success


def peak(b, axis, counts):
    return jnp.sum((b[0] * jnp.exp(-(((axis - b[1]) / b[2]) ** 2)) - counts) ** 2)


@pytest.mark.parametrize("origin", [0.0, 6500.0, -1e6])
def test_the_first_steps_do_not_depend_on_the_origin(origin):
    axis = np.linspace(-20, 20, 201)
    counts = 5 * np.exp(-(((axis - 1) / 2) ** 2))
    res = minimize(peak, np.array([9.0, origin + 4, 2.0]), (origin + axis, counts))
    assert res.success
    np.testing.assert_allclose(np.abs(res.x - np.array([0, origin, 0])), [5, 1, 2], atol=1e-5)


@pytest.mark.parametrize(("size", "method"), [(2, "ttcg"), (50, "ttcg"), (2, "al_bayati_sharif")])
def test_x_scale_bounds_the_first_step(size, method):
    scale, seen = np.geomspace(1e-3, 1e2, size), []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum((x / scale - 40) ** 2)

    res = minimize(fun, np.zeros(size), method=method, x_scale=scale, gtol=1e-6)
    jax.effects_barrier()
    assert np.max(np.abs(seen[1]) / scale) == pytest.approx(1)
    assert res.success and (res.nfev < 10 or method != "ttcg")


@each_dtype
def test_a_box_narrower_than_the_tolerance(dtype):
    res = minimize(
        lambda x: jnp.sum((x / 1e-7 - 5.5) ** 2), np.full(1, 2e-7, dtype), bounds=(1e-7, 9e-7)
    )
    assert res.success
    np.testing.assert_allclose(res.x, 5.5e-7, rtol=1e-4)


@pytest.mark.parametrize("copies", [1, 15])
def test_a_slope_that_is_not_finite_on_a_bound(copies):
    counts = np.tile([4.0, 0.0, 9.0, 2.0], copies)
    res = minimize(
        lambda rate: jnp.sum(rate - xlogy(counts, rate)), 0 * counts + 1, bounds=(0, None)
    )
    assert res.success
    np.testing.assert_allclose(res.x, counts, atol=1e-4)


@pytest.mark.parametrize("size", [2, 40])
def test_a_stationary_bound_that_is_no_minimum(size):
    def even(s):
        return jnp.sum(jnp.log(1 + s**2) + 1.5 / (1 + s**2))

    for start in np.linspace(0.8, 6, 9):
        res = minimize(even, np.linspace(start, 12, size), bounds=(0, None))
        assert res.success
        np.testing.assert_allclose(res.x, 0.5**0.5, atol=1e-3)
