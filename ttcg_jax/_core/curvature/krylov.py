"""The measurement for many unknowns, in a few vectors. It has three phases.

1. Random products find the variables' units.
2. Conjugate gradients on a random right side either meet a way down, or prove that there is none
   and bound the eigenvalues from below.
3. Conjugate gradients on −g find Newton's step, until that bound shows what they still lack.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.control import first_of, once_if, select, where
from ttcg_jax._core.curvature.interface import BasePoint, Curvature
from ttcg_jax._core.curvature.linear import Conjugate, System
from ttcg_jax._core.curvature.units import PROBES_A_PASS, Survey, ends_a_pass
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.vector import Vector, at_random

_UNITS, _CONVEXITY, _NEWTON, _COMPLETE = range(4)
# Newton's step may lack this share of the allowed gain, or this of its own.
_SHARE_OF_ALLOWED, _SHARE_OF_GAIN = 0.25, 1e-4
# Of the rows' sizes: the least that the diagonal is taken to be, whatever its noisy estimate.
_LEAST_DIAGONAL = 0.05


class Krylov(NamedTuple):
    """A variable that is `apart` takes no part in the iteration. Its weight stands for it."""

    phase: Array
    probes: Array
    rounding: Array
    least: Array  # of M(H + shift), once it is proved
    weights: Vector
    is_apart: Vector  # f does not feel it, or it is on a concave tail
    is_on_a_tail: Vector
    iteration: Conjugate  # the survey borrows its vectors

    @classmethod
    def new(cls, like: Vector) -> "Krylov":
        zero, none = jnp.zeros((), like.dtype), like.zeros().map(jnp.not_equal, 0)
        phase, probes, ones = jnp.int32(_UNITS), jnp.int32(0), like.zeros() + 1
        return cls(phase, probes, zero, zero, ones, none, none, Conjugate.blank(like))

    def cleared(self) -> "Krylov":
        none, zero = jnp.zeros_like(self.probes), jnp.zeros_like(self.least)
        return self._replace(phase=none + _UNITS, probes=none, rounding=zero, least=zero)

    @property
    def has_units(self) -> Array:
        return self.phase != _UNITS

    @property
    def has_bound(self) -> Array:
        """Whether the search for a way down is over."""
        return self.phase >= _NEWTON

    def wanted(self) -> Array:
        return (self.phase != _COMPLETE).astype(jnp.int32)

    def probe(self, base: BasePoint) -> Vector:
        random = self._survey(base).probe(base, self.probes)
        return select(self.has_units, self.iteration.d, random)

    def taken(self, base: BasePoint, product: Vector, count: Array) -> "Krylov":
        # A second derivative that is not finite tells nothing.
        product = base.face(product.only(product.map(jnp.isfinite)))
        now = self._if(self.has_units, lambda now: now._stepped(base, product))
        now = now.surveyed(base, product)
        is_new = now.phase != self.phase
        return now._if(is_new & (now.wanted() > 0), lambda now: now._begun(base))

    def surveyed(self, base: BasePoint, product: Vector) -> "Krylov":
        """After the product of a random probe, if one was due."""
        now = self._if(~self.has_units, lambda now: now._sampled(base, product))
        is_due = ~self.has_units & ends_a_pass(now.probes)
        return now._if(is_due, lambda now: now._corrected(base))

    def _if(self, is_due: Array, work: Callable[["Krylov"], "Krylov"]) -> "Krylov":
        """Each piece of work is done in place, so that they share their temporary vectors."""
        return once_if(is_due, lambda now: (work(now),), self)[0]

    def _survey(self, base: BasePoint) -> Survey:
        first = select(base.has_weights, base.geometry.shared(base.weights), base.x.zeros() + 1)
        weights = select(self.probes == 0, first, self.weights)
        return Survey(weights, *self.iteration[1:])

    def _sampled(self, base: BasePoint, product: Vector) -> "Krylov":
        weights, *ratios = self._survey(base).taken(base, self.probes, product)
        iteration = Conjugate(self.iteration.tally, *ratios)
        return self._replace(probes=self.probes + 1, weights=weights, iteration=iteration)

    def _corrected(self, base: BasePoint) -> "Krylov":
        survey, base = Survey(self.weights, *self.iteration[1:]), base.anew(self.probes)
        survey = survey.shared(base)
        weights, is_last = survey.corrected(base, self.probes)
        is_on_a_tail = survey.is_concave(base).map(lambda down, g: down & (g != 0), base.free_g)
        costs = base.rounding(survey.weights)
        found = reduce_together({"diagonal": costs * survey.sums, "rows": costs * survey.sizes})
        is_unfelt = (base.reach / weights * base.reach).map(jnp.less, base.futile_gain)
        is_apart = is_on_a_tail.map(lambda a, b, c: a | b | ~c, is_unfelt, survey.is_seen(base))
        return self._replace(
            phase=first_of((is_last, _CONVEXITY), otherwise=_UNITS),
            rounding=jnp.fmax(found["diagonal"] / PROBES_A_PASS, _LEAST_DIAGONAL * found["rows"]),
            weights=weights,
            is_apart=is_apart,
            is_on_a_tail=is_on_a_tail,
        )

    def coupled(self, base: BasePoint, v: Vector) -> Vector:
        """v, on the variables that take part in the iteration."""
        return base.face(v.only(self.is_apart.map(jnp.logical_not)))

    def system(self, base: BasePoint) -> System:
        def precondition(r: Vector) -> Vector:
            z = self.weights * r if base.precondition is None else base.precondition(r)
            return self.coupled(base, z)

        return System(self.weights, base.shift, precondition)

    def _begun(self, base: BasePoint) -> "Krylov":
        random = at_random(base.x, self.probes) / self.weights.map(jnp.sqrt)
        b = self.coupled(base, select(self.has_bound, -base.anew(self.probes).g, random))
        now = self._replace(iteration=Conjugate.begun(self.system(base), b))
        # With nothing to iterate on, there is nothing to prove.
        is_done = where(self.has_bound, now._is_bounded(base), now.iteration.has_proved)
        return now._moved_on(is_done, _COMPLETE)

    def _stepped(self, base: BasePoint, product: Vector) -> "Krylov":
        iteration = self.iteration.stepped(self.system(base), self.coupled(base, product))
        now = self._replace(iteration=iteration)
        is_done = where(self.has_bound, now._is_bounded(base), iteration.has_proved)
        is_down = iteration.tally.is_down
        following = where(is_down, np.int32(_COMPLETE), self.phase + 1)
        return now._moved_on(is_done | is_down, following)

    def _moved_on(self, is_done: Array, following: Array | int) -> "Krylov":
        return self._replace(
            phase=first_of((is_done, following), otherwise=self.phase),
            least=where(self.has_bound, self.least, self.iteration.least),
        )

    def _is_bounded(self, base: BasePoint) -> Array:
        """Whether it is known that Newton's step gains little, or else how much."""
        gain, left = self.iteration.gain, self.iteration.gain_left(self.least)
        allowed = base.goal + self.rounding
        is_known = left <= jnp.maximum(_SHARE_OF_ALLOWED * allowed, _SHARE_OF_GAIN * gain)
        return is_known | ~(gain + left > allowed)

    def curvature(self, base: BasePoint) -> Curvature:
        iteration, now, g = self.iteration, self.iteration.tally, base.free_g
        # In the next descent, a little damping holds each variable that has nothing left to gain.
        metric = self.weights / (self.weights / base.reach * base.goal / base.reach + 1)
        is_alone = self.is_apart.map(jnp.logical_or, ~(now.gain > 0) | now.is_down)
        of_those_apart = (self.weights * g).only(self.is_apart).dot(g) / 2
        gain = iteration.gain + iteration.gain_left(self.least) + of_those_apart
        return Curvature(
            weights=metric,
            factor=None,
            newton=is_alone.map(jnp.where, -(metric * g), iteration.solution),
            gain=where(now.is_down, 0, gain),
            is_bounded=~now.is_down,
            rounding=self.rounding,
            inward=-(self.weights * g).only(self.is_on_a_tail),
            own=None,
            weakest=iteration.d * lax.rsqrt(now.length),
            least=where(now.is_down, now.curvature, jnp.maximum(self.least - base.shift, 0)),
        )
