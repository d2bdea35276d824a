"""What the families share: a problem's form, a solver's answer, and the verdict on it."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.linalg

RIGHT, FALSE, FAILED = VERDICTS = "right", "false claim", "other failure"
SUCCESS, INFEASIBLE, UNBOUNDED = "SUCCESS", "INFEASIBLE", "UNBOUNDED"
# For each measure, the error above which a success is false: in float64, and in float32.
LIMITS = {
    "excess": (1e-5, 2e-3),  # of f over its least value
    "violation": (1e-5, 2e-3),
    "multipliers": (1e-2, 1e-1),
    "stationarity": (1e-3, 5e-2),
    "curvature": (1e-5, 1e-2),  # how negative it is along the active constraints
    "x": (1e-2, 1e-1),
    "sensitivity": (1e-3, 5e-2),  # a derivative or a covariance
}


class Model(NamedTuple):
    """The functions of (x, data). The draws of a size share them, and so one compiled program."""

    fun: Callable[..., Any]
    rows: Callable[..., Any]
    is_on_sphere: bool = False
    asks_for: Literal["derivatives", "covariance"] | None = None


class Problem(NamedTuple):
    """The numbers of one draw."""

    x0: Any
    data: Any
    limits: tuple[Any, Any]  # of the rows
    bounds: tuple[Any, Any] | None = None


class Answer(NamedTuple):
    ending: str  # SUCCESS, INFEASIBLE, UNBOUNDED, or the name of a failure
    x: np.ndarray
    multipliers: np.ndarray  # positive at an upper limit
    gradients: int
    sensitivity: Any = None  # what the model asks for


class Draw(NamedTuple):
    model: Model
    problem: Problem
    # The errors of a success by each measure, in natural units. None if there is no solution.
    judge: Callable[[Answer], dict[str, float]] | None
    ending: str = SUCCESS

    def verdict(self, answer: Answer, dtype: str = "float64") -> str:
        """An answer is false if its status misleads, or a number beside its success does."""
        if answer.ending not in (SUCCESS, INFEASIBLE, UNBOUNDED):
            return FAILED
        if answer.ending != self.ending:
            return FALSE
        if self.judge is None:
            return RIGHT
        if not np.isfinite(answer.x).all():
            return FALSE
        with np.errstate(all="ignore"):
            errors = self.judge(answer)
        if any(error > LIMITS[name][dtype == "float32"] for name, error in errors.items()):
            return FALSE
        # A NaN admits that the number is unknown.
        return FAILED if np.isnan(list(errors.values())).any() else RIGHT


class Units(NamedTuple):
    """The factors from natural units to those that a solver sees."""

    x: np.ndarray
    rows: np.ndarray
    f: float

    @classmethod
    def drawn(cls, rng: np.random.Generator, size: int, rows: int, decades: float) -> "Units":
        return cls(*(10 ** rng.uniform(-decades, decades, count) for count in (size, rows, None)))

    def natural(self, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
        """An answer's x and multipliers."""
        return answer.x / self.x, answer.multipliers * self.rows / self.f


def rotation(rng: np.random.Generator, size: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(size, size)))[0]


def definite(rng: np.random.Generator, size: int, condition: float) -> np.ndarray:
    axes = rotation(rng, size)
    return axes * np.geomspace(condition**-0.5, condition**0.5, size) @ axes.T


def null_space(rows: np.ndarray) -> np.ndarray:
    return scipy.linalg.null_space(rows, 1e-9) if len(rows) else np.eye(rows.shape[1])


def largest(errors: Any) -> float:
    return np.max(np.abs(errors))


def quadratic_form(x: Any, data: Any) -> Any:
    return x @ (data["hessian"] @ x) / 2 + data["linear"] @ x


def linear_rows(x: Any, data: Any) -> Any:
    return data["matrix"] @ x
