"""NIST's Eckerle4, a peak that starts far from its data, is fitted from most starts nearby."""

import jax
import jax.numpy as jnp
import numpy as np

import ttcg_jax

jax.config.update("jax_enable_x64", True)

WAVELENGTHS = np.r_[400:435:5, 435:465:1.5, 465:501:5]
TRANSMITTANCES = (
    1e-7
    * np.r_[
        [1575, 1699, 2350, 3102, 4917, 8710, 17418, 46400, 65895, 97302, 149002, 237310, 401683],
        [712559, 1264458, 2073413, 2902366, 3445623, 3698049, 3668534, 3106727, 2078154, 1164354],
        [616764, 337200, 194023, 117831, 74357, 22732, 8800, 4579, 2345, 1586, 1143, 710],
    ]
)


def squares(b):
    peak = b[0] / b[1] * jnp.exp(-(((WAVELENGTHS - b[2]) / b[1]) ** 2) / 2)
    return jnp.sum((peak - TRANSMITTANCES) ** 2)


starts = [1, 10, 500] * np.random.default_rng(0).normal(1, 1e-3, (16, 3))
assert np.mean([ttcg_jax.minimize(squares, start).fun < 1.4636e-3 for start in starts]) >= 0.75
