"""The two-term methods, `d₊ = −g + β·d`.

None has a protocol of its own, so each runs with strong Wolfe (c₂ = 0.1) and Powell's restart.
"""

from jax.typing import ArrayLike

from ttcg_jax._core.method import Method
from ttcg_jax.methods import _rules
from ttcg_jax.methods._build import from_rule


def fr() -> Method:
    """Fletcher and Reeves (1964): `β = ‖g‖²/‖g₋‖²`."""
    return from_rule(_rules.fr)


def prp() -> Method:
    """Polak and Ribière (1969), Polyak (1969): `β = gᵀy/‖g₋‖²`."""
    return from_rule(_rules.prp)


def prp_plus() -> Method:
    """Gilbert and Nocedal (1992): `β = max(gᵀy/‖g₋‖², 0)`."""
    return from_rule(_rules.prp_plus)


def hs() -> Method:
    """Hestenes and Stiefel (1952): `β = gᵀy/dᵀy`."""
    return from_rule(_rules.hs)


def dy() -> Method:
    """Dai and Yuan (1999): `β = ‖g‖²/dᵀy`."""
    return from_rule(_rules.dy)


def cd() -> Method:
    """Fletcher's (1987) conjugate descent: `β = −‖g‖²/dᵀg₋`."""
    return from_rule(_rules.cd)


def ls() -> Method:
    """Liu and Storey (1991): `β = −gᵀy/dᵀg₋`."""
    return from_rule(_rules.ls)


def dai_liao(t: ArrayLike = 0.1) -> Method:
    """Dai and Liao (2001): `β = gᵀ(y − t·s)/dᵀy`."""
    return from_rule(_rules.dai_liao, t=t)


def perry() -> Method:
    """Perry (1978): `β = gᵀ(y − s)/dᵀy`, which is `dai_liao` at t = 1."""
    return from_rule(_rules.perry)


def hager_zhang() -> Method:
    """Hager and Zhang (2005): `β = max(β^DL, −1/(‖d‖·min(0.01, ‖g₋‖)))`, with `t = 2‖y‖²/sᵀy`.

    This is CG_DESCENT's direction alone, without its line search.
    """
    return from_rule(_rules.hager_zhang)


def dai_kou() -> Method:
    """Dai and Kou (2013): `β = max(β^DL, 0.5·g₋ᵀd/‖d‖²)`, with `t = ‖y‖²/sᵀy`."""
    return from_rule(_rules.dai_kou)
