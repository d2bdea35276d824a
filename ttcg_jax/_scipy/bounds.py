"""Options with an entry for each variable: sizes, and bounds in every form that L-BFGS-B takes."""

from typing import Any

import numpy as np

from ttcg_jax._solve.arguments.per_leaf import check_bounds


def as_sides(bounds: Any, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(lower, upper), each like x0 and infinite where there is no bound."""
    try:
        if bounds is None:
            lower = upper = None
        elif hasattr(bounds, "lb"):
            lower, upper = bounds.lb, bounds.ub
        else:
            pairs = [(_as_end(low), _as_end(high)) for low, high in bounds]
            lower, upper = zip(*pairs, strict=True)
        lower, upper = _as_side(lower, x0, -np.inf), _as_side(upper, x0, np.inf)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a scipy.optimize.Bounds, or {x0.size} pairs (min, max): one for each "
            "entry of x0, with None for no bound."
        ) from error
    check_bounds((lower, upper), x0)
    return lower, upper


def as_sizes(name: str, sizes: Any, x0: np.ndarray) -> np.ndarray | None:
    if sizes is None:
        return None
    given = np.asarray(sizes)
    fits = given.dtype.kind in "iuf" and given.shape in ((), (1,), x0.shape)
    if not fits or not np.all((given > 0) & (given < np.inf)):
        raise ValueError(
            f"{name} must be positive and finite: one number, or {x0.size} like x0. But it is "
            f"{sizes!r}."
        )
    return np.full(x0.shape, given, float)


def _as_end(end: Any) -> float:
    return np.asarray(end, float).item()


def _as_side(ends: Any, x0: np.ndarray, missing: float) -> np.ndarray:
    # NumPy turns None into NaN, and L-BFGS-B reads both as no bound.
    side = np.broadcast_to(np.asarray(ends, float), x0.shape)
    return np.where(np.isnan(side), missing, side)
