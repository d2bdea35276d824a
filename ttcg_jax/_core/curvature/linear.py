"""Linear conjugate gradients on (H + shift)·p = b, a product at a time, and what they prove.

The residual is q(H + shift)·b, for a polynomial q with q(0) = 1. While every direction curves up,
its roots are positive. So q(λ) ≥ 1 − λ·s for every λ below them, where s is the sum of their
inverses. If b is random and the residual has become small, then no eigenvalue is negative, or even
below 1/(2s): b's part along it would still be there.

The same holds for any weighted mean of the residuals so far. They are orthogonal, so the best mean,
which is the minimal residual, has a squared norm that is `growth` times smaller than the last one.
That tightens both the proof and the bound on the gain, at no cost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import select, where
from ttcg_jax._core.reduction import largest, reduce_together
from ttcg_jax._core.vector import Vector

LinearMap = Callable[[Vector], Vector]

# The residual that completes a proof. A random b, whose entries have sizes near 1, has a smaller
# part than this along a given direction in under 0.3% of all draws, at any size.
MISSED_PART = 0.002


class System(NamedTuple):
    """Lengths and curvatures are measured in the scaled variables."""

    weights: Vector  # the squares of the variables' scales, about 1/|Hᵢᵢ|
    shift: Any
    precondition: LinearMap  # about H⁻¹


class Tally(NamedTuple):
    """The scalars of the iteration, for the right side b/size."""

    size: Array
    residual: Array  # rᵀMr
    norm: Array  # ‖r‖² in the scaled variables, whatever the preconditioner
    gain: Array  # bᵀp/2
    inverse_roots: Array  # s: what p would hold along an eigenvalue of zero
    growth: Array  # what d would hold along it
    curvature: Array  # of H, along the last direction
    length: Array  # of that direction, squared
    is_down: Array  # d does not curve up even with the shift, or M is not positive definite


class Conjugate(NamedTuple):
    tally: Tally
    p: Vector
    r: Vector
    d: Vector  # the vector to multiply next

    @classmethod
    def blank(cls, like: Vector) -> "Conjugate":
        zero, zeros = jnp.zeros((), like.dtype), like.zeros()
        tally = Tally(zero, zero, zero, zero, zero, zero + 1, zero, zero + 1, zero > 0)
        return cls(tally, zeros, zeros, zeros)

    @classmethod
    def begun(cls, system: System, b: Vector) -> "Conjugate":
        size = largest(abs(b) * system.weights.map(jnp.sqrt))
        blank, r = cls.blank(b), b / where(size > 0, size, 1)
        d, sums = _preconditioned(system, r, is_frequent=False)
        return cls(blank.tally._replace(size=size, **sums), blank.p, r, d)

    def stepped(self, system: System, product: Vector) -> "Conjugate":
        """Take one step, given H·d. A direction that does not curve up is kept."""
        now, d = self.tally, self.d
        terms = {"energy": d * product, "length": d * (d / system.weights)}
        found = reduce_together(terms, is_frequent=True)
        energy = found["energy"] + system.shift * found["length"]
        is_down = ~((energy > 0) & (now.residual > 0))
        step = where(is_down, 0, now.residual / energy)
        r = self.r - step * (product + system.shift * (d / system.weights))
        z, sums = _preconditioned(system, r, is_frequent=True)
        beta = sums["residual"] / now.residual
        tally = now._replace(
            gain=now.gain + step * now.residual / 2,
            inverse_roots=now.inverse_roots + step * now.growth,
            growth=1 + beta * now.growth,
            curvature=found["energy"] / found["length"],
            length=found["length"],
            is_down=is_down,
            **sums,
        )
        return Conjugate(tally, self.p + step * d, r, select(is_down, d, z + beta * d))

    @property
    def solution(self) -> Vector:
        return self.tally.size * self.p

    @property
    def gain(self) -> Array:
        """bᵀp/2, which rises towards bᵀH⁻¹b/2."""
        return self.tally.gain * self.tally.size * self.tally.size

    def gain_left(self, least: Array) -> Array:
        """The most by which it can still rise, if no eigenvalue of MH is below `least`."""
        now = self.tally
        return now.residual / now.growth / (2 * least) * now.size * now.size

    def has_proved(self, *, is_diagonal: Any) -> Array:
        """For a random b, whether `least` holds. `is_diagonal` says that M is the weights.

        Under any other M the residuals are not orthogonal in the norm that the proof needs.
        """
        now = self.tally
        return now.norm * now.size**2 <= MISSED_PART**2 * where(is_diagonal, now.growth, 1)

    @property
    def least(self) -> Array:
        """A lower bound on the eigenvalues of M(H + shift)."""
        return where(self.tally.inverse_roots > 0, 0.5 / self.tally.inverse_roots, np.inf)


def _preconditioned(
    system: System, r: Vector, *, is_frequent: bool
) -> tuple[Vector, dict[str, Any]]:
    z = system.precondition(r)
    terms = {"residual": r * z, "norm": r * (r * system.weights)}
    return z, reduce_together(terms, is_frequent=is_frequent)
