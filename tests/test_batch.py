"""`multistart` and `sweep_sizes`: every member is its own solve, however the batch is run."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttcg_jax
from ttcg_jax import Status, _checks, minimize, multistart, sweep_sizes
from ttcg_jax._batch import loops, schedule


def chain(x):
    return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(x, size):
    """Only the sum is masked, so NaN in the padding reaches the gradient."""
    i = jnp.arange(len(x), dtype=x.dtype)
    terms = (1 + i) * (x - 1) ** 2 + jnp.cosh(x)
    return jnp.sum(jnp.where(i < size.astype(x.dtype), terms, 0))


def padded(sizes, fill):
    return np.where(np.arange(max(sizes)) < np.array(sizes)[:, None], 3.0, fill)


NAN, SOLVED, SLOW = 1, 2, 3
STARTS = np.random.default_rng(0).uniform(0, 2, (11, 4))
STARTS[NAN], STARTS[SOLVED], STARTS[SLOW] = np.nan, 1, [-30, 20, 10, -40]


@pytest.mark.parametrize("batch_size", [None, 3])
def test_each_member_agrees_with_its_solo_run(batch_size):
    out = multistart(chain, STARTS, batch_size=batch_size, history=200)
    results = jax.device_get(out.results)
    assert results.status[NAN] == Status.NOT_FINITE_AT_START
    assert results.nit[SOLVED] == 0 and results.nfev.argmin() == NAN
    assert results.nfev.argmax() == SLOW
    assert results.success.sum() == len(STARTS) - 1
    for i, start in enumerate(STARTS):
        solo = minimize(chain, start, history=200)
        assert results.status[i] == solo.status
        np.testing.assert_allclose(results.x[i], solo.x, atol=1e-5)
        np.testing.assert_allclose(results.history.fun[i, : solo.nit + 1][:5], solo.history.fun[:5])
        assert results.history.length[i] == results.nit[i] + 1
        # Rounding decides how many trips the check takes at the floor.
        assert abs(results.nfev[i] - solo.nfev) <= solo.nfev // 2
    best = int(out.best_index)
    assert results.fun[best] == np.nanmin(results.fun)
    chex.assert_trees_all_equal(out.best, jax.tree.map(lambda leaf: leaf[best], results))
    table = out.to_pandas()
    assert list(table) == ["member", "success", "status", "nit", "nfev", "fun", "grad_norm"]
    assert table.status[NAN] == "NOT_FINITE_AT_START"


@pytest.mark.thorough
def test_side_by_side_stragglers_hold_up_nobody(monkeypatch):
    monkeypatch.setattr(schedule, "is_on_a_cpu", lambda data: False)
    monkeypatch.setattr(loops, "_TRIPS_A_TURN", 1)
    trips = []

    def counted(x):
        jax.debug.callback(lambda: trips.append(1))
        return chain(x)

    starts = np.tile(STARTS[SOLVED], (400, 1))
    starts[::20] = STARTS[SLOW]
    nfev = multistart(
        counted, starts, method="prp", batch_size=8, max_evals=50, gtol=1e-6
    ).results.nfev
    jax.effects_barrier()
    assert (nfev[::20] == 50).all()
    # In fixed groups of 8, each of the 20 slow members would keep its group for 50 trips.
    assert nfev.sum() / 8 <= len(trips) < nfev.sum() / 7 + 50


@pytest.mark.thorough
def test_batch_size_bounds_the_working_memory():
    solve = jax.jit(lambda starts: multistart(chain, starts, batch_size=16, gtol=1e-6).results)
    memory = solve.lower(jax.ShapeDtypeStruct((100_000, 10), float)).compile().memory_analysis()
    # The states of all the members would be many times their results.
    assert memory.temp_size_in_bytes < memory.output_size_in_bytes / 2


def line(p, t, y):
    residual = p["slope"] * t + p["offset"][0] - y
    return jnp.sum(residual**2), residual


def test_many_data_sets_with_pytrees_aux_and_bounds_in_float32(capsys):
    t, slopes = np.linspace(0, 1, 8, dtype=np.float32), np.float32([-1, 0.5, 1, 3, 1.5])
    starts = {"slope": np.zeros(5, np.float32), "offset": np.zeros((5, 1), np.float32)}
    fit = functools.partial(
        multistart,
        line,
        starts,
        (t, slopes[:, None] * t[None] + 1),
        batched_args=(False, True),
        has_aux=True,
        bounds=(None, {"slope": 2.0, "offset": None}),
        progress=True,
        gtol=3e-4,
    )
    for _ in range(2):
        results = fit().results
        jax.effects_barrier()
        assert "5/5" in capsys.readouterr().err
    assert results.success.all()
    assert results.x["slope"].dtype == np.float32
    assert results.aux.shape == (5, 8)
    np.testing.assert_allclose(results.x["slope"], np.minimum(slopes, 2), atol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("batch_size", [None, 2])
def test_derivatives_pass_through_a_batch(batch_size):
    def total(theta, starts, scale):
        def fun(x, theta):
            return jnp.sum(x**2 - scale * theta * x)

        options = {"method": "fr", "gtol": 1e-9, "batch_size": batch_size}
        out = multistart(fun, starts, theta, batched_args=True, **options)
        return out.results.x[1:].sum(), out.results.x[0]

    theta, starts = np.arange(6.0).reshape(3, 2), np.ones((3, 2))
    by_theta, by_starts, by_scale = jax.grad(total, (0, 1, 2), has_aux=True)(theta, starts, 3.0)[0]
    np.testing.assert_allclose(by_theta, [[0, 0], [1.5, 1.5], [1.5, 1.5]])
    np.testing.assert_array_equal(by_starts, 0)
    np.testing.assert_allclose(by_scale, theta[1:].sum() / 2)


def assert_like_solo_runs(out, sizes, **options):
    results = jax.device_get(out.results)
    for i, n in enumerate(sizes):
        solo = minimize(bowl, np.full(n, 3.0), np.int32(n), **options)
        assert solo.success
        assert (results.status[i], results.nit[i]) == (solo.status, solo.nit)
        assert results.nfev[i] == solo.nfev
        np.testing.assert_allclose(results.x[i, :n], solo.x, atol=1e-8)
        assert np.isnan(results.x[i, n:]).all()
        assert not results.jac[i, n:].any()


@pytest.mark.thorough
def test_padding_enters_no_norm_and_no_period():
    sizes = [3, 12]
    options = {"method": "fr", "restart": "periodic", "gtol_l2": 1e-6, "xtol": 1e-14}
    out = sweep_sizes(bowl, padded(sizes, np.nan), sizes, **options)
    assert_like_solo_runs(out, sizes, **options)
    assert out.results.nit[0] > sizes[0]
    assert list(out.to_pandas().n) == sizes


@pytest.mark.thorough
def test_each_size_gets_memory_if_it_would_alone():
    sizes = [3000, 30]
    out = sweep_sizes(bowl, padded(sizes, np.nan), sizes, gtol=1e-6)
    assert_like_solo_runs(out, sizes, gtol=1e-6)


@pytest.mark.parametrize("jac", [True, lambda x, size: 2 * (x - 1.5)])
def test_padding_stays_put_under_a_careless_gradient_preconditioner_and_bounds(jac):
    def fun(x, size):
        value = jnp.sum(jnp.where(jnp.arange(4, dtype=size.dtype) < size, (x - 1.5) ** 2, 0))
        return (value, 2 * (x - 1.5)) if jac is True else value

    x0 = padded([2, 4], -7.0)
    options = {"jac": jac, "bounds": (1, 5), "preconditioner": lambda v: v + v.mean()}
    results = sweep_sizes(fun, x0, [2, 4], method="fr", gtol=1e-6, **options).results
    assert results.success.all()
    np.testing.assert_allclose(results.x, [[1.5, 1.5, -7, -7], [1.5] * 4], atol=1e-5)


def test_best_passes_over_values_that_are_not_finite():
    fields = dict.fromkeys(["x", "jac", "success", "status", "nit", "nfev", "grad_norm", "gtol"])
    results = ttcg_jax.Result(fun=jnp.array([np.nan, 2, -np.inf, 1]), aux=None, **fields)
    assert ttcg_jax.BatchResult(results).best.fun == 1


def never_traced(*arguments):
    raise AssertionError("The objective was traced.")


X = np.ones((3, 4))


@pytest.mark.parametrize(
    ("driver", "arguments", "options", "message"),
    [
        (multistart, ({"a": X, "b": X[:2]},), {}, r"starts\['a'\] has 3, starts\['b'\] has 2"),
        (multistart, (X, (X[:2],)), {"batched_args": True}, r"disagree.*args\[0\] has 2"),
        (multistart, (X, (X, 1.0)), {"batched_args": True}, r"args\[1\].*no batch axis"),
        (multistart, (X, (X, X)), {"batched_args": [True]}, "each of the 2 args"),
        (multistart, (1.0,), {}, "no batch axis"),
        (multistart, (X[:0],), {}, "starts holds no numbers"),
        (multistart, (X,), {"batch_size": 0}, "batch_size must be"),
        (multistart, (X,), {"batch_size": 2.5}, "batch_size must be"),
        (multistart, (X,), {"mesh": 2}, "mesh must be"),
        (multistart, (X,), {"tol": 1e-3}, "Unknown option 'tol'"),
        (multistart, (X,), {"callback": print}, "no callback"),
        (multistart, (X,), {"bounds": (X, None)}, "does not fit"),
        (sweep_sizes, (X, [2, 3, 5]), {}, "size 5 is beyond the padding"),
        (sweep_sizes, (X, [2, 3]), {}, "x0 has 3, sizes has 2"),
        (sweep_sizes, (X, [2, 3, 0]), {}, "at least 1"),
        (sweep_sizes, (X, [2, 3, 3.5]), {}, "integers"),
        (sweep_sizes, (X, []), {}, "integers"),
        (sweep_sizes, (X[0], [2, 3, 4]), {}, "Pad each start"),
    ],
)
def test_mistakes_are_refused_before_tracing(driver, arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        driver(never_traced, *arguments, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: minimize(chain, STARTS[0], history=10**13), r"10{13} rows .* GB.*smaller number"),
        (lambda: multistart(chain, STARTS, history=2 * 10**7), "for each of 11 solves"),
        (
            lambda: ttcg_jax.sweep(
                chain, STARTS[0], grid=dict.fromkeys(["c1", "c2"], range(10**6))
            ),
            r"grid of 10{12} cells .* GB.*coarser",
        ),
        (
            lambda: ttcg_jax.sweep(chain, np.zeros(10**6), grid={"phi1": np.linspace(0, 1, 10**5)}),
            r"results of 10{5} solves .* GB.*several calls",
        ),
    ],
)
def test_what_cannot_fit_in_memory_is_refused(call, message, monkeypatch):
    monkeypatch.setattr(_checks, "device_memory", lambda: 4e9)
    with pytest.raises(ValueError, match=message):
        call()
