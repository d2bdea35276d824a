"""Optimal control by the trapezoidal rule, from a straight line with no control."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.constrained import Constrained
from benchmarks.problems.drawn.parts import FAILED, FALSE, INFEASIBLE, RIGHT, SUCCESS, UNBOUNDED

# A path may drift from its dynamics by this share of its ends' size, and cost this share too much.
SLACK = 1e-3
# A solve has run away if it ends with a violation so many times that of its start.
RUNAWAY = 100


class Trajectory(NamedTuple):
    """The unknowns are a flattened table: for each point in time, the states and the controls."""

    rates: Callable[..., tuple[Any, ...]]  # of the states, from the states and the controls
    weights: tuple[float, ...]  # the cost is the integral of the controls' weighted squares
    strongest: tuple[float, ...]  # the limit on the size of each control
    first: tuple[float, ...]
    last: tuple[float, ...]
    seconds: float
    least: dict[int, float]  # the cost that IPOPT reaches, for each number of points

    def problem(self, points: int) -> Constrained:
        states, step = len(self.first), self.seconds / (points - 1)
        ends = np.hstack([self.first, self.last]).astype(float)

        def cost(z: jax.Array) -> jax.Array:
            controls = z.reshape(points, -1)[:, states:]
            return jnp.trapezoid(controls**2 @ np.array(self.weights), dx=step)

        def defects(z: jax.Array) -> jax.Array:
            table = z.reshape(points, -1)
            rates = jnp.stack(self.rates(*table.T), 1)
            return (
                jnp.diff(table[:, :states], axis=0) - step * (rates[1:] + rates[:-1]) / 2
            ).ravel()

        def at_ends(z: jax.Array) -> jax.Array:
            return z.reshape(points, -1)[:: points - 1, :states].ravel()

        line = np.linspace(self.first, self.last, points)
        x0 = np.hstack([line, np.zeros((points, len(self.weights)))]).ravel()
        limit = np.tile([np.inf] * states + list(self.strongest), points)
        rows = [(defects, 0.0, 0.0), (at_ends, ends, ends)]
        return Constrained(cost, x0, (-limit, limit), rows, points=points)

    def verdict(self, points: int, z: np.ndarray, ending: str) -> str:
        """A success at a costlier local minimum is not right, but it is not false either."""
        cost, start, _, ((defects, *_), (at_ends, ends, _)), *_ = self.problem(points)
        errors, missed = np.abs(defects(z)).reshape(points - 1, -1), np.abs(at_ends(z) - ends).max()
        is_feasible = np.maximum(errors.sum(0).max(), missed) <= SLACK * np.abs(ends).max()
        has_run_away = np.maximum(errors.max(), missed) > RUNAWAY * np.abs(defects(start)).max()
        if (
            has_run_away
            or ending in (INFEASIBLE, UNBOUNDED)
            or (ending == SUCCESS and not is_feasible)
        ):
            return FALSE
        is_least = cost(z) <= (1 + SLACK) * self.least[points]
        return RIGHT if ending == SUCCESS and is_least else FAILED


def _cart_pole(place: Any, angle: Any, speed: Any, spin: Any, force: Any) -> tuple[Any, ...]:
    """A pole on a cart, which is to swing it up. The angle is zero where it hangs."""
    cart, bob, length, gravity = 1.0, 0.3, 0.5, 9.81
    sine, cosine = jnp.sin(angle), jnp.cos(angle)
    push = force + bob * sine * (length * spin**2 + gravity * cosine)
    acceleration = push / (cart + bob * sine**2)
    return speed, spin, acceleration, -(acceleration * cosine + gravity * sine) / length


def _pendulum(angle: Any, spin: Any, torque: Any) -> tuple[Any, ...]:
    """Its torque is too weak to lift it in one swing."""
    return spin, torque - 4 * jnp.sin(angle) - 0.1 * spin


def _lander(*table: Any) -> tuple[Any, ...]:
    """A rocket that tilts to come down to one side. Its thrust counts from that which hovers."""
    _, _, tilt, across, upward, spin, thrust, torque = table
    lift = 9.81 + thrust
    return across, upward, spin, -lift * jnp.sin(tilt), lift * jnp.cos(tilt) - 9.81, torque


TRAJECTORIES = {
    "cart-pole": Trajectory(
        _cart_pole,
        weights=(1.0,),
        strongest=(20.0,),
        first=(0, 0, 0, 0),
        last=(1, np.pi, 0, 0),
        seconds=2.0,
        least={50: 59.16106, 100: 58.89848, 500: 58.81136, 5000: 58.80770},
    ),
    "pendulum": Trajectory(
        _pendulum,
        weights=(1.0,),
        strongest=(2.2,),
        first=(0, 0),
        last=(np.pi, 0),
        seconds=5.0,
        least={50: 11.29548, 100: 11.24721, 500: 11.23131, 5000: 11.23064},
    ),
    "lander": Trajectory(
        _lander,
        weights=(1.0, 400.0),
        strongest=(5.0, 0.2),
        first=(200, 500, 0, 0, -30, 0),
        last=(0, 0, 0, 0, 0, 0),
        seconds=20.0,
        least={50: 131.2900, 100: 130.9006, 500: 130.7716, 5000: 130.7661},
    ),
}
