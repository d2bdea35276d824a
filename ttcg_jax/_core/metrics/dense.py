"""Full memory: self-scaled BFGS on a factor Z of the metric ZZᵀ.

A factor stays positive definite whatever the rounding, and needs half the digits of the matrix.
The direction is Z times the axis −Zᵀg. The update (Brodlie, Gourlay and Greenstadt 1973) scales
that axis to unit curvature, and makes the others conjugate to it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ttcg_jax._core.control import any_member, select, where
from ttcg_jax._core.geometry import Face
from ttcg_jax._core.metrics.interface import Observation, Pair, Turn, View
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector, flat, shaped, times


class Held(NamedTuple):
    """With bounds, each held variable has an axis of its own, so that it misleads no other."""

    units: Array  # the lengths of those axes
    is_apart: Array


class Dense(NamedTuple):
    factor: Array
    origin_image: Array  # Zᵀg
    trial_image: Array
    direction: Array  # Z times the axis: the direction, before anything has cut it short
    held: Held | None

    @classmethod
    def new(cls, solver: Solver, weights: Vector, factor: Array | None = None) -> "Dense":
        units = jnp.sqrt(flat(weights))
        if factor is None:
            factor = jnp.where(jnp.eye(len(units), dtype=bool), units[None, :], 0)
        zeros = jnp.zeros_like(units)
        return cls(factor, zeros, zeros, zeros, solver.box and Held(units, zeros != 0))

    def apart_from(self, free: Vector | None) -> "Dense":
        """For a factor in which the variables that are not free already have their own axes."""
        if self.held is None or free is None:
            return self
        return self._replace(held=Held(self.held.units, ~flat(free)))

    def apply(self, v: Vector) -> Vector:
        return shaped(times(self.factor, times(flat(v), self.factor)), v)

    def diagonal(self, solver: Solver, like: Vector) -> Vector:
        return shaped(jnp.sum(self.factor * self.factor, 1), like)

    def steepest(self, solver: Solver, g: Vector, face: Face) -> tuple["Dense", Vector]:
        metric = self if face.free is None else self._on_face(solver, g, face)
        image = times(flat(g), metric.factor)
        d = face(shaped(-times(metric.factor, image), g))
        return metric._replace(origin_image=image, direction=flat(d)), d

    def observe(self, solver: Solver, observation: Observation) -> tuple["Dense", View]:
        pair = observation.pair()
        image = times(flat(pair.g), self.factor)
        change = image - self.origin_image if _blends(solver) else times(flat(pair.y), self.factor)
        g, y = shaped(image, pair.x), shaped(change, pair.x)
        view = View(g, y, {"gg": g * g, "gy": g * y, "yy": y * y}, {"dd": pair.d * pair.d})
        return self._replace(trial_image=image), view

    def turn(self, solver: Solver, pair: Pair, turn: Turn) -> tuple["Dense", Vector]:
        if _blends(solver):
            g_image, y_image = self.trial_image, self.trial_image - self.origin_image
            if solver.interpolates:
                g_image, y_image = g_image + (turn.fraction - 1) * y_image, turn.fraction * y_image
        else:
            y_image = times(flat(pair.y), self.factor)
        direction = (
            self.direction
            if solver.geometry.is_flat
            else flat(pair.face(shaped(self.direction, pair.x)))
        )
        axis, s, energy = -self.origin_image, turn.step * flat(pair.d), turn.step * turn.dy
        g = flat(pair.g)
        sums = reduce_together(
            {"axis": axis * axis, "y": axis * y_image, "gd": g * direction, "gs": g * s}
        )
        shrink, growth = lax.rsqrt(sums["axis"]), jnp.sqrt(turn.scale)
        v, direction = axis * shrink, direction * shrink
        across = v * lax.rsqrt(energy) - (y_image - v * (sums["y"] * shrink)) * (growth / energy)
        learns = turn.is_made & turn.is_curved & (shrink < jnp.inf) & (energy > 0)
        learned = growth * (self.factor - jnp.outer(direction, v)) + jnp.outer(s, across)
        factor = where(learns, learned, self.factor)
        if _blends(solver):
            learned = growth * (g_image - sums["gd"] * shrink * v) + sums["gs"] * across
            image = where(turn.is_made, where(learns, learned, g_image), self.origin_image)
            direction = -times(factor, image)
            return Dense(factor, image, self.trial_image, direction, None), shaped(
                direction, pair.x
            )
        held = self.held and self.held._replace(units=self.held.units * where(learns, growth, 1))
        metric, d = self._replace(factor=factor, held=held).steepest(solver, pair.g, pair.face)
        return select(turn.is_made, metric, self), d

    def _on_face(self, solver: Solver, g: Vector, face: Face) -> "Dense":
        """Part each newly held variable from the others, whose metric becomes that of the face.

        A metric that was built may be very stiff, and then no direction survives being cut short.
        So it also parts each free variable that the direction would press against its bound.
        """
        assert self.held is not None and face.free is not None
        units, is_free = self.held.units, flat(face.free)
        places = jnp.arange(len(is_free), dtype=jnp.int32)

        def waiting(factor: Array, is_apart: Array) -> Array:
            is_held = ~is_free & ~is_apart
            if solver.setup is None or face.movable is None:
                return is_held
            d = -times(factor, times(flat(g), factor))
            is_blocked = ~flat(face.movable(shaped(d, g))) & (d != 0) & ~is_apart
            return where(is_held.any(), is_held, is_blocked)

        def part(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            factor, is_apart, is_due = carry
            is_it = is_due & (places == jnp.argmax(is_due).astype(jnp.int32))
            row = jnp.sum(jnp.where(is_it[:, None], factor, 0), 0)
            axis = row / jnp.max(jnp.abs(row))
            axis = jnp.nan_to_num(axis * lax.rsqrt(jnp.sum(axis * axis)))
            others = factor - jnp.outer(times(factor, axis), axis)
            factor = jnp.where(is_it[:, None], jnp.outer(units, axis), others)
            return factor, is_apart | is_it, waiting(factor, is_apart | is_it)

        is_apart = self.held.is_apart & ~is_free
        start = self.factor, is_apart, waiting(self.factor, is_apart)
        factor, *_ = lax.while_loop(lambda carry: any_member(carry[2].any()), part, start)
        return self._replace(factor=factor, held=Held(units, ~is_free))


def _blends(solver: Solver) -> bool:
    """Whether d is Z times the axis, and the next gradient one of the two with known images."""
    return solver.geometry.is_flat and not solver.method.line_search.accelerate
