"""The three-term methods that the five papers build on or compare with.

None has a protocol of its own, so each runs with strong Wolfe (c₂ = 0.1) and Powell's restart.
"""

import dataclasses
from typing import cast

from jax.typing import ArrayLike

from ttcg_jax._core.method import Method
from ttcg_jax._core.method.rule import Rule
from ttcg_jax._names import look_up
from ttcg_jax.methods import _rules
from ttcg_jax.methods._build import from_rule


def tt_prp() -> Method:
    """Zhang, Zhou and Li (2006): `d₊ = −g + β^PRP·d − (gᵀd/‖g₋‖²)·y`."""
    return from_rule(_rules.tt_prp)


def tt_hs() -> Method:
    """Zhang, Zhou and Li (2007): `d₊ = −g + β^HS·d − (gᵀd/dᵀy)·y`."""
    return from_rule(_rules.tt_hs)


def modified_tt_hs(t: ArrayLike = 1e-6, r: ArrayLike = 1.0) -> Method:
    """Zhang, Zhou and Li (2007): `tt_hs` with `y + t·‖g₋‖^r·s` for y."""
    return from_rule(_rules.modified_tt_hs, t=t, r=r)


def tt_dl(t: ArrayLike = 0.1) -> Method:
    """Zhang, Xiao and Wei (2009): `d₊ = −g + β^DL·d − (gᵀd/dᵀy)·(y − t·s)`.

    The terms in t cancel, so this is `tt_hs` for every t.
    """
    return from_rule(_rules.tt_dl, t=t)


def liu_xu(tau: ArrayLike = 1.0) -> Method:
    """Liu and Xu: `d₊ = −g + [gᵀy/sᵀy − (τ + ‖y‖²/sᵀy)·gᵀs/sᵀy]·s + (gᵀs/sᵀy)·y`."""
    return from_rule(_rules.liu_xu, tau=tau)


def shanno() -> Method:
    """Shanno's (1978) memoryless BFGS direction, which is `liu_xu` at τ = 1."""
    return dataclasses.replace(from_rule(_rules.liu_xu, name="shanno"), _choices=(("tau", 1.0),))


def _hybrid_corner(name: str, p: str, beta: str) -> Method:
    phi1, phi2 = look_up("vector p", p, {"y": (1.0, 0.0), "g": (0.0, 1.0), "d": (0.0, 0.0)})
    look_up("two-term beta", beta, _rules.TWO_TERM)
    choices = (("phi1", phi1), ("phi2", phi2), ("beta", beta))
    return dataclasses.replace(from_rule(_rules.jameel_abdullah, name=name), _choices=choices)


def narushima_yabe_ford(p: str = "y", beta: str = "fr") -> Method:
    """Narushima, Yabe and Ford (2011): `d₊ = −g + β·d − β·(gᵀd/gᵀp)·p`.

    Args:
        p: "y", "g" or "d": the corners (1, 0), (0, 1) and (0, 0) of `jameel_abdullah`. At "d" the
            last two terms cancel, which leaves steepest descent.
        beta: The name of any two-term method.
    """
    return _hybrid_corner("narushima_yabe_ford", p, beta)


def modified_fr() -> Method:
    """Zhang, Zhou and Li (2006): `d₊ = −(1 + β·gᵀd/‖g‖²)·g + β·d`, with β^FR."""
    return _hybrid_corner("modified_fr", "g", "fr")


def cheng() -> Method:
    """Cheng (2007): `d₊ = −(1 + β·gᵀd/‖g‖²)·g + β·d`, with β^PRP."""
    return _hybrid_corner("cheng", "g", "prp")


def beale() -> Method:
    """Beale (1972), with Powell's (1977) restarts: `d₊ = −g + β^HS·d + (gᵀyₜ/dₜᵀyₜ)·dₜ`.

    A restart does not take −g here. It keeps the last step as (dₜ, yₜ), and leaves out the third
    term once. Powell's further test on the size of gᵀd₊ is left to the descent safeguard.
    """
    return dataclasses.replace(from_rule(cast(Rule, _rules.beale)), _keeps="restart")


def nazareth() -> Method:
    """Nazareth (1977): `d₊ = −y + (yᵀy/yᵀd)·d + (y₋ᵀy/y₋ᵀd₋)·d₋`, flipped where it points uphill.

    (d₋, y₋) is the pair before the last; the step after a restart has no such term.
    """
    return dataclasses.replace(from_rule(cast(Rule, _rules.nazareth)), _keeps="previous")
