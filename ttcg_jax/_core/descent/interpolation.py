"""The interpolating step: Andrei's acceleration without its second evaluation.

Where the line is nearly quadratic, one probe gives the minimiser along it, and the value and
gradient there. On a quadratic that makes the method linear CG at one gradient an iteration.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ttcg_jax._core.floats import FEW_ROUNDINGS
from ttcg_jax._core.method.rule import KeptProducts, Products
from ttcg_jax._core.method.search import Point

# The secant step is at least this share of the probe's. A shorter one's own error outweighs the
# evaluation that it saves.
_LEAST_FRACTION = 0.02
# It is at most this many times the probe's, for the same reason.
_MOST_FRACTION = 200.0
# The line may differ from a quadratic by this share and still give a good step.
_MOST_MISFIT = 0.1
# The estimated gradient may have this relative error and still give a good direction.
_MOST_GRADIENT_ERROR = 0.1
# A line that fits a quadratic to this share is taken for one, on which exact steps pay.
_QUADRATIC_MISFIT = 1e-3
# An estimate of gᵀg below this many roundings of the probe's is only the error of its own formula.
_ROUNDINGS = 256
# A power law is fitted only once the slope has fallen to this share, so that it shows a shape.
_MOST_SLOPE = 0.9
# Its exponent must be above about 1.5, which this blend stands for, or a secant step does as well.
_LEAST_BLEND = 0.3
# Its exponent must be below about 5, since the line is otherwise too like an exponential.
_MOST_BLEND = 0.8
# Its minimiser must be this many probes away, so that secant steps would be slow.
_LEAST_LEAP = 3
# After this many trials with no decrease, a search blames the error of its interpolated origin.
MOST_TRIALS = 4


class Estimate(NamedTuple):
    """The secant minimiser, at `fraction` times the probe's step."""

    fraction: Array
    value: Array
    value_error: Array
    gradient_error: Array
    gradient_ratio: Array  # its gradient's norm over the probe's
    cubic_part: Array  # of the probe's value
    misfit: Array
    trusted: Array
    quadratic: Array  # so nearly that an inexact step would be a loss


def estimate(
    probe: Point, origin_slope: Array, p: Products, inherited_error: Array, eps: float
) -> Estimate:
    """Judge the secant minimiser from a probe, its products, and the origin's gradient error."""
    rise = probe.slope - origin_slope
    t = -origin_slope / rise
    cubic_part = probe.value - probe.step * (origin_slope + probe.slope) / 2
    misfit = jnp.abs(cubic_part) / (probe.step * rise / 2)
    gg = p.gg + (t - 1) * (2 * p.gy + (t - 1) * p.yy)
    error = jnp.abs(1 - t) * (inherited_error + (misfit + FEW_ROUNDINGS * eps) * t * jnp.sqrt(p.yy))
    trusted = (
        (t > _LEAST_FRACTION)
        & (t < _MOST_FRACTION)
        & (misfit < _MOST_MISFIT)
        & (error * error < _MOST_GRADIENT_ERROR**2 * gg)
        & (gg > _ROUNDINGS * eps * p.gg)
    )
    # Beyond the probe the cubic's share is held, or errors in the value would feed on themselves.
    cubic_share = jnp.where(t < 1, t * t * (3 - 2 * t), 1)
    return Estimate(
        fraction=t,
        value=t * probe.step * origin_slope / 2 + cubic_share * cubic_part,
        value_error=jnp.abs(cubic_part * t * (1 - t)),
        gradient_error=error,
        gradient_ratio=jnp.sqrt(jnp.abs(gg) / p.gg),
        cubic_part=cubic_part,
        misfit=misfit,
        trusted=trusted,
        quadratic=(rise > 0) & (misfit < _QUADRATIC_MISFIT),
    )


def power_law_fraction(probe: Point, origin_slope: Array) -> Array:
    """The minimiser of a line that flattens like a higher power, over the probe's step; or 0.

    Secant steps close only a fixed share of the distance to such a minimiser. With the slope
    modelled as (1 − α/α*)ᵏ, the probe's value lies about 1 − 1/k of the way from that of a
    quadratic to that of an exponential.
    """
    ratio, mean = probe.slope / origin_slope, probe.value / (probe.step * origin_slope)
    # The exponential's is a logarithmic mean, here by Simpson's rule: a logarithm is slow.
    quadratic = (1 + ratio) / 2
    blend = 1.5 * (quadratic - mean) / (quadratic - jnp.sqrt(ratio))
    fraction = (mean * (2 - blend) - ratio * (1 - blend)) / ((1 - ratio) * (1 - blend))
    fits = (ratio < _MOST_SLOPE) & (blend > _LEAST_BLEND) & (blend < _MOST_BLEND)
    return jnp.where(fits & (fraction > _LEAST_LEAP), fraction, 0)


def products_at(t: Array, p: Products) -> Products:
    """The products at `t` times the probe's step, with no further pass over the vectors."""
    gy = p.gy + (t - 1) * p.yy
    gg = p.gg + (t - 1) * (p.gy + gy)
    return dataclasses.replace(
        p,
        gg=gg,
        gd=p.gd + (t - 1) * p.dy,
        gy=t * gy,
        dy=t * p.dy,
        yy=t * t * p.yy,
        g_gprev=gg - t * gy,
    )


def kept_products_at(t: Array, kept: KeptProducts) -> KeptProducts:
    g_yk, g_dk = kept.g_yk + (t - 1) * kept.y_yk, kept.g_dk + (t - 1) * kept.y_dk
    return kept._replace(g_yk=g_yk, y_yk=t * kept.y_yk, g_dk=g_dk, y_dk=t * kept.y_dk)
