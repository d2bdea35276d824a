"""Families of random constrained problems, each with a judge that owes nothing to any solver."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.problems.drawn import curved, quadratic, sensitivity
from benchmarks.problems.drawn.parts import Draw


class Family(NamedTuple):
    make: Callable[[np.random.Generator, int], Draw]
    size: int

    def draw(self, seed: int) -> Draw:
        return self.make(np.random.default_rng([seed, self.size]), self.size)


def _family(make: Callable[..., Draw], size: int, **choices: object) -> Family:
    return Family(functools.partial(make, **choices), size)


# The units of each variable, each row and f differ from 1 by up to so many `decades`.
FAMILIES = {
    "QP": _family(quadratic.convex, 30, decades=3),
    "QP, ill-conditioned": _family(quadratic.convex, 30, decades=3, kind="ill-conditioned"),
    "QP, degenerate": _family(quadratic.convex, 30, decades=3, kind="degenerate"),
    "QP, redundant rows": _family(quadratic.convex, 30, decades=3, kind="redundant"),
    "QP, far start": _family(quadratic.convex, 30, decades=3, reach=1e4),
    "LP": _family(quadratic.convex, 30, decades=3, kind="linear"),
    "LP in standard form": _family(quadratic.standard_form, 30, decades=3),
    "QP, infeasible": _family(quadratic.infeasible, 30, decades=3),
    "QP, from a saddle": _family(quadratic.saddle, 30, decades=3),
    "LP, unbounded": _family(quadratic.unbounded, 30),
    "saddle on weak rows": _family(quadratic.weak_saddle, 30, on_bounds=False),
    "saddle on weak bounds": _family(quadratic.weak_saddle, 30, on_bounds=True),
    "small LP, unbounded": _family(quadratic.unbounded, 3),
    "ball": _family(curved.ball, 10, decades=2),
    "ball, from 1e3": _family(curved.ball, 10, decades=0, reach=1e3),
    "ball, from 1e5": _family(curved.ball, 10, decades=0, reach=1e5),
    "ball, from 1e8": _family(curved.ball, 10, decades=0, reach=1e8),
    "exponentials, from 10": _family(curved.exponentials, 5, reach=10),
    "exponentials, from 30": _family(curved.exponentials, 5, reach=30),
    "entropy": _family(curved.entropy, 20, decades=2),
    "sphere with rows": _family(curved.sphere_with_rows, 20, decades=3),
    "QP, derivatives": _family(sensitivity.derivatives, 10, decades=3),
    "QP, error bars": _family(sensitivity.error_bars, 10, decades=3),
}
