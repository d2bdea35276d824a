"""The metric M, in which the steepest direction is −Mg: one replaceable part of a descent."""

from ttcg_jax._core.metrics.dense import Dense
from ttcg_jax._core.metrics.diagonal import Diagonal, first_weights
from ttcg_jax._core.metrics.given import Given
from ttcg_jax._core.metrics.interface import Cue, Metric, Pair, Turn, View
from ttcg_jax._core.metrics.pairs import Pairs
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector

__all__ = ["Cue", "Dense", "Metric", "Pair", "Turn", "View", "first_weights", "new_metric"]


def new_metric(solver: Solver, like: Vector, weights: Vector | None = None) -> Metric:
    """One that has learned nothing. One that can learn starts from the diagonal `weights`."""
    if solver.memory == "full":
        return Dense.new(solver, like.zeros() + (weights or first_weights(solver)))
    base = Diagonal.new(solver, like, weights) if solver.precondition is None else Given.new(like)
    return Pairs.new(base, like, int(solver.memory) + 1) if solver.memory else base
