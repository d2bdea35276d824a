"""`args` mean what they would in a plain call, and are never written to."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import ttcg_jax

jax.config.update("jax_enable_x64", True)
ZERO, QUICK = np.zeros(3), {"method": "prp", "gtol": 1e-8}


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def solution(fun, *args):
    return ttcg_jax.minimize(fun, ZERO, args, **QUICK).x


assert_allclose(solution(lambda x, k: distance(x, 10**-k), 2), 0.01)
assert_allclose(solution(lambda x, rows: distance(x.reshape(rows, -1), 1.0), 3), 1)


def shifted(x, data):
    data -= 1
    return distance(x, data)


with tempfile.TemporaryDirectory() as folder:
    mapped = np.memmap(Path(folder, "data"), float, "w+", shape=3)
    for data in (mapped, np.zeros(3)):
        assert_allclose(solution(shifted, data), -1)
        assert not data.any()
    del mapped


def with_a_static_power(centre):
    return solution(jax.jit(lambda x, power: jnp.sum((x - centre) ** power), static_argnums=1), 2)[
        0
    ]


assert_allclose(jax.vmap(with_a_static_power)(np.array([5.0, 7.0])), [5, 7])
