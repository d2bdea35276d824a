"""Everyday fits, with no options: minima at infinity, limits, loose gradients and pure noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.ode import odeint
from jax.scipy.special import gammaln

from ttcg_jax import Status, minimize, multistart

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("as_users_write")]


def by_scipy(compiled, start, *data, method="L-BFGS-B", **options):
    def both(x):
        return tuple(np.asarray(part, float) for part in compiled(x, *data))

    return scipy.optimize.minimize(both, start, jac=True, method=method, **options)


def gaussian_process(logs, inputs, y):
    signal, noise, lengths = jnp.exp(logs[0]), jnp.exp(logs[1]), jnp.exp(logs[2:])
    distances = jnp.sum(((inputs[:, None] - inputs) / lengths) ** 2, -1)
    kernel = signal * jnp.exp(-distances / 2) + (noise + 1e-6) * jnp.eye(len(y), dtype=y.dtype)
    return -jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, kernel)


@pytest.mark.parametrize(("dtype", "inputs"), [("float32", 1), ("float64", 3)])
def test_a_gaussian_process_finds_its_wave_and_ignores_idle_inputs(dtype, inputs):
    peer = jax.jit(jax.value_and_grad(gaussian_process))
    excesses = []
    for seed in range(8):
        random = np.random.default_rng(seed)
        places = random.uniform(0, 1, (36, inputs))
        y = np.sin(8 * places[:, 0]) + 0.1 * random.standard_normal(36)
        data = places.astype(dtype), y.astype(dtype)
        res = minimize(gaussian_process, np.zeros(2 + inputs, dtype), data)
        near = np.array([0, -4.6, -1.4, 3, 3][: 2 + inputs])
        excesses.append(res.fun - by_scipy(peer, near, places, y).fun)
        assert res.success and np.abs(res.x).max() < 700, seed
    # To call the wave noise costs about 40. With idle inputs that is a local minimum, and they have
    # shallow ones of their own.
    assert max(excesses) < 0.02 if inputs == 1 else sorted(excesses)[-2] < 2


def risk_less_return(weights, covariance, returns):
    return weights @ covariance @ weights - returns @ weights


@pytest.mark.parametrize("size", [8, 20])
def test_weights_through_a_softmax_reach_the_minimum_on_the_simplex(size):
    peer = jax.jit(jax.value_and_grad(risk_less_return))
    simplex = {
        "bounds": [(0, 1)] * size,
        "constraints": {"type": "eq", "fun": lambda w: sum(w) - 1},
    }
    for seed in range(8):
        random = np.random.default_rng(seed)
        exposures = random.standard_normal((size, 3))
        covariance = (exposures @ exposures.T + np.diag(random.uniform(0.5, 2, size))) / 100
        data = covariance, random.uniform(0, 0.08, size)
        res = minimize(lambda z, *a: risk_less_return(jax.nn.softmax(z), *a), np.zeros(size), data)
        least = by_scipy(peer, np.ones(size) / size, *data, method="SLSQP", tol=1e-14, **simplex)
        assert least.x.min() < 1e-9
        assert res.success and res.fun - least.fun < 1e-3 * abs(least.fun), seed
        assert np.abs(res.x).max() < 700, seed


def test_a_variance_that_is_truly_zero_is_a_success():
    def random_effects(logs, table):
        (groups, each), (within, between) = table.shape, jnp.exp(logs)
        means, of_a_mean = table.mean(1), between + within / each
        inside = groups * (each - 1) * logs[0] + jnp.sum((table - means[:, None]) ** 2) / within
        return inside + groups * jnp.log(of_a_mean) + jnp.sum(means**2) / of_a_mean

    table = 3 * np.random.default_rng(0).standard_normal((20, 6))
    table -= 0.7 * table.mean(1, keepdims=True)  # the groups differ by less than chance
    res = minimize(random_effects, np.zeros(2), (table,))
    assert res.success and -100 < res.x[1] < -10
    np.testing.assert_allclose(np.exp(res.x[0]), np.mean(table**2), rtol=1e-4)


def test_a_flag_that_always_means_yes_gets_a_moderate_coefficient():
    def loss(w, table, y):
        return jnp.sum(jax.nn.softplus(-y * (table @ w)))

    peer = jax.jit(jax.value_and_grad(loss))
    for seed in range(12):
        random = np.random.default_rng(seed)
        feature = random.standard_normal(250)
        y = np.sign(feature + random.logistic(size=250))
        flag = (y > 0) & (random.random(250) < 0.1)
        table = np.c_[np.ones(250), feature, flag]
        res = minimize(loss, np.zeros(3), (table, y))
        # As the coefficient grows, the flagged rows cease to count.
        limit = by_scipy(peer, np.zeros(2), table[:, :2] * ~flag[:, None], y, tol=1e-13)
        least = limit.fun - flag.sum() * np.log(2)  # a row of zeros costs log 2
        assert res.success and 8 < res.x[2] < 700, seed
        assert abs(res.fun - least) < 1e-5 * least, seed
        np.testing.assert_allclose(res.x[:2], limit.x, atol=5e-3)


def test_counts_with_no_overdispersion_reach_poissons_likelihood():
    def negative_binomial(logs, counts):
        mean, size = jnp.exp(logs[0]), jnp.exp(-logs[1])
        ways = gammaln(counts + size) - gammaln(size)
        share = mean / (mean + size)
        return -jnp.sum(ways + size * jnp.log1p(-share) + counts * jnp.log(share))

    draws = np.random.default_rng(4).binomial(12, 0.4, (200, 200)).astype(float)
    results = jax.device_get([minimize(negative_binomial, np.zeros(2), (row,)) for row in draws])
    means, (log_means, log_excesses) = draws.mean(1), np.array([res.x for res in results]).T
    poissons = draws.shape[1] * means * (1 - np.log(means))
    is_near = np.abs([res.fun for res in results] - poissons) < 0.1
    is_near &= np.abs(log_means - np.log(means)) < 0.02
    # So far out, the rounding in gammaln shows in f, and can pass for a saddle's curvature.
    has_ended = np.isin([res.status for res in results], [Status.CONVERGED, Status.PLATEAU])
    assert np.all(np.abs(log_means - np.log(means)) < 0.2) and np.all(log_excesses < -8)
    assert np.mean(is_near & has_ended) > 0.85
    # A descent that goes on into that rounding finds false minima there, in one draw of ten.
    assert np.sum(log_excesses < -20) <= 8


def test_a_linear_fit_that_ends_far_away_has_not_run_off():
    years = np.arange(2000.0, 2020.0)
    powers, twice = np.vander(years, 3), np.c_[np.ones(20), np.ones(20), years - 2010]
    for table, y in ((powers, np.sin(years / 5)), (twice, 1e6 + np.sin(years))):
        res = minimize(lambda c, a, y: jnp.sum((a @ c - y) ** 2), np.zeros(3), (table, y))
        best = np.linalg.lstsq(table / table.max(0), y)[0] / table.max(0)
        assert res.success and np.abs(res.x).max() > 1e4
        np.testing.assert_allclose(res.fun, np.sum((table @ best - y) ** 2), rtol=1e-5)


def test_a_nonnegative_spectrum_of_decays():
    kernel = np.exp(-np.outer(np.linspace(0, 2, 150), np.geomspace(0.5, 60, 18)))
    for seed in range(4):
        random = np.random.default_rng(seed)
        y = kernel[:, [2, 9, 14]] @ random.uniform(1, 4, 3) + 0.01 * random.standard_normal(150)
        res = minimize(
            lambda x, y: jnp.sum((kernel @ x - y) ** 2), np.zeros(18), (y,), bounds=(0, None)
        )
        assert res.success
        assert res.fun < 1.0001 * scipy.optimize.nnls(kernel, y, maxiter=10_000)[1] ** 2


def test_an_ode_with_a_loose_adjoint_ends_soon_and_near():
    times = np.linspace(0, 6, 30)

    def swing(p, tolerance):
        def field(state, _, p):
            return jnp.stack([state[1], -p[0] * jnp.sin(state[0]) - p[1] * state[1]])

        return odeint(field, jnp.array([1.0, 0.0]), times, p, rtol=tolerance, atol=tolerance)[:, 0]

    truth = np.array([3.0, 0.4])
    seen = swing(truth, 1e-9) + 0.02 * np.random.default_rng(0).standard_normal(30)
    res = minimize(lambda p: jnp.sum((swing(p, 1e-3) - seen) ** 2), np.array([2.6, 0.6]))
    np.testing.assert_allclose(res.x, truth, atol=0.06)
    assert res.nfev < 300


def test_a_single_precision_fit_that_starts_at_its_answer_stays_there():
    def misfit(p, events):
        line = jax.scipy.stats.norm.pdf(events, p[1], p[2])
        return -jnp.sum(jnp.log(p[0] * line + (1 - p[0]) / 400))

    random = np.random.default_rng(0)
    events = np.r_[random.normal(5280, 15, 30_000), random.uniform(5100, 5500, 170_000)]
    data = (events.astype("float32"),)
    first = minimize(misfit, np.float32([0.2, 5270, 20]), data)
    again = minimize(misfit, first.x, data)
    assert first.success and again.success
    np.testing.assert_allclose(first.x, [0.15, 5280, 15], rtol=0.02)
    np.testing.assert_allclose(again.x, first.x, rtol=2e-3)


def test_a_parameter_behind_stop_gradient_keeps_its_value():
    def fun(x):
        held = jax.lax.stop_gradient(x[0])
        return 50 * (x[1] - held**2) ** 2 + 50 * (x[2] - x[1] ** 2) ** 2 + (x[1] - 1) ** 2

    x = minimize(fun, np.array([0.5, 0, 0])).x
    assert x[0] == 0.5
    np.testing.assert_allclose(x[1:], [13.5 / 51, (13.5 / 51) ** 2], atol=1e-4)


def test_fits_to_pure_noise_do_not_spend_the_cap():
    times = np.linspace(5, 200, 20, dtype="float32")
    noise = (40 + 10 * np.random.default_rng(0).standard_normal((300, 20))).astype("float32")
    results = multistart(
        lambda p, y: jnp.sum((p[0] * jnp.exp(-times / p[1]) + p[2] - y) ** 2),
        np.float32([500, 60, 0]),
        (noise,),
        batched_args=True,
        batched_x0=False,
    ).results
    assert not np.any(results.status == Status.MAX_EVALS)
    assert np.median(results.nfev) < 500
    # The model includes a flat line.
    assert np.mean(results.fun < 1.001 * 20 * noise.var(1)) > 0.9


def test_the_learned_diagonal_does_no_harm_where_there_is_none_to_learn():
    rows, columns = np.indices((64, 64))
    picture = (np.hypot(rows - 30, columns - 25) < 14) + 0.5 * (columns // 8 % 2)
    waves = np.fft.fftfreq(64) ** 2
    response = np.exp(-50 * np.add.outer(waves, waves[:33]))

    def blurred(image):
        return jnp.fft.irfft2(response * jnp.fft.rfft2(image))

    seen = blurred(picture) + 0.03 * np.random.default_rng(0).standard_normal((64, 64))

    def fun(image):
        edges = sum((image - jnp.roll(image, 1, axis)) ** 2 for axis in (0, 1))
        return jnp.sum((blurred(image) - seen) ** 2 + 0.02 * jnp.sqrt(edges + 1e-4))

    learned, plain = (minimize(fun, seen, gtol=1e-6, preconditioner=p) for p in (None, "identity"))
    assert learned.success and plain.success and learned.nfev <= 1.3 * plain.nfev
