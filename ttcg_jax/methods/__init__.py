"""Methods, for the `method` argument. Each function's name also serves as a string.

At the new point, `g` is the gradient and `g₋` the one before, `d` the last direction, `s = αd` the
last step and `y = g − g₋`. `d₊` is the next direction; the first is −g. Numbers may be traced.
"""

from collections.abc import Callable

from ttcg_jax._core.method import Method
from ttcg_jax._core.method.rule import Products, Terms
from ttcg_jax.methods._build import from_rule, modified_secant
from ttcg_jax.methods._default import ttcg
from ttcg_jax.methods._papers import (
    ak3,
    al_bayati_altae,
    al_bayati_sharif,
    jameel_abdullah,
    ki1,
    kmar,
    ttkmar,
)
from ttcg_jax.methods._three_term import (
    beale,
    cheng,
    liu_xu,
    modified_fr,
    modified_tt_hs,
    narushima_yabe_ford,
    nazareth,
    shanno,
    tt_dl,
    tt_hs,
    tt_prp,
)
from ttcg_jax.methods._two_term import (
    cd,
    dai_kou,
    dai_liao,
    dy,
    fr,
    hager_zhang,
    hs,
    ls,
    perry,
    prp,
    prp_plus,
)

__all__ = [
    "Method",
    "Products",
    "Terms",
    "ak3",
    "al_bayati_altae",
    "al_bayati_sharif",
    "beale",
    "cd",
    "cheng",
    "dai_kou",
    "dai_liao",
    "dy",
    "fr",
    "from_rule",
    "hager_zhang",
    "hs",
    "jameel_abdullah",
    "ki1",
    "kmar",
    "liu_xu",
    "ls",
    "modified_fr",
    "modified_secant",
    "modified_tt_hs",
    "narushima_yabe_ford",
    "nazareth",
    "perry",
    "prp",
    "prp_plus",
    "shanno",
    "tt_dl",
    "tt_hs",
    "tt_prp",
    "ttcg",
    "ttkmar",
]

_BY_NAME: dict[str, Callable[[], Method]] = {
    name: globals()[name]
    for name in __all__
    if name.islower() and name not in ("from_rule", "modified_secant")
}
