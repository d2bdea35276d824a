"""The measurement for many unknowns, which needs only a few vectors. It has three phases.

1. Products with random vectors find the scale of each variable.
2. Conjugate gradients on a random right side either meet negative curvature, or prove that there is
   none and bound the eigenvalues from below.
3. Conjugate gradients on −g find Newton's step, until that bound shows how little they still lack.

A matrix that the descent has learned preconditions the last two, for as long as it serves well.

If bounds may block the negative curvature, the searches of `cone.py` look for a feasible direction.
If they find none, the variables on those bounds are held, and the second phase begins again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ttcg_jax._core.control import first_of, once_if, select, where
from ttcg_jax._core.curvature import cone
from ttcg_jax._core.curvature.interface import BasePoint, Curvature
from ttcg_jax._core.curvature.linear import Conjugate, System
from ttcg_jax._core.curvature.units import PROBES_A_PASS, Survey, ends_a_pass
from ttcg_jax._core.reduction import total
from ttcg_jax._core.vector import Vector, at_random

_UNITS, _CONVEXITY, _NEWTON, _COMPLETE, _FIRST_CONE = range(5)
# There are so many searches within the cone, each a phase: one from the direction that was met, and
# the others from random ones, since a search is only local.
_CONE_SEARCHES = 4
# Newton's step may lack this share of the allowed gain, which cannot change a verdict by much.
_SHARE_OF_ALLOWED = 0.25
# A step that gains more may lack this share of its own gain, since a descent follows it anyway.
_SHARE_OF_GAIN = 1e-4
# A learned metric knows nothing of where the descent has not been, so it gets this share of the
# weights added. Then no eigenvalue falls below that share of what the weights alone would give.
_SHARE_OF_WEIGHTS = 0.1
# The proof begins again with the weights alone after this many steps for each unknown, which is
# twice what exact arithmetic needs.
_MOST_STEPS_AN_UNKNOWN = 2
# Flat directions share one eigenvalue under the weights, but a learned metric gives each its own.
# So the proof gives up on that sooner once it has met an eigenvalue below this.
_NEARLY_FLAT = 1e-5
# It then has this many times the steps so far, which is enough for a few such eigenvalues.
_PATIENCE = 3


class Krylov(NamedTuple):
    phase: Array
    probes: Array  # the random products so far
    rounding: Array  # as in `Curvature`
    least: Array  # a lower bound on the eigenvalues of M(H + shift), once it is proved
    weights: Vector
    is_apart: Vector  # these variables take no part in the iteration; their weights stand for them
    is_concave: Vector  # those of them that have a slope, and along which f curves down
    iteration: Conjugate  # the first phase borrows its vectors
    credit: Any = None  # the further steps of the proof that a learned metric may take, if any

    @classmethod
    def new(cls, like: Vector, *, has_learned: bool = False) -> "Krylov":
        zero, none = jnp.zeros((), like.dtype), like.zeros().map(jnp.not_equal, 0)
        phase, probes, ones = jnp.int32(_UNITS), jnp.int32(0), like.zeros() + 1
        credit = probes if has_learned else None
        return cls(phase, probes, zero, zero, ones, none, none, Conjugate.blank(like), credit)

    def cleared(self) -> "Krylov":
        none, zero = jnp.zeros_like(self.probes), jnp.zeros_like(self.least)
        return self._replace(phase=none + _UNITS, probes=none, rounding=zero, least=zero)

    @property
    def has_units(self) -> Array:
        return self.phase != _UNITS

    @property
    def has_bound(self) -> Array:
        """Whether the search for negative curvature is over."""
        return self.phase >= _NEWTON

    def wanted(self) -> Array:
        return (self.phase != _COMPLETE).astype(jnp.int32)

    def probe(self, base: BasePoint) -> Vector:
        random = self._survey(base).probe(base, self.probes)
        return select(self.has_units, self.iteration.d, random)

    def taken(self, base: BasePoint, product: Vector, count: Array) -> "Krylov":
        # A second derivative that is not finite tells nothing.
        product = base.face(product.only(product.map(jnp.isfinite)))
        is_in_the_cone: Any = base.geometry.box is not None and self.phase >= _FIRST_CONE
        is_due = self.has_units & jnp.logical_not(is_in_the_cone)
        now = self._if(is_due, lambda now: now._stepped(base, product))
        if base.geometry.box is not None:
            now = now._if(is_in_the_cone, lambda now: now._searched(base, product))
        now = now.surveyed(base, product)
        is_new = now.phase != self.phase
        if base.learned is not None:
            is_new |= self.has_units & (self.credit > 0) & (now.credit == 0)
        return now._if(is_new & (now.wanted() > 0), lambda now: now._begun(base))

    def surveyed(self, base: BasePoint, product: Vector) -> "Krylov":
        """After the product of a random probe, if one was due."""
        now = self._if(~self.has_units, lambda now: now._sampled(base, product))
        is_due = ~self.has_units & ends_a_pass(now.probes)
        return now._if(is_due, lambda now: now._corrected(base))

    def _if(self, is_due: Array, work: Callable[["Krylov"], "Krylov"]) -> "Krylov":
        """Each piece of work is done in place, so that they share their temporary vectors."""

        # The tally is stacked apart, since most pieces change only one of the two sets of scalars.
        def parts(now: Krylov) -> tuple[Any, Conjugate]:
            return now._replace(iteration=None), now.iteration  # type: ignore[arg-type]

        rest, iteration = once_if(
            is_due, lambda a, b: parts(work(a._replace(iteration=b))), *parts(self)
        )
        return rest._replace(iteration=iteration)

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
        is_concave = survey.is_concave(base).map(lambda down, g: down & (g != 0), base.free_g)
        rounding = total(base.rounding(survey.weights) * survey.sums) / PROBES_A_PASS
        is_unfelt = (base.reach / weights * base.reach).map(jnp.less, base.futile_gain)
        is_apart = is_concave.map(lambda a, b, c: a | b | ~c, is_unfelt, survey.is_seen(base))
        rounding, credit = jnp.fmax(rounding, 0), self.credit
        if base.learned is not None:
            credit = first_of((base.learned.may_serve(rounding), _full_credit(base)), otherwise=0)
        return self._replace(
            phase=first_of((is_last, _CONVEXITY), otherwise=_UNITS),
            rounding=rounding,
            credit=credit,
            weights=weights,
            is_apart=is_apart,
            is_concave=is_concave,
        )

    def coupled(self, base: BasePoint, v: Vector) -> Vector:
        """v, on the variables that take part in the iteration."""
        return base.face(v.only(self.is_apart.map(jnp.logical_not)))

    def system(self, base: BasePoint) -> System:
        def precondition(r: Vector) -> Vector:
            z = self.weights * r if base.precondition is None else base.precondition(r)
            if base.learned is not None:
                mixed = base.learned.apply(r) + _SHARE_OF_WEIGHTS * z
                z = select(self.credit > 0, mixed, z)
            return self.coupled(base, z)

        return System(self.weights, base.shift, precondition)

    def _begun(self, base: BasePoint) -> "Krylov":
        seed = self.probes + jnp.maximum(self.phase - _FIRST_CONE, 0)
        random, roots = at_random(base.x, seed), self.weights.map(jnp.sqrt)
        b = self.coupled(base, select(self.has_bound, -base.anew(self.probes).g, random / roots))
        now = self._replace(iteration=Conjugate.begun(self.system(base), b))
        # With nothing to iterate on, there is nothing to prove.
        now = now._moved_on(now._is_done(base), _COMPLETE)
        if base.geometry.box is None:
            return now
        met = self.iteration.d * lax.rsqrt(self.iteration.tally.length)
        met = select(cone.room(base, self.weights, met).sum() < 0, -met, met)
        random = self.coupled(base, base.geometry.mirrored(base.x, random * roots))
        search = cone.begun(base, select(self.phase == _FIRST_CONE, met, random))
        return select(self.phase >= _FIRST_CONE, self._replace(iteration=search), now)

    def _stepped(self, base: BasePoint, product: Vector) -> "Krylov":
        iteration = self.iteration.stepped(self.system(base), self.coupled(base, product))
        now, is_down = self._replace(iteration=iteration), iteration.tally.is_down
        may_be_blocked: Any = False
        if base.geometry.box is not None:
            on_a_bound = self.coupled(base, iteration.d).only(cone.is_on_a_bound(base))
            may_be_blocked = is_down & (iteration.tally.curvature < 0) & (abs(on_a_bound).max() > 0)
        cases = (may_be_blocked, _FIRST_CONE), (is_down, _COMPLETE)
        is_over = now._is_done(base) | is_down
        now = now._moved_on(is_over, first_of(*cases, otherwise=self.phase + 1))
        if base.learned is None:
            return now
        left = jnp.maximum(self.credit - 1, 0)
        if_flat = jnp.minimum(left, _PATIENCE * (_full_credit(base) - left))
        left = where(iteration.least > _NEARLY_FLAT, left, if_flat)
        return now._replace(credit=where(is_over | self.has_bound, self.credit, left))

    def _searched(self, base: BasePoint, product: Vector) -> "Krylov":
        search = cone.stepped(base, self.weights, self.iteration, self.coupled(base, product))
        has_given_up = cone.has_given_up(search)
        holds = has_given_up & (self.phase == _FIRST_CONE + _CONE_SEARCHES - 1)
        cases = (
            (search.tally.is_down, _COMPLETE),
            (holds, _CONVEXITY),
            (has_given_up, self.phase + 1),
        )
        return self._replace(
            phase=first_of(*cases, otherwise=self.phase),
            is_apart=self.is_apart.map(
                lambda was, on: was | (on & holds), cone.is_on_a_bound(base)
            ),
            iteration=search,
        )

    def _is_done(self, base: BasePoint) -> Array:
        is_diagonal = base.precondition is None and (base.learned is None or self.credit == 0)
        has_proved = self.iteration.has_proved(is_diagonal=is_diagonal)
        return where(self.has_bound, self._is_bounded(base), has_proved)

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
        of_those_apart = total((self.weights * g).only(self.is_apart) * g) / 2
        gain = iteration.gain + iteration.gain_left(self.least) + of_those_apart
        gain = where(now.is_down, 0, gain)
        return Curvature(
            weights=metric,
            factor=None,
            newton=is_alone.map(jnp.where, -(metric * g), iteration.solution),
            gain=gain,
            sure_gain=gain,
            is_bounded=~now.is_down,
            rounding=self.rounding,
            inward=-(self.weights * g).only(self.is_concave),
            own=None,
            weakest=iteration.d * lax.rsqrt(now.length),
            least=where(now.is_down, now.curvature, jnp.maximum(self.least - base.shift, 0)),
            resolution=base.eps,
        )


def _full_credit(base: BasePoint) -> int:
    return _MOST_STEPS_AN_UNKNOWN * sum(block.size for block in base.x.blocks)
