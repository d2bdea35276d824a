"""A quadratic program in natural units, and how to build one around a known solution."""

import dataclasses
from typing import NamedTuple

import numpy as np

from benchmarks.problems.drawn import parts
from benchmarks.problems.drawn.parts import Problem, Units, largest

# A row or a bound within this distance of its limit counts as active.
_TOUCHING = 1e-3


@dataclasses.dataclass
class Program:
    """Minimize x·Hx/2 + c·x, with lower ≤ Ax ≤ upper and least ≤ x ≤ most."""

    hessian: np.ndarray
    linear: np.ndarray
    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    least: np.ndarray
    most: np.ndarray
    x0: np.ndarray

    def in_random_units(self, rng: np.random.Generator, decades: float) -> tuple[Problem, Units]:
        """Rows with no limits fill the matrix up, so that all programs of a size have one shape."""
        size = self.x0.size
        missing = sum(row_counts(size)) - self.lower.size
        self.matrix = np.vstack([self.matrix, random_rows(rng, missing, size)])
        self.lower = np.append(self.lower, np.full(missing, -np.inf))
        self.upper = np.append(self.upper, np.full(missing, np.inf))
        x, rows, f = units = Units.drawn(rng, size, self.lower.size, decades)
        data = {
            "hessian": f * self.hessian / np.outer(x, x),
            "linear": f * self.linear / x,
            "matrix": np.outer(rows, 1 / x) * self.matrix,
        }
        limits, bounds = (rows * self.lower, rows * self.upper), (x * self.least, x * self.most)
        return Problem(x * self.x0, data, limits, bounds), units

    def value(self, x: np.ndarray) -> float:
        return parts.quadratic_form(x, vars(self))

    def violation(self, x: np.ndarray) -> float:
        values = self.matrix @ x
        outside = x - np.clip(x, self.least, self.most)
        return max(largest(values - np.clip(values, self.lower, self.upper)), largest(outside))

    def stationarity(self, x: np.ndarray, multipliers: np.ndarray) -> float:
        """The Lagrangian's projected gradient, or else a multiplier on a row that has slack."""
        gradient, values = self.hessian @ x + self.linear, self.matrix @ x
        size = max(1, largest(gradient))
        step = (gradient + multipliers @ self.matrix) / size
        slack = np.where(multipliers > 0, self.upper, self.lower) - values
        idle = np.minimum(np.abs(multipliers) / size, np.abs(slack))
        return max(largest(x - np.clip(x - step, self.least, self.most)), idle.max())

    def normals(self, rows: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        return np.vstack([self.matrix[rows], np.eye(bounds.size)[bounds]])

    def as_a_local_minimum(self, x: np.ndarray, multipliers: np.ndarray) -> dict[str, float]:
        def touch(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
            return np.minimum(values - lower, upper - values) < _TOUCHING

        active = touch(self.matrix @ x, self.lower, self.upper), touch(x, self.least, self.most)
        face = parts.null_space(self.normals(*active))
        return {
            "violation": self.violation(x),
            "stationarity": self.stationarity(x, multipliers),
            "curvature": -np.linalg.eigvalsh(face.T @ self.hessian @ face).min(initial=0),
        }


class Solution(NamedTuple):
    x: np.ndarray
    multipliers: np.ndarray
    active_rows: np.ndarray
    active_bounds: np.ndarray


def row_counts(size: int) -> tuple[int, int]:
    """The equalities, which come first, and the inequalities."""
    return max(1, size // 5), max(3, size // 2)


def random_rows(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    return rng.normal(size=(count, size)) / np.sqrt(size)


def planted(rng: np.random.Generator, size: int, kind: str = "plain") -> tuple[Program, Solution]:
    """Choose a point, its active set and its multipliers. The linear term then makes it optimal."""
    equalities, inequalities = row_counts(size)
    count, x = equalities + inequalities, rng.normal(size=size)
    matrix = random_rows(rng, count, size)
    tight = held = max(1, size // 5)  # the active inequalities, and the active bounds
    if kind == "linear":  # a vertex
        tight = max(1, 2 * size // 5)
        held = size - equalities - tight
    elif kind == "degenerate":  # more are active than there are unknowns
        tight, held = inequalities, min(size, size - count + max(2, size // 10))
    elif kind == "redundant":
        tight = max(tight, 3)
        matrix[equalities] = 2 * matrix[0]
        matrix[equalities + 1] = matrix[:equalities].sum(0) - matrix[equalities + 2]

    active_rows, active_bounds = np.arange(count) < equalities + tight, rng.permutation(size) < held
    multipliers, lower, upper = _limits_around(rng, matrix @ x, active_rows)
    lower[:equalities] = upper[:equalities] = matrix[:equalities] @ x
    of_bounds, least, most = _limits_around(rng, x, active_bounds)
    hessian = parts.definite(rng, size, 1e6 if kind == "ill-conditioned" else 100)
    hessian *= kind != "linear"
    linear = -(hessian @ x + multipliers @ matrix + of_bounds)
    program = Program(hessian, linear, matrix, lower, upper, least, most, rng.normal(size=size))
    return program, Solution(x, multipliers, active_rows, active_bounds)


def _limits_around(
    rng: np.random.Generator, values: np.ndarray, is_active: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Multipliers, and limits that touch where those are not zero. Some others are infinite."""
    multipliers = is_active * rng.choice([-1, 1], values.size) * rng.uniform(0.2, 2, values.size)
    shape = 2, values.size
    below, above = np.where(rng.random(shape) < 0.4, np.inf, rng.uniform(0.1, 2, shape))
    below[multipliers < 0] = above[multipliers > 0] = 0
    return multipliers, values - below, values + above
