"""The formulas. Each maps the inner products to the terms of the next direction."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ttcg_jax._core.method.rule import KeptProducts, Products, Terms, with_secant_shift

# Where a denominator is zero, the terms are not finite and the descent safeguard takes −g.


def fr(p: Products) -> Terms:
    return Terms(d=p.gg / p.gg_prev)


def prp(p: Products) -> Terms:
    return Terms(d=p.gy / p.gg_prev)


def prp_plus(p: Products) -> Terms:
    return Terms(d=jnp.maximum(p.gy / p.gg_prev, 0))


def hs(p: Products) -> Terms:
    return Terms(d=p.gy / p.dy)


def dy(p: Products) -> Terms:
    return Terms(d=p.gg / p.dy)


def cd(p: Products) -> Terms:
    return Terms(d=-p.gg / p.gd_prev)


def ls(p: Products) -> Terms:
    return Terms(d=-p.gy / p.gd_prev)


def dai_liao(p: Products, t: ArrayLike = 0.1) -> Terms:
    return Terms(d=(p.gy - t * p.gs) / p.dy)


def perry(p: Products) -> Terms:
    return dai_liao(p, t=1.0)


def hager_zhang(p: Products) -> Terms:
    floor = -p.unit / (jnp.sqrt(p.dd) * jnp.minimum(0.01, jnp.sqrt(p.gg_prev) / p.unit))
    return Terms(d=jnp.maximum(dai_liao(p, t=2 * p.yy / p.sy).d, floor))


def dai_kou(p: Products) -> Terms:
    return Terms(d=jnp.maximum(dai_liao(p, t=p.yy / p.sy).d, 0.5 * p.gd_prev / p.dd))


def kmar(p: Products) -> Terms:
    return Terms(d=p.gy / (p.g_gprev + p.gg_prev))


TWO_TERM = {
    rule.__name__: rule
    for rule in (fr, prp, prp_plus, hs, dy, cd, ls, dai_liao, perry, hager_zhang, dai_kou, kmar)
}


def jameel_abdullah(p: Products, phi1: ArrayLike, phi2: ArrayLike, beta: str) -> Terms:
    b = TWO_TERM[beta](p).d  # type: ignore[operator]
    phi3 = 1 - phi1 - phi2
    along_z = b * (-p.gd / (phi1 * p.gy + phi2 * p.gg + phi3 * p.gd))
    return Terms(g=-1 + along_z * phi2, d=b + along_z * phi3, y=along_z * phi1)


def ki1(p: Products) -> Terms:
    gamma = (p.gs - p.gy) / (p.sy - p.yy)
    return Terms(s=gamma, y=-(gamma + prp(p).d))


def ttkmar(p: Products) -> Terms:
    denominator = p.g_gprev + p.gg_prev
    phi = p.gd / denominator
    g_mu = p.gy + phi * (p.gs / p.ss) * p.unit * p.unit
    return Terms(d=g_mu / denominator, y=-phi)


def tt_dl(p: Products, t: ArrayLike) -> Terms:
    xi = p.gd / p.dy
    return Terms(d=dai_liao(p, t).d, y=-xi, s=xi * t)


def al_bayati_altae(p: Products) -> Terms:
    # The paper's two terms in t cancel, and computing them would only add rounding error.
    return Terms(d=jnp.maximum(p.gy / p.dy, 0), y=-p.gd / p.dy)


def al_bayati_sharif(p: Products) -> Terms:
    gamma = jnp.clip(p.sy / p.yy, 0.005, 200)
    return Terms(*(gamma * term for term in al_bayati_altae(p)))


def ak3(p: Products) -> Terms:
    return Terms(s=p.gy / p.sy - p.gs / p.yy, y=-p.gs / p.sy)


def tt_prp(p: Products) -> Terms:
    return Terms(d=p.gy / p.gg_prev, y=-p.gd / p.gg_prev)


def tt_hs(p: Products) -> Terms:
    return Terms(d=p.gy / p.dy, y=-p.gd / p.dy)


def modified_tt_hs(p: Products, t: ArrayLike, r: ArrayLike) -> Terms:
    return with_secant_shift(tt_hs, p, t * (jnp.sqrt(p.gg_prev) / p.unit) ** r)


def liu_xu(p: Products, tau: ArrayLike) -> Terms:
    xi = p.gd / p.dy
    return Terms(d=(p.gy - p.yy * xi) / p.dy, s=-xi * tau, y=xi)


def scaled_shanno(p: Products) -> Terms:
    """Memoryless BFGS from (sᵀy/yᵀy)·I, divided by that factor, which the first trial restores."""
    xi = p.gd / p.dy
    return Terms(d=(p.gy - 2 * p.yy * xi) / p.dy, y=xi)


def beale(p: Products, kept: KeptProducts) -> tuple[Terms, Array]:
    return hs(p), kept.g_yk / kept.dk_yk


def nazareth(p: Products, kept: KeptProducts) -> tuple[Terms, Array]:
    return Terms(g=0.0, y=-1.0, d=p.yy / p.dy), kept.y_yk / kept.dk_yk
