"""A scale for each variable, from a few random products, in which H's rows have one size."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.control import select, where
from ttcg_jax._core.curvature.interface import BasePoint
from ttcg_jax._core.reduction import largest, reduce_together
from ttcg_jax._core.vector import Vector, at_random

# A pass takes this many products, which gives each row's size to within a small factor.
PROBES_A_PASS = 5
# There are at most this many passes. Each corrects the scales by many orders of magnitude.
_MOST_PASSES = 8
# A weight is corrected only if it is off by this factor, since the estimates are noisy, and noise
# in a diagonal slows conjugate gradients.
_OFF = 10.0
# If a weight was off by this factor, it has distorted its neighbours' too, so another pass follows.
_FAR_OFF = 100.0
# A variable whose ratios agree to this share is coupled to no other.
_AGREEMENT = 0.97
# Once scaled, a row that is all rounding would look like any other. So the second probe of a pass
# is the first times this factor, which is no power of two and so changes the rounding.
_REPEAT = 0.7137
# A row that does not follow that factor to within this share of its size is rounding.
_MOST_ERROR = 0.02


class Survey(NamedTuple):
    """The ratios (WHv)ᵢ/vᵢ of a pass, for random v and the weights W."""

    weights: Vector
    sums: Vector
    sizes: Vector  # the largest of each
    errors: Vector

    def probe(self, base: BasePoint, probes: Array) -> Vector:
        return base.face(self._draw(base, probes))

    def _draw(self, base: BasePoint, probes: Array) -> Vector:
        repeats = _place(probes) == 1
        v = at_random(base.x, probes - repeats.astype(jnp.int32)) * self.weights.map(jnp.sqrt)
        return v * where(repeats, np.asarray(_REPEAT, v.dtype), 1)

    def taken(self, base: BasePoint, probes: Array, product: Vector) -> "Survey":
        ratios = self.weights * product / self._draw(base, probes)
        sums, sizes = select(
            _place(probes) == 0,
            (ratios, abs(ratios)),
            (self.sums + ratios, self.sizes.map(jnp.maximum, abs(ratios))),
        )
        errors = select(_place(probes) == 1, abs(ratios - self.sums), self.errors)
        return Survey(self.weights, sums, sizes, errors)

    def shared(self, base: BasePoint) -> "Survey":
        """With one size for all the variables of a curved part."""
        shared = base.geometry.shared
        return self._replace(sizes=shared(self.sizes), errors=shared(self.errors))

    def is_concave(self, base: BasePoint) -> Vector:
        """The variables that curve down, and are coupled to no other."""
        return base.geometry.shared(self.sums).map(
            jnp.less, self.sizes * (-_AGREEMENT * PROBES_A_PASS)
        )

    def is_seen(self, base: BasePoint) -> Vector:
        """The variables that show any curvature."""
        faintest = float(np.finfo(base.x.dtype).tiny) / base.eps
        return self.sizes.map(jnp.greater, (self.errors / _MOST_ERROR).map(jnp.maximum, faintest))

    def corrected(self, base: BasePoint, probes: Array) -> tuple[Vector, Array]:
        """After a pass: new weights, and whether they are the last."""
        is_seen = self.is_seen(base)
        logs = self.sizes.map(jnp.log).only(is_seen)
        found = reduce_together({"sum": logs, "count": (logs.zeros() + 1).only(is_seen)})
        typical = found["sum"] / jnp.maximum(found["count"], 1)
        off = (logs - typical).only(is_seen)

        def corrected(weight: Array, off: Array, size: Array, g: Array, reach: Array) -> Array:
            new = weight / jnp.exp(jnp.where(jnp.abs(off) > math.log(_OFF), off, 0) + typical)
            # Where f is linear in a variable, its slope holds over all its reach.
            new = jnp.where((size > 0) | (g == 0), new, jnp.maximum(new, reach / jnp.abs(g)))
            return jnp.where((new > 0) & (new < np.inf), new, weight)

        is_last = (largest(abs(off)) < math.log(_FAR_OFF)) | (
            probes >= PROBES_A_PASS * _MOST_PASSES
        )
        return self.weights.map(corrected, off, self.sizes, base.free_g, base.reach), is_last


def ends_a_pass(probes: Array) -> Array:
    return _place(probes) == 0


def _place(probes: Array) -> Array:
    return lax.rem(probes, np.int32(PROBES_A_PASS))
