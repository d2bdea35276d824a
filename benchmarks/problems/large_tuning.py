"""Jobs of 30,000 to a million unknowns, for tuning. `large_held_out` has the same kinds."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import large_parts, parts
from benchmarks.protocol import Case


def deblurring(side: int = 192) -> Case:
    """A blurred photograph, restored under total variation."""
    response = large_parts.gaussian_response((side, side), 1.8)
    picture = parts.grey_patch("china.jpg", 120, 200, side)
    noise = 0.02 * np.random.default_rng(0).standard_normal(picture.shape)
    seen = large_parts.filtered(picture, response) + noise

    def loss(x: jax.Array, seen: jax.Array, response: jax.Array) -> jax.Array:
        image = x.reshape(side, side)
        misfit = jnp.sum((large_parts.filtered(image, response) - seen) ** 2)
        return misfit + 0.01 * large_parts.total_variation(image, 0.01)

    return Case("deblurring", loss, seen.ravel(), (seen, jnp.asarray(response)))


def denoising(side: int = 400) -> Case:
    """A noisy photograph, likewise."""
    picture = parts.grey_patch("flower.jpg", 10, 120, side)
    seen = jnp.asarray(picture + 0.1 * np.random.default_rng(1).standard_normal(picture.shape))

    def loss(x: jax.Array, seen: jax.Array) -> jax.Array:
        image = x.reshape(side, side)
        return jnp.sum((image - seen) ** 2) / 2 + 0.1 * large_parts.total_variation(image, 0.003)

    return Case("denoising", loss, seen.ravel(), (seen,))


def soap_film(side: int = 180) -> Case:
    """The least area over a square with a wavy rim."""
    u, v = np.meshgrid(*[np.linspace(0, 1, side + 2)] * 2)
    rim = 0.3 * np.sin(2 * np.pi * u) + 0.4 * (v - 0.5) ** 2 * np.cos(3 * np.pi * u)

    def area(x: jax.Array, rim: jax.Array) -> jax.Array:
        down, across = parts.differences(rim.at[1:-1, 1:-1].set(x.reshape(side, side)))
        return jnp.mean(jnp.sqrt(1 + (side + 1) ** 2 * (down**2 + across**2)))

    return Case("soap_film", area, jnp.zeros(side * side), (jnp.asarray(rim),))


def uneven_ratings(viewers: int = 6000, films: int = 2000, count: int = 120_000) -> Case:
    """Matrix completion of rank 4, in which a few viewers and films have most of the ratings."""
    random, rank = np.random.default_rng(2), 4
    who = large_parts.uneven_draws(random, viewers, count, 0.8)
    what = large_parts.uneven_draws(random, films, count, 1.0)
    truth = random.standard_normal((viewers + films, rank))
    ratings = np.sum(truth[who] * truth[viewers + what], 1) + 0.3 * random.standard_normal(count)

    def loss(x: jax.Array, who: jax.Array, what: jax.Array, ratings: jax.Array) -> jax.Array:
        left, right = parts.factors(x, viewers, rank)
        return jnp.sum((jnp.sum(left[who] * right[what], 1) - ratings) ** 2) + 2 * jnp.sum(x**2)

    x0 = jnp.asarray((0.5 * truth + 0.5 * random.standard_normal(truth.shape)).ravel())
    return Case("uneven_ratings", loss, x0, tuple(map(jnp.asarray, (who, what, ratings))))


def click_rates(features: int = 50_000, rows: int = 30_000) -> Case:
    """Logistic regression on sparse counts, 10 to a row, each feature in its own unit."""
    random = np.random.default_rng(3)
    columns = large_parts.uneven_draws(random, features, (rows, 10), 1.0)
    units = 10 ** random.uniform(-0.5, 1, features)
    values = units[columns] * random.exponential(size=columns.shape)
    odds = np.sum(values * (random.normal(0, 0.4, features) / units)[columns], 1)
    signs = np.sign(odds + random.logistic(size=rows))

    def loss(w: jax.Array, columns: jax.Array, values: jax.Array, signs: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.softplus(-signs * jnp.sum(values * w[columns], 1))) + w @ w / 2

    args = tuple(map(jnp.asarray, (columns, values, signs)))
    return Case("click_rates", loss, jnp.zeros(features), args)


def spring_sheet(side: int = 128) -> Case:
    """A triangular sheet of springs of uneven lengths, loosely tied to its lattice."""
    random = np.random.default_rng(4)
    row, column = np.indices((side, side))
    lattice = np.stack([column + row / 2, row * np.sqrt(3) / 2])
    lengths = 1 + 0.08 * random.standard_normal((3, side - 1, side - 1))

    def energy(x: jax.Array, lattice: jax.Array, lengths: jax.Array) -> jax.Array:
        p = lattice + x.reshape(2, side, side)
        corner, below, beside = p[:, :-1, :-1], p[:, 1:, :-1], p[:, :-1, 1:]
        bonds = jnp.stack([below - corner, beside - corner, below - beside], 1)
        return jnp.sum((jnp.sqrt(jnp.sum(bonds**2, 0)) - lengths) ** 2) + 1e-3 * jnp.sum(x**2)

    args = (jnp.asarray(lattice), jnp.asarray(lengths))
    return Case("spring_sheet", energy, jnp.zeros(2 * side * side), args)


def rough_diffusion(side: int = 200) -> Case:
    """Reaction and diffusion, with a conductivity that varies a thousandfold."""
    conductivity = np.exp(1.2 * large_parts.random_field(np.random.default_rng(5), side + 1, 3))

    def energy(x: jax.Array, conductivity: jax.Array) -> jax.Array:
        down, across = parts.differences(jnp.pad(x.reshape(side, side), 1))
        return jnp.sum(conductivity * (down**2 + across**2)) / 2 + jnp.mean(x**4 - 30 * x)

    return Case("rough_diffusion", energy, jnp.zeros(side * side), (jnp.asarray(conductivity),))


def screened_field(side: int = 1000) -> Case:
    """Poisson and Boltzmann's equation around random charges, with constant coefficients."""
    charges = 0.3 * large_parts.random_field(np.random.default_rng(6), side, 4)

    def energy(x: jax.Array, charges: jax.Array) -> jax.Array:
        field = x.reshape(side, side)
        down, across = parts.differences(field)
        return jnp.sum(down**2 + across**2) / 2 + jnp.sum(0.05 * jnp.cosh(field) - charges * field)

    return Case("screened_field", energy, jnp.zeros(side * side), (jnp.asarray(charges),))


def cases() -> list[Case]:
    jobs = (deblurring, denoising, soap_film, uneven_ratings, click_rates, spring_sheet)
    return [job() for job in (*jobs, rough_diffusion, screened_field)]
