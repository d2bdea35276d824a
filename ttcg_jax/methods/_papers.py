"""The methods of the five papers, each with its paper's line search and restart."""

import dataclasses

from jax.typing import ArrayLike

from ttcg_jax import line_searches, restarts
from ttcg_jax._core.method import Method
from ttcg_jax._core.method.rule import Rule
from ttcg_jax._names import look_up
from ttcg_jax.methods import _rules
from ttcg_jax.methods._build import from_rule


def jameel_abdullah(phi1: ArrayLike = 0.3, phi2: ArrayLike = 0.4, beta: str = "fr") -> Method:
    """The φ₁/φ₂ hybrid of Jameel and Abdullah (2019).

    `d₊ = −g + β·d − β·(gᵀd/gᵀz)·z`, with `z = φ₁·y + φ₂·g + (1 − φ₁ − φ₂)·d`, so that
    `gᵀd₊ = −‖g‖²` after any step. Strong Wolfe with Andrei's acceleration; Powell's restart.

    An exact search leaves gᵀd = 0 and no third term, so φ₁ and φ₂ matter only as far as the search
    is inexact: on a quadratic a sweep over them is flat. The paper asks for φ₂ < φ₁ but runs
    (0.3, 0.4); any pair is accepted here. It gives no Wolfe constants; ours are 1e-4 and 0.1.

    Args:
        phi1: The weight of y in z.
        phi2: The weight of g in z.
        beta: The name of any two-term method.
    """
    look_up("two-term beta", beta, _rules.TWO_TERM)
    search = line_searches.strong_wolfe(accelerate=True)
    method = from_rule(_rules.jameel_abdullah, line_search=search, phi1=phi1, phi2=phi2)
    return dataclasses.replace(method, _choices=(("beta", beta),))


def ki1() -> Method:
    """KI1 of Abbo and Albayaty (2017).

    `d₊ = −g + γ·s − (γ + β^PRP)·y`, with `γ = gᵀ(s − y)/yᵀ(s − y)`. Weak Wolfe.

    Our copy of the paper is garbled, and this formula is recovered from its descent proof. It is
    not always downhill, and leans on the descent safeguard. Powell's restart and the Wolfe
    constants (1e-4, 0.9) are our choices.
    """
    return from_rule(_rules.ki1, line_search="weak_wolfe")


def _al_naemi_saeed(rule: Rule) -> Method:
    return from_rule(
        rule,
        line_search=line_searches.strong_wolfe(0.01, 0.85),
        restart=restarts.any_of(restarts.periodic(), restarts.powell()),
    )


def kmar() -> Method:
    """KMAR of Al-Naemi and Saeed (2022): `β = gᵀy / g₋ᵀ(g + g₋)`, with `ttkmar`'s protocol."""
    return _al_naemi_saeed(_rules.kmar)


def ttkmar() -> Method:
    """TTKMAR of Al-Naemi and Saeed (2022).

    `d₊ = −g + (gᵀμ/D)·d − φ·y`, with `D = g₋ᵀ(g + g₋)`, `φ = gᵀd/D` and `μ = y + (φ/‖s‖²)·s`.
    Strong Wolfe (0.01, 0.85); a restart every n iterations, or by Powell's test.
    """
    return _al_naemi_saeed(_rules.ttkmar)


def _al_bayati(rule: Rule) -> Method:
    search = line_searches.strong_wolfe(1e-4, 0.1, max_step=1000.0)
    method = from_rule(rule, line_search=search, restart="luksan")
    return dataclasses.replace(method, _first_step="one")


def al_bayati_altae() -> Method:
    """Al-Bayati and Altae's three-term Dai-Liao method, as Al-Bayati and Sharif (2012) run it.

    `tt_dl` with `t = 2‖y‖²/sᵀy` and `β = max(gᵀy/dᵀy, 0) − t·gᵀs/dᵀy`. The terms in t cancel,
    which leaves `tt_hs` with β^HS cut off at 0. The protocol is `al_bayati_sharif`'s.
    """
    return _al_bayati(_rules.al_bayati_altae)


def al_bayati_sharif() -> Method:
    """The scaled three-term Dai-Liao method of Al-Bayati and Sharif (2012).

    `γ = clip(sᵀy/yᵀy, 0.005, 200)` times the direction of `al_bayati_altae`. γ only rescales the
    direction, so it acts through the first trial step alone. Strong Wolfe (1e-4, 0.1), with no step
    longer than 1000; Lukšan's restart. The first trial is 1: the paper shortens it where a lower
    bound on f is known, and we assume none.
    """
    return _al_bayati(_rules.al_bayati_sharif)


def ak3() -> Method:
    """AK3 of Abbo and Namik (2020).

    `d₊ = −g + [gᵀy/sᵀy − gᵀs/‖y‖²]·s − (gᵀs/sᵀy)·y`. Weak Wolfe (1e-4, 0.9). The paper's (14) and
    (15) print g₋ᵀy where sᵀy is meant. Powell's restart is our choice.
    """
    return from_rule(_rules.ak3, line_search="weak_wolfe")
