"""The measurement for many unknowns, in a few vectors: units, and then linear conjugate gradients.

Random probes find the variables whose weights are far off. Conjugate gradients on H·p = −g then
bound the gain from below. They set out from a random p, so they also meet the negative curvature
of a saddle, of which g may show nothing.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.control import select, where
from ttcg_jax._core.curvature.interface import Curvature, Site
from ttcg_jax._core.vector import Vector, at_random, reduce_together

PROBES_A_PASS, _MOST_PASSES = 4, 8
# A weight is corrected if it is off by the first factor, and checked again if by the second.
_OFF, _FAR_OFF = 10.0, 100.0


class Tally(NamedTuple):
    probes: Array  # random ones
    steps: Array  # of conjugate gradients; −1 before they begin
    is_complete: Array
    model: Array  # gᵀp + pᵀHp/2
    residual: Array  # rᵀMr
    first_residual: Array
    length: Array  # dᵀM⁻¹d
    curvature: Array  # along d, over that


class Krylov(NamedTuple):
    """During a pass of probes v, p is the sum of the ratios (MHv)ᵢ/vᵢ, and r their largest size."""

    tally: Tally
    weights: Vector
    is_concave: Vector
    p: Vector
    r: Vector
    d: Vector

    @classmethod
    def new(cls, like: Vector) -> "Krylov":
        zeros, zero, count = like.zeros(), jnp.zeros((), like.dtype), jnp.int32(0)
        tally = Tally(count, count - 1, count > 0, zero, zero, zero, zero + 1, zero + 1)
        return cls(tally, zeros + 1, zeros.map(jnp.not_equal, 0), zeros, zeros, zeros)

    def cleared(self) -> "Krylov":
        return self._replace(tally=Krylov.new(self.p).tally)

    @property
    def is_sampling(self) -> Array:
        return self.tally.steps < 0

    def wanted(self) -> Array:
        return (~self.tally.is_complete).astype(jnp.int32)

    def probe(self, site: Site) -> Vector:
        return select(self.is_sampling, self._random(site), self.d)

    def taken(self, site: Site, product: Vector, count: Array) -> "Krylov":
        # A second derivative that is not finite tells nothing.
        product = product.only(product.map(jnp.isfinite)).only(site.free)
        return lax.cond(
            self.is_sampling,
            lambda: self.sampled(site, product),
            lambda: self._stepped(site, product),
        )

    def _weights(self, site: Site) -> Vector:
        first = select(site.has_weights, site.weights, site.x.zeros() + 1)
        return select(self.tally.probes == 0, first, self.weights)

    def _random(self, site: Site) -> Vector:
        units = self._weights(site).map(jnp.sqrt)
        return (at_random(site.x, self.tally.probes) * units).only(site.free)

    def sampled(self, site: Site, product: Vector) -> "Krylov":
        v, weights, probes = self._random(site), self._weights(site), self.tally.probes + 1
        place = lax.rem(probes, np.int32(PROBES_A_PASS))
        ratios = (weights * product / v).only(v.map(jnp.not_equal, 0))
        sums, sizes = select(
            place == 1,
            (ratios, abs(ratios)),
            (self.p + ratios, self.r.map(jnp.maximum, abs(ratios))),
        )
        # Only a variable that is coupled to no other gives the same ratio every time.
        is_concave = sums.map(lambda total, top: total < -0.97 * PROBES_A_PASS * top, sizes)

        is_seen = sizes.map(jnp.greater, float(np.finfo(sizes.dtype).tiny) / site.eps)
        logs = sizes.map(jnp.log).only(is_seen)
        found = reduce_together({"sum": logs, "count": (logs.zeros() + 1).only(is_seen)})
        typical = found["sum"] / jnp.maximum(found["count"], 1)
        off = (logs - typical).only(is_seen)
        is_off = abs(off).map(jnp.greater, math.log(_OFF))
        corrected = weights / (off.only(is_off) + typical).map(jnp.exp)
        weights = corrected.map(
            lambda new, old: jnp.where((place == 0) & (new < np.inf), new, old), weights
        )

        # The last probe serves as the random start, at a size that competes with g.
        springs, metric, g = _springs(site), _sprung(site, weights), site.free_g
        v = v * (metric / weights).map(jnp.sqrt)
        product += springs * v
        terms = {"gg": metric * g * g, "gh": metric * product * g, "hh": metric * product * product}
        found = reduce_together(terms | {"gv": g * v, "vh": v * product}, {"off": abs(off)})
        size = jnp.sqrt(where(found["gg"] > 0, found["gg"], 1) / found["hh"]) / 2
        size = where(size < np.inf, size, 0)
        residual = found["gg"] + size * (2 * found["gh"] + size * found["hh"])
        r = g + size * product
        is_last = (found["off"] < math.log(_FAR_OFF)) | (probes >= PROBES_A_PASS * _MOST_PASSES)
        begins = (place == 0) & is_last
        tally = self.tally._replace(
            probes=probes,
            steps=where(begins, 0, self.tally.steps),
            is_complete=begins & ~(residual > 0),
            model=where(found["gg"] > 0, size * (found["gv"] + size * found["vh"] / 2), np.inf),
            residual=residual,
            first_residual=residual,
            length=residual,
        )
        return Krylov(
            tally, weights, is_concave, *select(begins, (size * v, r), (sums, sizes)), -(metric * r)
        )

    def _stepped(self, site: Site, product: Vector) -> "Krylov":
        now, metric = self.tally, _sprung(site, self.weights)
        product += _springs(site) * self.d
        curvature = self.d.dot(product) / now.length
        is_negative = curvature < -site.least_bend
        step = where(is_negative, 0, now.residual / now.length / jnp.maximum(curvature, site.error))
        r = self.r + step * product
        residual, model = (metric * r).dot(r), now.model - step * now.residual / 2
        beta, steps = residual / now.residual, now.steps + 1
        is_solved = ~(residual > site.eps**0.6 * now.first_residual)
        is_decided = (curvature < site.error) | (-model > 10 * site.goal) | (steps >= site.patience)
        tally = now._replace(
            steps=steps,
            is_complete=is_solved | is_decided,
            model=model,
            residual=residual,
            length=where(is_negative, now.length, residual + beta * beta * now.length),
            curvature=curvature,
        )
        d = select(is_negative, self.d, beta * self.d - metric * r)
        return self._replace(tally=tally, p=self.p + step * self.d, r=r, d=d)

    def curvature(self, site: Site) -> Curvature:
        now, g, metric = self.tally, site.free_g, _sprung(site, self.weights)
        # Where the iteration was cut short, or a spring hides a variable, the diagonal is better.
        by_diagonal = (self.weights * g).dot(g) / 20
        has_step = (-now.model > by_diagonal) & (by_diagonal > 0)
        return Curvature(
            weights=metric,
            factor=None,
            newton=select(has_step, self.p, -(metric * g)),
            gain=where(has_step, -now.model, by_diagonal),
            inward=-(self.weights * g).only(self.is_concave),
            is_blank=None,
            weakest=self.d * lax.rsqrt(now.length),
            least=now.curvature,
        )


def _springs(site: Site) -> Vector:
    return site.reach.map(lambda reach: site.goal / reach / reach)


def _sprung(site: Site, weights: Vector) -> Vector:
    return weights.map(lambda weight, spring: weight / (1 + weight * spring), _springs(site))
