"""The experiments of the five papers.

Where our copy of a paper names no cap, it gets the 1000 iterations of the two that name one; where
it names no norm, it gets the 2-norm of the other three.
"""

import dataclasses
from collections.abc import Mapping

from ttcg_jax import methods
from ttcg_jax._core.method import Method
from ttcg_jax._solve.arguments.options import as_method

_HUNDREDS = tuple(range(100, 1001, 100))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Paper:
    title: str
    methods: Mapping[str, Method]  # its own first, then its rivals
    suite: str
    sizes: tuple[int, ...]
    gtol_l2: float = 1e-6
    max_iter: int = 1000
    max_evals: int | None = None
    value_tol: float | None = None  # methods are compared only where their values are this close
    # Its totals of iterations and evaluations, by method.
    reported: Mapping[str, tuple[int, int]] = dataclasses.field(default_factory=dict)


def _with_rivals(own: Method, *rivals: str) -> dict[str, Method]:
    """The rivals run with the line search and the restart of the paper's own method."""
    return {own.name: own} | {
        name: as_method(name, own.line_search, own.restart) for name in rivals
    }


PAPERS = {
    "jameel2019": Paper(
        title="Jameel and Abdullah (2019)",
        methods={
            "jameel_abdullah": methods.jameel_abdullah(0.3, 0.4),
            "p=y": methods.jameel_abdullah(1.0, 0.0),
            "p=g": methods.jameel_abdullah(0.0, 1.0),
            "p=d": methods.jameel_abdullah(0.0, 0.0),
        },
        suite="jameel2019",
        sizes=(100, 400, 700, 1000),
        reported={
            "jameel_abdullah": (6958, 8106),
            "p=y": (10637, 11770),
            "p=g": (11955, 12993),
            "p=d": (22053, 23468),
        },
    ),
    "abbo2017": Paper(
        title="Abbo and Albayaty (2017)",
        methods=_with_rivals(methods.ki1(), "shanno", "nazareth", "tt_prp"),
        suite="andrei2008",
        sizes=_HUNDREDS,
    ),
    "alnaemi2022": Paper(
        title="Al-Naemi and Saeed (2022)",
        methods=_with_rivals(methods.ttkmar(), "kmar", "prp", "shanno"),
        suite="alnaemi2022",
        sizes=(1_000, 10_000, 100_000),
        gtol_l2=1e-5,
        reported={
            "ttkmar": (4919, 10110),
            "kmar": (4967, 10691),
            "prp": (5076, 11176),
            "shanno": (5172, 11182),
        },
    ),
    "albayati2012": Paper(
        title="Al-Bayati and Sharif (2012)",
        methods=_with_rivals(methods.al_bayati_sharif(), "al_bayati_altae"),
        suite="albayati2012",
        sizes=_HUNDREDS,
        max_evals=2000,
        reported={"al_bayati_sharif": (11090, 52387), "al_bayati_altae": (14132, 61954)},
    ),
    "abbo2020": Paper(
        title="Abbo and Namik (2020)",
        methods=_with_rivals(methods.ak3(), "dai_liao", "liu_xu", "cd", "hs"),
        suite="andrei2008",
        sizes=_HUNDREDS,
        value_tol=1e-3,
    ),
}
