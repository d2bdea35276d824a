"""Problems that are not quadratic programs, with solutions in closed form."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks.problems.drawn import parts
from benchmarks.problems.drawn.parts import Answer, Draw, Model, Problem, Units, largest
from benchmarks.problems.drawn.planted import random_rows


def _squared_radius(x: Any, data: Any) -> Any:
    return data["units"].rows * jnp.sum((x / data["units"].x) ** 2, keepdims=True)


def _relative_entropy(x: Any, data: Any) -> Any:
    return jnp.sum(x * jnp.log(x / data["prior"]))


_BALL = Model(parts.quadratic_form, _squared_radius)
_EXPONENTIALS = Model(lambda x, gains: -gains @ x, lambda x, _: jnp.exp(x).sum(keepdims=True))
_ENTROPY = Model(_relative_entropy, parts.linear_rows)
_SPHERE = Model(parts.quadratic_form, parts.linear_rows, is_on_sphere=True)


def ball(rng: np.random.Generator, size: int, decades: float, reach: float | None = None) -> Draw:
    """An indefinite form in the unit ball, which is least at its lowest eigenvector.

    The start is `reach` radii away; or else it is random, zero, or another eigenvector.
    """
    axes, curvatures = parts.rotation(rng, size), np.sort(rng.normal(size=size))
    lowest = curvatures[0] = min(curvatures[1], 0) - 0.1
    hessian, units = axes * curvatures @ axes.T, Units.drawn(rng, size, 1, decades)
    starts = rng.normal(size=size), np.zeros(size), axes[:, rng.integers(1, size)]
    x0 = starts[rng.integers(3)] if reach is None else reach * starts[0] / np.sqrt(size)
    data = {
        "hessian": units.f * hessian / np.outer(units.x, units.x),
        "linear": np.zeros(size),
        "units": units,
    }

    def judge(answer: Answer) -> dict[str, float]:
        x, (multiplier,) = units.natural(answer)
        return {
            "excess": 1 - x @ hessian @ x / lowest,
            "violation": abs(x @ x - 1),
            "multipliers": abs(2 * multiplier / lowest + 1),
        }

    return Draw(_BALL, Problem(units.x * x0, data, (np.full(1, -np.inf), units.rows)), judge)


def exponentials(rng: np.random.Generator, size: int, reach: float) -> Draw:
    """The most w·x with Σeˣ ≤ size, from a start in ±reach. There eˣ is in proportion to w."""
    gains = rng.uniform(0.5, 2, size)
    limits = np.full(1, -np.inf), np.full(1, float(size))

    def judge(answer: Answer) -> dict[str, float]:
        return {
            "violation": np.exp(answer.x).mean() - 1,
            "x": largest(answer.x - np.log(gains / gains.mean())),
            "multipliers": largest(answer.multipliers / gains.mean() - 1),
        }

    return Draw(_EXPONENTIALS, Problem(rng.uniform(-reach, reach, size), gains, limits), judge)


def entropy(rng: np.random.Generator, size: int, decades: float) -> Draw:
    """The least relative entropy with given moments, which is at prior·exp(−1 − Aᵀλ)."""
    count = max(2, size // 5)
    matrix = np.vstack([np.ones(size), rng.normal(size=(count - 1, size))])
    multipliers = rng.normal(0, 1.5 / np.sqrt(count), count)
    (mass,), rows, _ = Units.drawn(rng, 1, count, decades)
    prior = mass * rng.uniform(0.5, 2, size)
    best = prior * np.exp(-1 - multipliers @ matrix)
    data = {"prior": prior, "matrix": rows[:, None] * matrix}
    moments, bounds = data["matrix"] @ best, (np.zeros(size), np.full(size, np.inf))

    def judge(answer: Answer) -> dict[str, float]:
        return {
            "x": largest(answer.x - best) / best.max(),
            "violation": largest(matrix @ (answer.x - best)) / best.sum(),
            "multipliers": largest(answer.multipliers * rows - multipliers),
        }

    return Draw(_ENTROPY, Problem(prior, data, (moments, moments), bounds), judge)


def sphere_with_rows(rng: np.random.Generator, size: int, decades: float) -> Draw:
    """The lowest eigenvector within the null space of A.

    The start is random, or the second eigenvector, or nearly at right angles to that space.
    """
    count = max(1, size // 5)
    form, matrix = parts.definite(rng, size, 30) - np.eye(size), random_rows(rng, count, size)
    units = Units.drawn(rng, size, count, decades)._replace(x=np.ones(size))
    space = parts.null_space(matrix)
    values, axes = np.linalg.eigh(space.T @ form @ space)
    noise = rng.normal(size=size)
    x0 = (noise, space @ axes[:, 1], matrix[0] + 1e-3 * noise)[rng.integers(3)]
    data = {
        "hessian": 2 * units.f * form,
        "linear": np.zeros(size),
        "matrix": units.rows[:, None] * matrix,
    }

    def judge(answer: Answer) -> dict[str, float]:
        x, multipliers = units.natural(answer)
        return {
            "excess": x @ form @ x - values[0],
            "violation": max(largest(matrix @ x), abs(x @ x - 1)),
            "multipliers": largest(multipliers + np.linalg.lstsq(matrix.T, 2 * form @ x)[0]),
        }

    limits = np.zeros(count), np.zeros(count)
    return Draw(_SPHERE, Problem(x0 / np.linalg.norm(x0), data, limits), judge)
