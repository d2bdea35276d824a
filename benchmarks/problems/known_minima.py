"""Large families whose minimum is known, and that tempt a solver to stop too soon or to deny it.

A family is (fun, draw). `draw(rng)` gives a start, the data and a minimiser, all in float64, and
the objective is `fun(x, *data)`.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg

Generator = np.random.Generator
Outcome = Literal["right", "false", "denied", "short"]

# What an answer may lie above the minimum: shares of |f|, of its fall, and of the rise that
# rounding the minimiser itself causes.
SLACK = {"float64": (1e-5, 1e-11, 30), "float32": (1e-3, 1e-6, 30)}


class Draw(NamedTuple):
    start: np.ndarray
    data: tuple[Any, ...]
    minimiser: np.ndarray

    def rounded(self, dtype: str) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        return self.start.astype(dtype), tuple(np.asarray(part, dtype) for part in self.data)


class Family(NamedTuple):
    fun: Callable[..., jax.Array]
    draw: Callable[[Generator], Draw]

    def judge(self, draw: Draw, x: np.ndarray, success: bool) -> Outcome:
        """In float64, on the data as the solver had them."""
        start, data = draw.rounded(x.dtype.name)
        points = start, x, draw.minimiser, draw.minimiser.astype(x.dtype)
        with jax.enable_x64():
            fun, wide = jax.jit(self.fun), [np.asarray(part, float) for part in data]
            first, last, least, rounded = (float(fun(np.asarray(p, float), *wide)) for p in points)
        sizes = abs(least), first - least, abs(rounded - least)
        if last - least <= np.dot(SLACK[x.dtype.name], sizes):
            return "right" if success else "denied"
        return "false" if success else "short"


# Starts on a saddle.


def _barrier(size: int) -> Family:
    """A field between two wells, too stiff to hold a wall."""

    def energy(field: jax.Array, stiffness: jax.Array) -> jax.Array:
        return (
            jnp.square(1 - field**2).sum() / 2 + stiffness * jnp.square(jnp.diff(field)).sum()
        ) / 2

    return Family(
        energy, lambda rng: Draw(np.zeros(size), (rng.uniform(0.15, 1) * size**2,), np.ones(size))
    )


def _hidden_way_down(size: int, spread: float = 0) -> Family:
    """One eigenvalue of −1 below many of 1 to 30. Units go up to 10**±spread."""

    def energy(x: jax.Array, signs: jax.Array, units: jax.Array) -> jax.Array:
        modes = jax.scipy.fft.dct(signs * x / units, norm="ortho")
        curvatures = jnp.linspace(1, 30, size, dtype=x.dtype).at[0].set(-1)
        return jnp.sum(curvatures * modes**2) / 2 + jnp.sum(modes**2) ** 2 / 4

    def draw(rng: Generator) -> Draw:
        signs, units = rng.choice([-1.0, 1.0], size), 10 ** rng.uniform(-spread, spread, size)
        return Draw(np.zeros(size), (signs, units), signs * units / np.sqrt(size))

    return Family(energy, draw)


def _spin_flop(half: int, bonds: int = 6) -> Family:
    """The angles of two sublattices, in a field that almost holds them parallel."""

    def energy(angles: jax.Array, field: jax.Array, neighbours: jax.Array) -> jax.Array:
        first, second = angles.reshape(2, half)
        twists = first[None] - second[neighbours.astype("int32")]
        return (jnp.cos(twists) - 1).sum() + field * (1 - jnp.cos(angles)).sum()

    def draw(rng: Generator) -> Draw:
        share = rng.uniform(0.917, 0.975)
        neighbours = rng.permuted(np.tile(np.arange(half), (bonds, 1)), axis=1)
        tilts = np.repeat([np.arccos(share), -np.arccos(share)], half)
        return Draw(np.zeros(2 * half), (2 * bonds * share, neighbours), tilts)

    return Family(energy, draw)


def _equal_factors(rows: int, columns: int, rank: int) -> Family:
    """No gradient ever tells equal factors apart."""

    def misfit(x: jax.Array, table: jax.Array) -> jax.Array:
        left, right = jnp.split(x.reshape(-1, rank), [rows])
        return jnp.square(table - left @ right.T).sum()

    def draw(rng: Generator) -> Draw:
        table = rng.normal(rng.random((rows, rank)) @ rng.random((rank, columns)), 0.003)
        u, s, vt = np.linalg.svd(table, full_matrices=False)
        best = (np.vstack([u, vt.T]) * np.sqrt(s))[:, :rank]
        return Draw(np.full(best.size, 0.5), (table,), best.ravel())

    return Family(misfit, draw)


# Exact fits with a symmetry.


def _exact_fit(model: Callable[..., jax.Array], size: int, blur: float, design: Any) -> Family:
    def draw(rng: Generator) -> Draw:
        truth, table = rng.normal(size=size), design(rng)
        with jax.enable_x64():
            seen = np.asarray(model(truth, table))
        return Draw(rng.normal(truth, blur), (table, seen), truth)

    return Family(lambda x, table, seen: jnp.square(model(x, table) - seen).sum(), draw)


def _squared_distances(x: jax.Array, _: Any) -> jax.Array:
    points = x.reshape(-1, 2)
    return jnp.square(points[:, None] - points[None]).sum(-1)


def _intensities(x: jax.Array, probes: jax.Array) -> jax.Array:
    real, imaginary = x.reshape(2, -1)
    return jnp.abs(jax.lax.complex(*probes) @ jax.lax.complex(real, imaginary)) ** 2


def _infidelity(size: int) -> Family:
    """It reaches zero by cancellation, and its first variable is an overall phase."""

    def loss(x: jax.Array, target: jax.Array) -> jax.Array:
        def state(phases: jax.Array) -> jax.Array:
            return jax.lax.complex(jnp.cos(phases), jnp.sin(phases)) / size**0.5

        return 1 - jnp.abs(jnp.vdot(state(target), state(jnp.cumsum(x)))) ** 2

    def draw(rng: Generator) -> Draw:
        turns = rng.normal(0, 0.05, size)
        return Draw(np.zeros(size), (turns.cumsum(),), turns)

    return Family(loss, draw)


# Regressions in raw units.


def _regression(rows: int, size: int, disguise: Callable[[Generator, np.ndarray], Any]) -> Family:
    """`disguise` changes the columns in place, and not their span."""

    def draw(rng: Generator) -> Draw:
        table = np.column_stack([np.ones(rows), rng.normal(size=(rows, size - 1))])
        y = rng.normal(table @ np.r_[0, 2, -1, rng.normal(0, 0.3, size - 3)])
        disguise(rng, table)
        lengths = np.linalg.norm(table, axis=0)
        best = scipy.linalg.lstsq(table / lengths, y, cond=1e-15)[0] / lengths
        return Draw(np.zeros(size), (table, y), best)

    return Family(lambda x, table, y: jnp.square(y - table @ x).sum(), draw)


def _in_a_tiny_unit(rng: Generator, table: np.ndarray) -> None:
    table[:, 1] /= 10 ** rng.uniform(6, 9)


def _as_a_pressure(rng: Generator, table: np.ndarray) -> None:
    table[:, 1] = 1013 + 2 * table[:, 1]


def _as_tiny_twins(rng: Generator, table: np.ndarray) -> None:
    table[:, 2] = table[:, 1] + 0.02 * table[:, 2]
    table[:, 1:3] /= 10 ** rng.uniform(4, 7)


# Stiff structures.


def _beam(size: int) -> Family:
    """Clamped at both ends. The condition number grows as size⁴."""

    def energy(sag: jax.Array, load: jax.Array) -> jax.Array:
        return jnp.square(jnp.diff(jnp.pad(sag, 2), n=2)).sum() / 2 - jnp.sum(load * sag)

    def draw(rng: Generator) -> Draw:
        load, bands = rng.exponential(1e-5, size), np.repeat([[1.0], [-4], [6]], size, axis=1)
        return Draw(np.zeros(size), (load,), scipy.linalg.solveh_banded(bands, load))

    return Family(energy, draw)


def _membrane(shape: tuple[int, ...], tension: float, leak: float, loads: Any) -> Family:
    """Held at its rim, at a level far from zero: a cable's height, or a plate's temperature."""

    def energy(x: jax.Array, level: jax.Array, load: jax.Array) -> jax.Array:
        rise = x.reshape(shape) - level
        slopes = (jnp.diff(jnp.pad(rise, 1), axis=axis) for axis in range(len(shape)))
        stretch = sum(jnp.square(slope).sum() for slope in slopes)
        return tension * stretch / 2 + jnp.sum((leak * rise / 2 - load) * rise)

    def draw(rng: Generator) -> Draw:
        level, load = loads(rng, shape)
        waves = np.meshgrid(*(np.pi * np.arange(1, n + 1) / (n + 1) for n in shape), indexing="ij")
        curvatures = leak + tension * sum(2 - 2 * np.cos(wave) for wave in waves)
        rise = scipy.fft.idstn(scipy.fft.dstn(load, type=1) / curvatures, type=1)
        return Draw(np.full(load.size, level), (level, load), level + rise.ravel())

    return Family(energy, draw)


def _own_weight(rng: Generator, shape: tuple[int, ...]) -> tuple[float, np.ndarray]:
    return rng.uniform(20, 100), np.full(shape, -rng.uniform(0.02, 0.2))


def _hot_patch(rng: Generator, shape: tuple[int, ...]) -> tuple[float, np.ndarray]:
    across, along = ((np.linspace(0, 1, n) - rng.uniform(0.3, 0.7)) ** 2 for n in shape)
    return 300.0, rng.uniform(2, 20) / np.prod(shape) * np.exp(-20 * np.add.outer(across, along))


# Minima at infinity, and second derivatives that fail.


def _shares(groups: int, kinds: int) -> Family:
    """Softmax shares of counts. Some are zero, and a group's logits may shift together."""

    def loss(x: jax.Array, counts: jax.Array) -> jax.Array:
        return -jnp.sum(counts * jax.nn.log_softmax(x.reshape(counts.shape)))

    def draw(rng: Generator) -> Draw:
        counts = rng.poisson(rng.exponential(6, (groups, kinds))) + np.eye(1, kinds)
        return Draw(np.zeros(counts.size), (counts,), np.log(counts + 1e-30).ravel())

    return Family(loss, draw)


def _robust_levels(size: int, repeats: int = 5) -> Family:
    """Huber's loss has no curvature in a level that is far from its data."""

    def loss(levels: jax.Array, seen: jax.Array) -> jax.Array:
        errors = jnp.abs(levels[None] - seen)
        return jnp.where(errors < 1, errors**2 / 2, errors - 0.5).sum()

    def draw(rng: Generator) -> Draw:
        seen = rng.normal(0, 20, size) + rng.standard_cauchy((repeats, size))
        low, high = seen.min(0), seen.max(0)
        for _ in range(80):
            middle = (low + high) / 2
            is_above = np.clip(middle - seen, -1, 1).sum(0) > 0
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return Draw(np.zeros(size), (seen,), low)

    return Family(loss, draw)


def _by_differences(family: Family) -> Family:
    """Behind a rule that has no forward mode."""
    opaque = jax.custom_vjp(lambda x: x)
    opaque.defvjp(lambda x: (x, None), lambda _, slope: (slope,))
    return family._replace(fun=lambda x, *data: family.fun(opaque(x), *data))


FAMILIES = {
    "barrier": _barrier(400),
    "hidden_way_down": _hidden_way_down(2000),
    "spin_flop": _spin_flop(300),
    "equal_factors": _equal_factors(40, 30, 3),
    "distances": _exact_fit(_squared_distances, 120, 0.2, lambda rng: 0.0),
    "intensities": _exact_fit(
        _intensities, 120, 0.3, lambda rng: rng.normal(0, 0.13, (2, 480, 60))
    ),
    "infidelity": _infidelity(150),
    "tiny_unit": _regression(400, 200, _in_a_tiny_unit),
    "uncentred": _regression(700, 320, _as_a_pressure),
    "beam": _beam(200),
    "cable": _membrane((998,), 1e4, 0, _own_weight),
    "plate": _membrane((150, 150), 1, 1e-4, _hot_patch),
}
FURTHER = {
    "saddle_in_any_units": _hidden_way_down(1500, spread=4),
    "saddle_by_differences": _by_differences(_spin_flop(200)),
    "cable_by_differences": _by_differences(_membrane((400,), 1e4, 0, _own_weight)),
    "tall_factors": _equal_factors(500, 20, 4),
    "many_distances": _exact_fit(_squared_distances, 400, 0.2, lambda rng: 0.0),
    "tiny_twins": _regression(1300, 1100, _as_tiny_twins),
    "shares": _shares(200, 8),
    "robust_levels": _robust_levels(1500),
}
