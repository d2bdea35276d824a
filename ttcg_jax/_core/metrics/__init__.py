"""The metric M, in which the steepest direction is −Mg: one replaceable part of a descent."""

from typing import Any

import jax.numpy as jnp

from ttcg_jax._core.control import select
from ttcg_jax._core.metrics.dense import Dense
from ttcg_jax._core.metrics.diagonal import Diagonal, first_weights
from ttcg_jax._core.metrics.given import Given
from ttcg_jax._core.metrics.interface import Metric, Observation, Pair, Turn, View
from ttcg_jax._core.metrics.pairs import Pairs
from ttcg_jax._core.solver import Solver, Traits
from ttcg_jax._core.vector import Vector

__all__ = ["Metric", "Observation", "Pair", "Turn", "View", "new_metric"]

# f counts as zero once it is below this fraction of its total decrease. An exact fit needs such a
# floor, since a test relative to |f| can never pass there.
_VANISHED = 1e-18
# The same for a dense metric. That converges superlinearly, so further digits are cheap.
_VANISHED_IF_DENSE = 1e-26
# Two preconditioners count as alike if their results for one gradient differ by less than this
# fraction. The next build can then wait longer.
_MOST_CHANGE = 0.3


def traits_of(memory: int | str, size: Any) -> Traits:
    if memory == "full":
        return Traits(2 * size, _VANISHED_IF_DENSE, is_self_scaled=True)
    return Traits(2 * int(memory), _VANISHED, keeps_pairs=memory != 0)


def new_metric(solver: Solver, like: Vector, weights: Vector | None = None) -> Metric:
    """A metric that has learned nothing yet. If it can learn, it starts from diagonal `weights`."""
    if solver.memory == "full":
        return Dense.new(solver, like.zeros() + (weights or first_weights(solver)))
    base = Diagonal.new(solver, like, weights) if solver.precondition is None else Given.new(like)
    return Pairs.new(base, like, int(solver.memory) + 1) if solver.memory else base


def renewed(
    solver: Solver, old: Metric, diagonal: Vector, still_holds: Any, found: Any, is_measured: Any
) -> Metric:
    """The next descent's metric: from the curvature `found`, from the `old` metric, or blank."""
    blank = new_metric(solver, diagonal)
    if isinstance(old, Dense):
        if found is None:
            return select(still_holds, old, blank)
        return select(is_measured, Dense.new(solver, found.weights, found.factor), blank)
    if not solver.learns_diagonal:
        return blank
    weights = select(still_holds, diagonal, blank.diagonal(solver, diagonal))
    weights = weights if found is None else select(is_measured, found.weights, weights)
    return new_metric(solver, diagonal, weights)


def acts_alike(old: Metric, new: Metric, g: Vector) -> Any:
    """Whether a newly built preconditioner gives nearly the same M·g as the old one did."""
    before, after = (metric.base if isinstance(metric, Pairs) else metric for metric in (old, new))
    if not (isinstance(before, Given) and isinstance(after, Given)):
        return False
    change = abs((after.origin_image - before.trial_image) * g).sum()
    return change < _MOST_CHANGE * abs(after.origin_image * g).sum()


def diverted(metric: Metric, found: Any, is_measured: Any) -> Metric:
    """Adjust a dense metric whose first step comes from a Krylov measurement, and is not −Mg."""
    if not isinstance(metric, Dense) or found.factor is not None:
        return metric
    # Its update assumes a step along −Mg, so it must learn nothing from this one.
    return metric._replace(origin_image=jnp.where(is_measured, 0, metric.origin_image))
