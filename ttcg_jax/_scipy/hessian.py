"""The inverse Hessian at the solution, from differences of the gradient."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ttcg_jax._core.curvature import BasePoint, differences
from ttcg_jax._core.layout import Layout
from ttcg_jax._scipy.loop import Outcome, in_float64
from ttcg_jax._scipy.objective import HostObjective
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling.programs import Static, compile_once
from ttcg_jax._solve.derivatives import errors
from ttcg_jax._solve.derivatives.base_point import base_point_at
from ttcg_jax._solve.derivatives.inverse import Uncertainty, invert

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

    caller = np.geterr()

    def gradients(points: np.ndarray) -> list[np.ndarray]:
        with np.errstate(**caller):
            return [objective(point)[1] for point in points]

    def measure(axes: np.ndarray, ends: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            for axis in np.flatnonzero(axes).tolist():
                hessian[axis] = differences.central_column(gradients, x, ends, axis)

    with in_float64():
        guessed = np.asarray(_ends(place, None))
    measure(free, guessed)
    with in_float64():
        ends = np.asarray(_ends(place, hessian))
    shorter, longer = np.sort([np.ptp(guessed, 0), np.ptp(ends, 0)], 0)
    measure(free & (longer > _TOLERABLE_MISJUDGEMENT * shorter), ends)
    with in_float64():
        return jax.tree.map(np.array, _inverted(place, hessian, free))


def _base_point(best: Outcome, options: Options, eps: Static) -> BasePoint:
    return base_point_at(Layout.of(best.x), best, options)._replace(eps=eps.value)


@compile_once
def _ends(place: tuple[Any, ...], hessian: Any) -> jax.Array:
    return differences.central_ends(_base_point(*place), hessian)


@compile_once
def _inverted(place: tuple[Any, ...], hessian: Any, free: Any) -> Uncertainty:
    base = _base_point(*place)
    return invert(hessian, free & errors.free_at(base, hessian), base.eps ** (2 / 3))
