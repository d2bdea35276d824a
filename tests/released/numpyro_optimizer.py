"""A maximum a posteriori estimate by NumPyro's `SVI`."""

import jax
import numpy as np
import numpyro
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)


def model():
    mean = numpyro.sample("mean", numpyro.distributions.Normal(0, 1))
    numpyro.sample("seen", numpyro.distributions.Normal(mean, 1), obs=np.array([1.0, 2.0, 3.0]))


guide = numpyro.infer.autoguide.AutoDelta(model)
svi = numpyro.infer.SVI(model, guide, ttcg_jax.numpyro_optimizer(), numpyro.infer.Trace_ELBO())
state, _ = svi.update(svi.init(jax.random.key(0)))
assert state.optim_state[1].success
assert_allclose(guide.median(svi.get_params(state))["mean"], 1.5, rtol=1e-5)
