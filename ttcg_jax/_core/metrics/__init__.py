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

# Of its fall. A dense metric converges superlinearly, so further digits of an exact fit are cheap.
_VANISHED, _VANISHED_IF_DENSE = 1e-18, 1e-26
# Two preconditioners are alike if their images of a gradient differ by less than this share.
_MOST_CHANGE = 0.3


def traits_of(memory: int | str, size: Any) -> Traits:
    if memory == "full":
        return Traits(2 * size, _VANISHED_IF_DENSE, is_self_scaled=True)
    return Traits(2 * int(memory), _VANISHED, keeps_pairs=memory != 0)


def new_metric(solver: Solver, like: Vector, weights: Vector | None = None) -> Metric:
    """One that has learned nothing. One that can learn starts from the diagonal `weights`."""
    if solver.memory == "full":
        return Dense.new(solver, like.zeros() + (weights or first_weights(solver)))
    base = Diagonal.new(solver, like, weights) if solver.precondition is None else Given.new(like)
    return Pairs.new(base, like, int(solver.memory) + 1) if solver.memory else base


def renewed(
    solver: Solver, old: Metric, diagonal: Vector, still_holds: Any, found: Any, is_measured: Any
) -> Metric:
    """For a new descent: from the curvature that was `found`, from the `old` one, or blank."""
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
    """Whether a preconditioner that has just set out from g does much as the last one did there."""
    before, after = (metric.base if isinstance(metric, Pairs) else metric for metric in (old, new))
    if not (isinstance(before, Given) and isinstance(after, Given)):
        return False
    change = abs((after.origin_image - before.trial_image) * g).sum()
    return change < _MOST_CHANGE * abs(after.origin_image * g).sum()


def diverted(metric: Metric, found: Any, is_measured: Any) -> Metric:
    """After a measurement has chosen the first step. Only a whole Hessian's is the metric's own."""
    if not isinstance(metric, Dense) or found.factor is not None:
        return metric
    # It learns along its own axes only, and so nothing from that step.
    return metric._replace(origin_image=jnp.where(is_measured, 0, metric.origin_image))
