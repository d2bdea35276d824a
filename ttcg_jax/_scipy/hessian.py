"""The inverse Hessian at the solution, from differences of the gradient."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ttcg_jax._core.curvature import BasePoint
from ttcg_jax._core.layout import Layout
from ttcg_jax._scipy.loop import Outcome, in_float64
from ttcg_jax._scipy.objective import HostObjective
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling.programs import Static, compile_once
from ttcg_jax._solve.derivatives import errors
from ttcg_jax._solve.derivatives.base_point import base_point_at
from ttcg_jax._solve.results.uncertainty import Uncertainty, invert

# A column is measured again if its variable's unit turns out to differ by more than this factor.
_TOLERABLE_MISJUDGEMENT = 10


def errors_at(best: Outcome, options: Options, objective: HostObjective) -> Uncertainty:
    """It takes two to four gradients for each free variable, all within the bounds."""
    x, lower, upper = best.x, objective.differences.lower, objective.differences.upper
    is_held = (x <= lower) & (best.jac >= 0) | (x >= upper) & (best.jac <= 0)
    free = ~is_held & objective.differences.is_measurable(x)
    eps = float(jnp.finfo(objective.precision.dtype).eps)
    if objective.jac is None:  # the gradient is itself a difference
        eps **= 2 / 3
    hessian, place = np.eye(x.size), (best, options, Static(eps))

    def gradient(axis: int, step: float) -> tuple[float, np.ndarray]:
        moved = x.copy()
        moved[axis] = np.clip(x[axis] + step, lower[axis], upper[axis])
        return moved[axis], objective(moved)[1]

    def measure(axes: np.ndarray, moves: np.ndarray) -> None:
        for axis in np.flatnonzero(axes).tolist():
            (left, low), (right, high) = gradient(axis, -moves[axis]), gradient(axis, moves[axis])
            with np.errstate(all="ignore"):
                hessian[axis] = (high - low) / (right - left)

    with in_float64():
        guessed = np.asarray(_moves(place, None))
    measure(free, guessed)
    with in_float64():
        moves = np.asarray(_moves(place, hessian))
    measure(free & (np.abs(np.log(moves / guessed)) > np.log(_TOLERABLE_MISJUDGEMENT)), moves)
    with in_float64():
        return jax.tree.map(np.array, _inverted(place, hessian, free))


def _base_point(best: Outcome, options: Options, eps: Static) -> BasePoint:
    return base_point_at(Layout.of(best.x), best, options)._replace(eps=eps.value)


@compile_once
def _moves(place: tuple[Any, ...], hessian: Any) -> jax.Array:
    return errors.central_moves(_base_point(*place), hessian)


@compile_once
def _inverted(place: tuple[Any, ...], hessian: Any, free: Any) -> Uncertainty:
    base = _base_point(*place)
    return invert(hessian, free & errors.free_at(base, hessian), base.eps ** (2 / 3))
