"""A minimum at infinity, such as a softmax weight or a variance that tends to zero.

There f decays along an exponential tail, so each of Newton's steps is long and gains little, and f
tends to lose its digits further out. `leads_there` is the one test for that. The descent's stopping
rule and the verdict both ask it, and `longest_step` keeps a search from leaping past that point.
Only a solve that measures the curvature at its start uses any of this.
"""

import numpy as np
from jax import Array

from ttcg_jax._core.control import where
from ttcg_jax._core.descent.state import Context
from ttcg_jax._core.solver import Solver

# Such a minimum may leave this share of f to gain, which is far below any statistical meaning.
_SHARE_LEFT = 2e-7
# It may also leave this many rounding units of f, since f is noisy far out on a tail.
_ROUNDINGS_LEFT = 400
# A step is long if it moves some variable by this share of its reach. Near a finite minimum, a step
# that gains as little is far shorter.
_LONG_MOVE = 0.01
# Far out, a step moves no variable by more than this share of its reach, so that noise in the
# slopes cannot send it to where f has no digits left.
_LONGEST_MOVE = 0.05


def leads_there(solver: Solver, context: Context, value: Array, move: Array, gain: Array) -> Array:
    """Whether a step that gains this, and moves a variable by `move` of its reach, does so."""
    return (move > _LONG_MOVE) & (gain <= _allowance(solver, context, value))


def longest_step(solver: Solver, context: Context, value: Array, pace: Array, fall: Array) -> Array:
    """The limit on a step along a direction of this `pace`, on which f has the slope −fall."""
    if _ROUNDINGS_LEFT * solver.eps > _SHARE_LEFT:
        # In single precision the solve stops long before the slopes become noise.
        return solver.scalar(np.inf)
    step = _LONGEST_MOVE / pace
    is_far_out = fall * step < _allowance(solver, context, value) * context.unit
    # A descent with no budget is a single step along negative curvature, which may have to be long.
    return where(is_far_out & (context.budget > 0), step, np.inf)


def _allowance(solver: Solver, context: Context, value: Array) -> Array:
    return max(_SHARE_LEFT, _ROUNDINGS_LEFT * solver.eps) * context.scale_of(value)
