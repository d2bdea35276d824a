"""Line searches, for the `line_search` argument. Each works with every method.

Their constants may be traced. Every search treats a change of f that agrees with the slopes to
within f's rounding noise as exactly the change that the slopes predict, so its conditions hold up
to that noise, and it goes on where differences of f are lost.
"""

import dataclasses
from typing import Any

from jax.typing import ArrayLike

from ttcg_jax import _checks
from ttcg_jax._core.method import search as _search
from ttcg_jax._core.method.search import LineSearch
from ttcg_jax._names import parameters_of

__all__ = [
    "LineSearch",
    "approximate_wolfe",
    "armijo",
    "grippo_lucidi",
    "interpolating",
    "strong_wolfe",
    "weak_wolfe",
]


def _wolfe(
    name: str,
    c1: ArrayLike,
    c2: ArrayLike,
    max_step: ArrayLike | None = None,
    **choices: object,
) -> LineSearch:
    _checks.check_fraction("c1", c1)
    _checks.check_fraction("c2", c2)
    if not (_checks.is_traced(c1) or _checks.is_traced(c2)) and c1 >= c2:  # type: ignore
        raise ValueError(
            f"The Wolfe conditions need c1 < c2, but c1 = {c1} and c2 = {c2}. "
            "Lower c1 (1e-4 is usual) or raise c2."
        )
    if max_step is not None:
        _checks.check_positive("max_step", max_step)
    return _search.Wolfe(name=name, c1=c1, c2=c2, max_step=max_step, **choices)  # type: ignore


def interpolating(c1: ArrayLike = 1e-4, c2: ArrayLike = 0.9) -> LineSearch:
    """The default: step to the secant minimiser without evaluating it, where that is safe.

    One probe at `x + αd` gives the minimiser along a nearly quadratic line, with its value and
    gradient, so most iterations cost one evaluation. Elsewhere this is a strong Wolfe search.
    No result ever rests on an interpolated gradient.

    Args:
        c1: The constant of sufficient decrease.
        c2: The constant of curvature.
    """
    return _wolfe("interpolating", c1, c2, interpolate=True)


def strong_wolfe(
    c1: ArrayLike = 1e-4,
    c2: ArrayLike = 0.1,
    *,
    accelerate: bool = False,
    max_step: ArrayLike | None = None,
) -> LineSearch:
    """Accept `f ≤ f₋ + c₁·α·g₋ᵀd` with `|gᵀd| ≤ c₂·|g₋ᵀd|`, by cubic interpolation.

    Args:
        c1: The constant of sufficient decrease.
        c2: The constant of curvature; a smaller one asks for a more exact step.
        accelerate: Follow each search with Andrei's acceleration: evaluate the secant minimiser
            too, and go there unless it is worse.
        max_step: The greatest length ‖αd‖₂ of a search's step, in the units of x; with `x_scale`,
            a preconditioner or memory, in that metric. Such a step needs only sufficient decrease.
    """
    return _wolfe("strong_wolfe", c1, c2, max_step, accelerate=accelerate)


def weak_wolfe(
    c1: ArrayLike = 1e-4,
    c2: ArrayLike = 0.9,
    *,
    accelerate: bool = False,
    max_step: ArrayLike | None = None,
) -> LineSearch:
    """Accept `f ≤ f₋ + c₁·α·g₋ᵀd` with `gᵀd ≥ c₂·g₋ᵀd`. The arguments are `strong_wolfe`'s."""
    return _wolfe("weak_wolfe", c1, c2, max_step, strong=False, accelerate=accelerate)


def approximate_wolfe(
    c1: ArrayLike = 0.1, c2: ArrayLike = 0.9, *, epsilon: ArrayLike = 1e-6, accelerate: bool = False
) -> LineSearch:
    """Hager and Zhang's (2005) conditions, for an f that is noisier than its gradient.

    Accept a weak Wolfe step, or `(2c₁ − 1)·g₋ᵀd ≥ gᵀd ≥ c₂·g₋ᵀd` with `f ≤ f₋ + ε|f₋|`. The steps
    come from the cubic interpolation of the other Wolfe searches, not from their double secant.
    """
    _checks.check_not_negative("epsilon", epsilon)
    return _wolfe("approximate_wolfe", c1, c2, strong=False, epsilon=epsilon, accelerate=accelerate)


def armijo(
    c1: ArrayLike = 1e-4, shrink: ArrayLike = 0.5, *, accelerate: bool = False
) -> LineSearch:
    """Multiply the step by `shrink` until `f ≤ f₋ + c₁·α·g₋ᵀd`.

    The first trial is the method's guess divided by `shrink`, so that steps can also grow.
    """
    _checks.check_fraction("c1", c1)
    _checks.check_fraction("shrink", shrink)
    return _search.Armijo(name="armijo", c1=c1, shrink=shrink, accelerate=accelerate)


def grippo_lucidi(
    tau: ArrayLike = 1.0,
    delta: ArrayLike = 1e-4,
    shrink: ArrayLike = 0.5,
    *,
    accelerate: bool = False,
) -> LineSearch:
    """Take the first `α = shrinkʲ·τ·|gᵀd|/‖d‖²` with `f ≤ f₋ − δ·α²‖d‖²` (Grippo and Lucidi 1997).

    τ and δ have units, so unlike the other searches this one depends on the scale of f.
    """
    _checks.check_positive("tau", tau)
    _checks.check_positive("delta", delta)
    _checks.check_fraction("shrink", shrink)
    return _search.GrippoLucidi(
        name="grippo_lucidi", tau=tau, delta=delta, shrink=shrink, accelerate=accelerate
    )


_BY_NAME = {
    make.__name__: make
    for make in (interpolating, strong_wolfe, weak_wolfe, approximate_wolfe, armijo, grippo_lucidi)
}


def _constants(search: LineSearch) -> dict[str, Any]:
    """The numbers that the search's constructor takes, with their values."""
    make = _BY_NAME.get(search.name)
    names = parameters_of(make) if make else ()
    values = {name: getattr(search, name) for name in names}
    return {name: value for name, value in values.items() if not isinstance(value, bool)}


def _with_constants(search: LineSearch, **changes: Any) -> LineSearch:
    """The search with other constants, which its constructor checks."""
    constants = _constants(search)
    for name in changes:
        if name not in constants:
            raise ValueError(f"The line search {search.name!r} has no {name}. Leave it out.")
    if changes:
        _BY_NAME[search.name](**constants | changes)
    return dataclasses.replace(search, **changes)
