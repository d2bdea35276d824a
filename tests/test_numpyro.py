"""`numpyro_optimizer`, through NumPyro's `SVI`."""

import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import SVI, Trace_ELBO, autoguide

from ttcg_jax import Status, numpyro_optimizer

DATA = np.array([2.0, 4.0])
# The posterior of `normal_mean` is normal.
MEAN, DEVIATION = 6 / 2.01, 2.01**-0.5
QUICK = {"method": "prp", "gtol": 1e-7}


@pytest.fixture(autouse=True)
def settings_that_numpyro_needs():
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.check_tracer_leaks(False),
    ):
        yield


def normal_mean(data):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 10)), 1), obs=data)


def map_estimator(model=normal_mean, **options):
    return SVI(model, autoguide.AutoDelta(model), numpyro_optimizer(**options), Trace_ELBO())


def no_guide(*_):
    pass


@pytest.mark.parametrize(
    "how",
    [{"progress_bar": False}, pytest.param({"stable_update": True}, marks=pytest.mark.thorough)],
    ids=str,
)
def test_the_first_update_of_a_run_finds_the_map_estimate(how):
    run = map_estimator().run(jax.random.key(0), 3, DATA, **how)
    np.testing.assert_allclose(run.params["mean_auto_loc"], MEAN, atol=1e-5)
    np.testing.assert_allclose(run.losses, run.losses[0])
    count, last = run.state.optim_state
    assert count == 3 and last.success


@pytest.mark.thorough
def test_a_laplace_estimate_in_float32():
    with jax.enable_x64(False):
        guide = autoguide.AutoLaplaceApproximation(normal_mean)
        svi = SVI(normal_mean, guide, numpyro_optimizer(), Trace_ELBO())
        state, _ = svi.update(svi.init(jax.random.key(0), DATA), DATA)
        posterior = guide.get_posterior(svi.get_params(state))
    np.testing.assert_allclose(posterior.mean, [MEAN], rtol=1e-3)
    np.testing.assert_allclose(posterior.scale_tril, [[DEVIATION]], rtol=1e-3)


def test_a_jitted_stable_update_follows_new_data_and_keeps_its_state_on_nan():
    svi = map_estimator(**QUICK)
    update, state = jax.jit(svi.stable_update), svi.init(jax.random.key(0), DATA)
    for factor in (1, 2):
        state, _ = update(state, factor * DATA)
        np.testing.assert_allclose(svi.get_params(state)["mean_auto_loc"], factor * MEAN, atol=1e-5)
    kept, loss = update(state, DATA * np.nan)
    assert np.isnan(loss)
    chex.assert_trees_all_equal(kept.optim_state, state.optim_state)


@pytest.mark.thorough
def test_constraints_mutable_state_and_forward_mode():
    def model():
        scale = numpyro.param("scale", 1.0, constraint=dist.constraints.positive)
        # Reverse mode cannot differentiate this loop.
        doubled = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, 2 * c[1]), (0, scale))[1]
        numpyro.primitives.mutable("seen", {"scale": jnp.zeros(())})["scale"] = scale
        numpyro.sample("y", dist.Normal(0, doubled), obs=DATA)

    svi = SVI(model, no_guide, numpyro_optimizer(**QUICK), Trace_ELBO())
    state, _ = svi.update(svi.init(jax.random.key(0)), forward_mode_differentiation=True)
    np.testing.assert_allclose(svi.get_params(state)["scale"], 10**0.5 / 2, rtol=1e-5)
    np.testing.assert_allclose(state.mutable_state["seen"]["scale"], 10**0.5 / 2, rtol=1e-5)


def test_options_reach_the_solve():
    svi = map_estimator(max_evals=1, **QUICK)
    last = svi.update(svi.init(jax.random.key(0), DATA), DATA)[0].optim_state[1]
    assert (int(last.status), last.success, last.nfev) == (Status.MAX_EVALS, False, 1)


@pytest.mark.parametrize(
    ("make", "cure"),
    [
        (lambda: numpyro_optimizer(maxiter=5), "max_iter"),
        (lambda: numpyro_optimizer(options={"maxiter": 5}), "max_iter="),
        (lambda: numpyro_optimizer(has_aux=True), "option of numpyro_optimizer"),
        (lambda: numpyro_optimizer().update({}, None), "svi.update"),
    ],
)
def test_a_mistake_names_its_cure(make, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        make()


def test_without_numpyro_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ImportError, match="pip install numpyro"):
        numpyro_optimizer()
