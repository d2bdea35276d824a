"""What a constrained solve carries besides the solver's state, and the tests that rest on it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import where
from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.constraints import outer
from ttcg_jax._solve.constraints.merit import Merit
from ttcg_jax._solve.constraints.outer import Decision, Plan
from ttcg_jax._solve.constraints.scales import Scales
from ttcg_jax._solve.constraints.stack import Stack

# A row is met within this share of its terms.
_SHARE_OF_TERMS = 1e-8
# It must also be within this much in its own units, as far as rounding allows.
_ABSOLUTE = 1e-7
# No row can be met within fewer roundings of its terms.
_ROUNDINGS = 4
# Where the outer iterations get no closer, so many times the tolerance will do.
_LENIENCY = 5
# So will this many roundings, since a row may be a long computation.
_NOISY_ROUNDINGS = 256
# In one inner problem, the largest violation may grow so many times, beyond the rows' own sizes.
_FARTHEST = 10.0
# Near the feasible set, weights from earlier scales are kept up to this penalty parameter.
_STRONGEST_KEPT = 1e4


def tolerances(scales: Scales, is_lenient: Any, eps: float) -> Array:
    """For each row, the residual within which it is met."""
    terms = scales.terms
    strict = jnp.maximum(jnp.minimum(_SHARE_OF_TERMS * terms, _ABSOLUTE), _ROUNDINGS * eps * terms)
    return where(
        is_lenient, jnp.maximum(_LENIENCY * strict, _NOISY_ROUNDINGS * eps * terms), strict
    )


class Course(NamedTuple):
    plan: Plan
    scales: Scales
    # For each row.
    multipliers: Array
    weights: Array  # restoration leaves them as they are, and uses its own
    farthest: Array  # the bound on its violation
    last_steps: Array  # of the multipliers, over the weights, at the last solved inner problem
    anchor: Vector  # the last feasible point, or else the start
    first_nit: Array  # of this inner problem
    first_slope: Array  # of its merit
    nudged_value: Array  # f, where x was last nudged
    start_norm: Array  # of f's own gradient

    @classmethod
    def first(cls, x: Vector, multipliers: Array, plan: Plan) -> "Course":
        zeros, unknown = jnp.zeros_like(multipliers), jnp.asarray(np.inf, x.dtype)
        rows = multipliers, zeros, zeros + np.inf, zeros + np.inf
        return cls(plan, Scales.blank(x, zeros), *rows, x, jnp.int32(0), unknown, unknown, unknown)

    def merit(self, stack: Stack) -> Merit:
        is_restoring, scales = self.plan.is_restoring, self.scales
        weights = where(is_restoring, self.plan.strength * scales.weights, self.weights)
        allowed = tolerances(scales, self.plan.is_lenient, stack.eps)
        penalty = stack.penalty(self.multipliers, weights)._replace(tolerances=allowed)
        return Merit(penalty, (~is_restoring).astype(weights.dtype), self.farthest)

    def distance(self, steps: Array) -> Array:
        """In typical moves."""
        return jnp.sqrt(jnp.sum(jnp.square(steps / self.scales.sizes)))

    def has_strayed(self, violations: Array) -> Array:
        return jnp.any(2 * violations > self.farthest)

    def following(
        self, stack: Stack, scales: Scales, values: Array, is_near: Array, decided: Decision
    ) -> "Course":
        """The rows' part of a decision, at a point with these values and scales."""
        penalty, most = self.merit(stack).penalty, self.plan.strongest
        multipliers = where(decided.steps_multipliers, penalty.estimates(values), self.multipliers)
        # Bounded multipliers are the safeguard, on which the proof of convergence rests.
        largest = most * scales.energy / scales.sizes
        multipliers = where(
            decided.drops_multipliers, 0 * largest, jnp.clip(multipliers, -largest, largest)
        )

        # Far from the feasible set the scales may be of any size, so there no weight may fall.
        natural = decided.plan.strength * scales.weights
        kept = jnp.maximum(
            where(decided.raises_weights, outer.GROWTH * self.weights, self.weights), natural
        )
        kept = where(
            is_near, jnp.minimum(kept, jnp.maximum(natural, _STRONGEST_KEPT * scales.weights)), kept
        )

        # Where x has strayed, the bound on the violation widens only to keep x well inside it.
        violations = penalty.violations(values)
        reach = (1 + jnp.max(violations / scales.sizes)) * scales.sizes + scales.terms
        is_held = self.has_strayed(violations) & ~is_near
        farthest = where(is_held, jnp.maximum(self.farthest, 2 * violations), _FARTHEST * reach)
        steps = where(decided.plan.is_restoring, violations, penalty.steps(values))
        is_new_phase = self.plan.is_restoring & ~decided.plan.is_restoring
        return self._replace(
            plan=decided.plan,
            scales=scales,
            multipliers=multipliers,
            weights=where(decided.resets_weights, natural, kept),
            farthest=where(decided.goes_back, farthest + np.inf, farthest),
            last_steps=where(
                is_new_phase, 0 * largest + np.inf, where(decided.is_solved, steps, self.last_steps)
            ),
        )


class Kept(NamedTuple):
    """What a result keeps of a constrained solve. `results/stored.py` names its entries."""

    course: Course
    values: Array  # of the rows, at x
