"""Pieces that the large jobs are built from."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import parts


def gaussian_response(shape: tuple[int, int], pixels: float) -> np.ndarray:
    """The Fourier multiplier of a blur with that deviation, for `rfft2`."""
    rows, columns = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
    return np.exp(-2 * (np.pi * pixels) ** 2 * (rows**2 + columns**2))


def filtered(image: jax.Array, response: jax.Array) -> jax.Array:
    return jnp.fft.irfft2(response * jnp.fft.rfft2(image), image.shape)


def total_variation(image: jax.Array, smoothing: float) -> jax.Array:
    down, across = parts.differences(image)
    return jnp.sum(jnp.sqrt(down**2 + across**2 + smoothing**2))


def random_field(random: np.random.Generator, side: int, pixels: float) -> np.ndarray:
    """A field of unit variance, correlated over that many pixels."""
    noise = np.fft.rfft2(random.standard_normal((side, side)))
    field = np.fft.irfft2(noise * gaussian_response((side, side), pixels), (side, side))
    return field / field.std()


def uneven_draws(
    random: np.random.Generator, items: int, shape: int | tuple[int, ...], power: float
) -> np.ndarray:
    """Indices by Zipf's law: a few items come up very often, and most of them seldom."""
    weights = (10.0 + np.arange(items)) ** -power
    return random.permutation(items)[random.choice(items, shape, p=weights / weights.sum())]
