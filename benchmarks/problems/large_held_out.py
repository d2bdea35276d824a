"""Jobs of 30,000 to a million unknowns, for judging. Never tune on them."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import large_parts, parts
from benchmarks.protocol import Case


def motion_blur(side: int = 224) -> Case:
    """A photograph smeared over nine pixels, restored under a log-cosh penalty on its edges."""
    response = np.sinc(9 * np.fft.rfftfreq(side)) * large_parts.gaussian_response((side, side), 0.7)
    picture = parts.grey_patch("flower.jpg", 90, 200, side)
    noise = 0.01 * np.random.default_rng(10).standard_normal(picture.shape)
    seen = large_parts.filtered(picture, response) + noise

    def loss(x: jax.Array, seen: jax.Array, response: jax.Array) -> jax.Array:
        image = x.reshape(side, side)
        edges = 80 * jnp.stack(parts.differences(image))
        misfit = jnp.sum((large_parts.filtered(image, response) - seen) ** 2)
        return misfit + 5e-5 * jnp.sum(jnp.logaddexp(edges, -edges))

    return Case("motion_blur", loss, seen.ravel(), (seen, jnp.asarray(response)))


def speckled_inpainting(side: int = 320) -> Case:
    """A noisy photograph that lacks half of its pixels, under total variation."""
    random = np.random.default_rng(11)
    picture = parts.grey_patch("china.jpg", 60, 150, side)
    known = 1.0 * (random.random(picture.shape) < 0.5)
    seen = known * (picture + 0.05 * random.standard_normal(picture.shape))

    def loss(x: jax.Array, seen: jax.Array, known: jax.Array) -> jax.Array:
        image = x.reshape(side, side)
        misfit = jnp.sum(known * (image - seen) ** 2)
        return misfit + 0.06 * large_parts.total_variation(image, 0.02)

    args = (jnp.asarray(seen), jnp.asarray(known))
    return Case("speckled_inpainting", loss, jnp.full(side * side, 0.5), args)


def blown_film(side: int = 200) -> Case:
    """The least area over a square with a saddle for a rim, under pressure from below."""
    u, v = np.meshgrid(*[np.linspace(-1, 1, side + 2)] * 2)

    def energy(x: jax.Array, rim: jax.Array) -> jax.Array:
        down, across = parts.differences(rim.at[1:-1, 1:-1].set(x.reshape(side, side)))
        slopes = ((side + 1) / 2) ** 2 * (down**2 + across**2)
        return jnp.mean(jnp.sqrt(1 + slopes)) - 0.6 * jnp.mean(x)

    return Case("blown_film", energy, jnp.zeros(side * side), (jnp.asarray(0.5 * (u**2 - v**2)),))


def uneven_likes(people: int = 12_000, items: int = 4000, count: int = 150_000) -> Case:
    """Logistic matrix completion of rank 3, with very uneven rows and columns."""
    random, rank = np.random.default_rng(12), 3
    who = large_parts.uneven_draws(random, people, count, 1.0)
    what = large_parts.uneven_draws(random, items, count, 0.9)
    truth = 1.2 * random.standard_normal((people + items, rank))
    signs = np.sign(np.sum(truth[who] * truth[people + what], 1) + random.logistic(size=count))

    def loss(x: jax.Array, who: jax.Array, what: jax.Array, signs: jax.Array) -> jax.Array:
        left, right = parts.factors(x, people, rank)
        return jnp.sum(jax.nn.softplus(-signs * jnp.sum(left[who] * right[what], 1))) + x @ x / 2

    x0 = jnp.asarray((0.3 * truth + 0.3 * random.standard_normal(truth.shape)).ravel())
    return Case("uneven_likes", loss, x0, tuple(map(jnp.asarray, (who, what, signs))))


def basket_prices(features: int = 80_000, rows: int = 40_000) -> Case:
    """Robust regression on sparse quantities, 8 to a row, each feature in its own unit."""
    random = np.random.default_rng(13)
    columns = large_parts.uneven_draws(random, features, (rows, 8), 0.9)
    units = random.lognormal(0.5, 1, features)
    values = units[columns] * random.gamma(2, 0.5, columns.shape)
    prices = np.sum(values * (random.exponential(size=features) / units)[columns], 1)
    prices += 0.5 * random.standard_t(3, rows)

    def loss(w: jax.Array, columns: jax.Array, values: jax.Array, prices: jax.Array) -> jax.Array:
        return jnp.sum(jnp.sqrt(1 + (jnp.sum(values * w[columns], 1) - prices) ** 2)) + 0.3 * w @ w

    args = tuple(map(jnp.asarray, (columns, values, prices)))
    return Case("basket_prices", loss, jnp.zeros(features), args)


def spring_block(side: int = 24) -> Case:
    """A cubic block of springs of very uneven stiffness, stretched between its walls."""
    random = np.random.default_rng(14)
    lattice = 1.2 * np.indices((side + 2,) * 3)
    stiffness = random.lognormal(0, 1, (3, *[side + 1] * 3))

    def energy(x: jax.Array, lattice: jax.Array, stiffness: jax.Array) -> jax.Array:
        p = lattice + jnp.pad(x.reshape(3, side, side, side), ((0, 0), *[(1, 1)] * 3))
        ends = jnp.stack([p[:, 1:, :-1, :-1], p[:, :-1, 1:, :-1], p[:, :-1, :-1, 1:]], 1)
        lengths = jnp.sqrt(jnp.sum((ends - p[:, None, :-1, :-1, :-1]) ** 2, 0))
        return jnp.sum(stiffness * (lengths - 1) ** 2)

    args = (jnp.asarray(lattice), jnp.asarray(stiffness))
    return Case("spring_block", energy, jnp.zeros(3 * side**3), args)


def two_phase_membrane(side: int = 256) -> Case:
    """A stiffening membrane under a load, made of two materials a hundredfold apart."""
    stiffness = np.where(
        large_parts.random_field(np.random.default_rng(15), side + 1, 5) > 0, 100, 1
    )

    def energy(x: jax.Array, stiffness: jax.Array) -> jax.Array:
        down, across = parts.differences(jnp.pad(x.reshape(side, side), 1))
        strain = down**2 + across**2
        return jnp.sum(stiffness * (strain + strain**2)) + jnp.sum(0.005 * x**2 - 0.02 * x)

    args = (jnp.asarray(stiffness, float),)
    return Case("two_phase_membrane", energy, jnp.zeros(side * side), args)


def long_signal(n: int = 1_000_000) -> Case:
    """The smooth logarithm of a rate, from a million counts."""
    rate = np.exp(1 + np.sin(np.arange(n) / 300) + np.sin(np.arange(n) / 47))
    counts = np.random.default_rng(16).poisson(rate)

    def loss(x: jax.Array, counts: jax.Array) -> jax.Array:
        return jnp.sum(jnp.exp(x) - counts * x) + 30 * jnp.sum(jnp.diff(x) ** 2)

    return Case("long_signal", loss, jnp.zeros(n), (jnp.asarray(counts, float),))


def cases() -> list[Case]:
    jobs = (motion_blur, speckled_inpainting, blown_film, uneven_likes, basket_prices)
    return [job() for job in (*jobs, spring_block, two_phase_membrane, long_signal)]
