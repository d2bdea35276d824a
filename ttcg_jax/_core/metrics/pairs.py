"""Earlier (s, y) pairs as a preconditioner: limited-memory BFGS in its compact form.

With R the upper triangle of SYᵀ, the two-loop recursion is four products with the stacks and two
with R⁻¹ (Byrd, Nocedal and Schnabel 1994). That is a few kernels, whatever the number of pairs.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ttcg_jax._core.control import select
from ttcg_jax._core.geometry import Face
from ttcg_jax._core.metrics.interface import Observation, Pair, Turn, View
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector, is_spread

# Inner products with blocks of up to this size use a matrix product. That is quicker than a sum,
# but loses accuracy over a longer axis.
_LONGEST_MATRIX_PRODUCT = 2**15


class Memory(NamedTuple):
    """A ring buffer of pairs (d, y), each scaled to dᵀy = 1 so that its size does not matter."""

    directions: Vector
    changes: Vector
    steps: Array  # s = step·d
    inverse: Array  # R⁻¹; a slot whose row and column are zero is empty
    pushes: Array
    stale: Array  # after a restart: the next pair replaces all the others

    @classmethod
    def empty(cls, like: Vector, slots: int) -> "Memory":
        stack = like.zeros().map(lambda block: lax.broadcast(block, (slots,)))
        steps, inverse = jnp.zeros(slots, like.dtype), jnp.zeros((slots, slots), like.dtype)
        return cls(stack, stack, steps, inverse, jnp.int32(0), jnp.asarray(False))

    def pushed(self, condition: Array, d: Vector, y: Vector, dy: Array, step: Array) -> "Memory":
        """Replace the oldest pair by (d, y), where `condition` holds."""
        slots = len(self.steps)
        slot = lax.rem(self.pushes, jnp.int32(slots))
        scale = lax.rsqrt(dy)
        is_new = (jnp.arange(slots, dtype=jnp.int32) == slot) & condition

        def write(stack: Array, block: Array) -> Array:
            old = lax.dynamic_index_in_dim(
                stack, slot, keepdims=False, allow_negative_indices=False
            )
            row = jnp.where(condition, scale * block, old)
            return lax.dynamic_update_index_in_dim(
                stack, row, slot, 0, allow_negative_indices=False
            )

        directions, changes = self.directions.map(write, d), self.changes.map(write, y)
        # Dropping the oldest pair drops a row and a column of R⁻¹; the newest adds a column.
        dropped = is_new | self.stale
        column = -scale * _times(self.inverse, jnp.where(dropped, 0, _products(directions, y)))
        column = jnp.where(is_new, 1, jnp.where(dropped, 0, column))
        rest = jnp.where(dropped[:, None], 0, self.inverse)
        return Memory(
            directions,
            changes,
            steps=jnp.where(is_new, step, self.steps),
            inverse=jnp.where(is_new[None, :], column[:, None], rest),
            pushes=self.pushes + condition.astype(jnp.int32),
            stale=self.stale,
        )

    def apply(self, v: Vector, initial: Callable[[Vector], Vector], scale: Array) -> Vector:
        """Hv / scale, where H is `scale·initial` updated by every pair."""
        forward = _times(self.inverse, _products(self.directions, v))
        inner = initial(v - _combination(self.changes, forward))
        residual = self.steps / scale * forward - _products(self.changes, inner)
        return inner + _combination(self.directions, _times(residual, self.inverse))


class Pairs(NamedTuple):
    """Limited-memory BFGS. The newest pair is stored too, so the direction is simply −Hg."""

    base: Any  # a diagonal, or the user's
    memory: Memory

    @classmethod
    def new(cls, base: Any, like: Vector, slots: int) -> "Pairs":
        return cls(base, Memory.empty(like, slots))

    def diagonal(self, solver: Solver, like: Vector) -> Vector:
        return self.base.diagonal(solver, like)

    def steepest(self, solver: Solver, g: Vector, face: Face) -> tuple["Pairs", Vector]:
        base, d = self.base.steepest(solver, g, face)
        return self._replace(base=base), d

    def observe(self, solver: Solver, observation: Observation) -> tuple["Pairs", View]:
        base, view = self.base.observe(solver, observation)
        return self._replace(base=base), view

    def turn(self, solver: Solver, pair: Pair, turn: Turn) -> tuple["Pairs", Vector]:
        learns = turn.is_made & turn.is_curved
        memory = self.memory.pushed(learns, pair.d, pair.y, turn.dy, turn.step)
        initial = functools.partial(self.base.apply, solver, face=pair.face)
        d = select(turn.restarts, initial(pair.g), memory.apply(pair.g, initial, turn.scale))
        memory = memory._replace(stale=jnp.where(turn.is_made, turn.restarts, memory.stale))
        return self._replace(memory=memory), -pair.face(d)


def _times(left: Array, right: Array) -> Array:
    return jnp.tensordot(left, right, 1, precision=lax.Precision.HIGHEST)


def _products(stack: Vector, v: Vector) -> Array:
    def of_block(rows: Array, block: Array) -> Array:
        if (
            not is_spread(block)
            and isinstance(block.size, int)
            and block.size <= _LONGEST_MATRIX_PRODUCT
        ):
            return _times(rows.reshape(len(rows), -1), block.ravel())
        return jnp.sum(rows * block[None], axis=tuple(range(1, rows.ndim)))

    return functools.reduce(operator.add, stack.map(of_block, v).blocks)


def _combination(stack: Vector, weights: Array) -> Vector:
    return stack.map(lambda rows: _times(weights, rows))
