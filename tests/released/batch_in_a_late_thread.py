"""A batch in a thread that outlives the main one."""

import os
import threading

import jax.numpy as jnp
import numpy as np

import ttcg_jax


def work():
    threading.main_thread().join()
    has_succeeded = False
    try:
        out = ttcg_jax.multistart(lambda x: jnp.sum(jnp.cosh(x - 1)), np.eye(8), gtol=1e-3)
        has_succeeded = out.results.success.all()
    finally:
        if not has_succeeded:
            os._exit(1)  # an exception in a thread would not change the exit code


threading.Thread(target=work).start()
