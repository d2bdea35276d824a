"""Jobs on spheres and orthonormal frames."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

from ttcg_jax.manifolds import Grassmann, Manifold, Sphere, Stiefel


class Job(NamedTuple):
    fun: Callable[[jax.Array], jax.Array]
    start: np.ndarray  # on the manifold
    manifold: Manifold


def _gradient_energy(u: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    """Of a field that vanishes beyond the ends of these axes."""
    walled = jnp.pad(u, [(int(axis in axes),) * 2 for axis in range(u.ndim)])
    return sum(jnp.square(jnp.diff(walled, axis=axis)).sum() for axis in axes)


def skyrmion(rng: np.random.Generator, side: int = 48) -> Job:
    """A chiral magnetic film in a field, from a rough whirl."""

    def energy(spins: jax.Array) -> jax.Array:
        film, total = spins.reshape(side, side, 3), 0.06 * jnp.sum(1 - spins[:, 2])
        for axis in (0, 1):
            beside = jnp.roll(film, -1, axis)
            total += (
                jnp.square(beside - film).sum() / 2 - 0.3 * jnp.cross(film, beside)[..., axis].sum()
            )
        return total

    across, along = np.indices((side, side)).reshape(2, -1) - (side / 2 - 0.3)
    radius = np.hypot(across, along)
    tilt = np.pi * np.exp(-radius / 8)
    whirl = np.c_[-along * np.sin(tilt) / radius, across * np.sin(tilt) / radius, np.cos(tilt)]
    start = rng.normal(whirl, 0.05)
    return Job(energy, start / np.linalg.norm(start, axis=1, keepdims=True), Sphere(axis=-1))


def condensate(rng: np.random.Generator, side: int = 96) -> Job:
    """Gross and Pitaevskii's energy, in a trap with a lattice across it."""
    line, spacing = np.linspace(-8, 8, side, retstep=True)
    trap = np.add.outer(line**2 / 2, 0.75 * line**2 + 3 * np.sin(2 * line) ** 2)

    def energy(wave: jax.Array) -> jax.Array:
        short_range = _gradient_energy(wave, (0, 1)) / 2 + 150 * jnp.sum(wave**4)
        return short_range / spacing**2 + jnp.sum(trap * wave**2)

    start = rng.uniform(0.9, 1.1, trap.shape) * np.exp(-trap / 4)
    return Job(energy, start / np.linalg.norm(start), Sphere())


def orbitals(rng: np.random.Generator, sites: int = 600, count: int = 12) -> Job:
    """Electrons in a chain of wells, which repel where their density is high."""
    nuclei = rng.normal(np.linspace(60, sites - 60, count), 6)
    potential = -0.2 * np.exp(-(np.subtract.outer(np.arange(sites), nuclei) ** 2) / 60).sum(1)

    def energy(frame: jax.Array) -> jax.Array:
        density = jnp.square(frame).sum(1)
        return _gradient_energy(frame, (0,)) + jnp.sum((potential + 0.3 * density) * density)

    return Job(energy, np.linalg.qr(rng.normal(size=(sites, count)))[0], Grassmann())


def cameras(rng: np.random.Generator, count: int = 300) -> Job:
    """Rotations around a ring, from noisy measurements between neighbours."""

    def rotations(spread: float) -> np.ndarray:
        return Rotation.from_rotvec(rng.normal(0, spread, (count, 3))).as_matrix()

    truth, first = rotations(0.25), np.arange(3 * count) // 3
    second = (first + rng.integers(1, 8, 3 * count)) % count
    seen = rng.normal(truth[first].mT @ truth[second], 0.05)

    def misfit(poses: jax.Array) -> jax.Array:
        return jnp.square(poses[first].mT @ poses[second] - seen).sum()

    return Job(misfit, truth @ rotations(0.1), Stiefel())


JOBS = {job.__name__: job for job in (skyrmion, condensate, orbitals, cameras)}
