"""The measurement for many unknowns, in a few vectors: units, and then linear conjugate gradients.

Random probes find the variables whose weights are far off. Conjugate gradients on H·p = −g then
bound the gain from below. They set out from a random p, so they also meet the negative curvature
of a saddle, of which g may show nothing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.control import once_if, select, where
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
        now = self.surveyed(site, product)
        now = now._if(self.is_sampling & ~now.is_sampling, lambda now: now._begun(site, product))
        return now._if(~self.is_sampling, lambda now: now._stepped(site, product))

    def surveyed(self, site: Site, product: Vector) -> "Krylov":
        """After the product of a random probe, if one was due."""
        now = self._if(self.is_sampling, lambda now: now._sampled(site, product))
        ends_a_pass = lax.rem(now.tally.probes, np.int32(PROBES_A_PASS)) == 0
        return now._if(self.is_sampling & ends_a_pass, lambda now: now._corrected(site))

    def _if(self, is_due: Array, phase: Callable[["Krylov"], "Krylov"]) -> "Krylov":
        """Each phase works in place, so that they share their temporary vectors."""
        return once_if(is_due, lambda now: (phase(now),), self)[0]

    def _weights(self, site: Site) -> Vector:
        first = select(site.has_weights, site.weights, site.x.zeros() + 1)
        return select(self.tally.probes == 0, first, self.weights)

    def _random(self, site: Site) -> Vector:
        units = self._weights(site).map(jnp.sqrt)
        return (at_random(site.x, self.tally.probes) * units).only(site.free)

    def _sampled(self, site: Site, product: Vector) -> "Krylov":
        v, weights, probes = self._random(site), self._weights(site), self.tally.probes
        ratios = (weights * product / v).only(v.map(jnp.not_equal, 0))
        sums, sizes = select(
            lax.rem(probes, np.int32(PROBES_A_PASS)) == 0,
            (ratios, abs(ratios)),
            (self.p + ratios, self.r.map(jnp.maximum, abs(ratios))),
        )
        tally = self.tally._replace(probes=probes + 1)
        return self._replace(tally=tally, weights=weights, p=sums, r=sizes, d=v)

    def _corrected(self, site: Site) -> "Krylov":
        """After a pass: new weights, and whether they are good enough to begin with."""
        sums, sizes = self.p, self.r
        # Only a variable that is coupled to no other gives the same ratio every time.
        is_concave = sums.map(lambda total, top: total < -0.97 * PROBES_A_PASS * top, sizes)
        is_seen = sizes.map(jnp.greater, float(np.finfo(sizes.dtype).tiny) / site.eps)
        logs = sizes.map(jnp.log).only(is_seen)
        found = reduce_together({"sum": logs, "count": (logs.zeros() + 1).only(is_seen)})
        typical = found["sum"] / jnp.maximum(found["count"], 1)
        off = (logs - typical).only(is_seen)

        def corrected(weight: Array, off: Array, is_seen: Array, g: Array, reach: Array) -> Array:
            new = weight / jnp.exp(jnp.where(jnp.abs(off) > math.log(_OFF), off, 0) + typical)
            # Where f is linear in a variable, its slope holds over all its reach.
            new = jnp.where(is_seen | (g == 0), new, jnp.maximum(new, reach / jnp.abs(g)))
            return jnp.where(new < np.inf, new, weight)

        is_last = abs(off).max() < math.log(_FAR_OFF)
        is_last |= self.tally.probes >= PROBES_A_PASS * _MOST_PASSES
        return self._replace(
            tally=self.tally._replace(steps=where(is_last, 0, self.tally.steps)),
            weights=self.weights.map(corrected, off, is_seen, site.free_g, site.reach),
            is_concave=is_concave,
        )

    def _begun(self, site: Site, product: Vector) -> "Krylov":
        """The last probe serves as the random start, at a size that competes with g."""
        metric, g = _sprung(site, self.weights), site.free_g
        v = self.d * (metric / self.weights).map(jnp.sqrt)
        product += _springs(site) * v
        terms = {"gg": metric * g * g, "gh": metric * product * g, "hh": metric * product * product}
        found = reduce_together(terms | {"gv": g * v, "vh": v * product})
        size = jnp.sqrt(where(found["gg"] > 0, found["gg"], 1) / found["hh"]) / 2
        size = where(size < np.inf, size, 0)
        residual = found["gg"] + size * (2 * found["gh"] + size * found["hh"])
        tally = self.tally._replace(
            is_complete=~(residual > 0),
            model=where(found["gg"] > 0, size * (found["gv"] + size * found["vh"] / 2), np.inf),
            residual=residual,
            first_residual=residual,
            length=residual,
        )
        r = g + size * product
        return self._replace(tally=tally, p=size * v, r=r, d=-(metric * r))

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
            own=None,
            weakest=self.d * lax.rsqrt(now.length),
            least=now.curvature,
        )


def _springs(site: Site) -> Vector:
    return site.reach.map(lambda reach: site.goal / reach / reach)


def _sprung(site: Site, weights: Vector) -> Vector:
    return weights.map(lambda weight, spring: weight / (1 + weight * spring), _springs(site))
