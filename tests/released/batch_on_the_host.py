"""A simulator on the host is never entered twice at once."""

import threading
import time

import jax
import numpy as np
import scipy.optimize

import ttcg_jax

jax.config.update("jax_enable_x64", True)
work_space = threading.Lock()


def simulate(x):
    assert work_space.acquire(blocking=False)
    time.sleep(2e-4)
    work_space.release()
    return scipy.optimize.rosen(np.asarray(x)), scipy.optimize.rosen_der(np.asarray(x))


def fun(x):
    return jax.pure_callback(simulate, (x[0], x), x, vmap_method="sequential")


starts = np.random.default_rng(0).uniform(-1, 1, (16, 2))
assert ttcg_jax.multistart(fun, starts, jac=True, gtol=1e-6).results.success.all()
