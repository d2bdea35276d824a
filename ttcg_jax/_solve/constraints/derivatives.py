"""Derivatives that keep the active constraints.

At fixed multipliers, x minimizes the merit, and the unconstrained machinery applies. What is left
is to let the multipliers move so that the active rows stay on their limits.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ttcg_jax._core.control import select
from ttcg_jax._core.curvature.linear import System
from ttcg_jax._core.curvature.operator import Operator
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.vector import Vector, flat
from ttcg_jax._grid import Grid
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling.hessian import oracle_for_derivatives, oracle_for_errors
from ttcg_jax._solve.compiling.objective import Objective
from ttcg_jax._solve.compiling.programs import Skeleton
from ttcg_jax._solve.compiling.settings import chosen_precision, for_a_solve
from ttcg_jax._solve.compiling.tracing import is_staging, without_derivatives
from ttcg_jax._solve.constraints.merit import Merit, Parts
from ttcg_jax._solve.constraints.penalty import Penalty
from ttcg_jax._solve.constraints.stack import Stack
from ttcg_jax._solve.derivatives import implicit, outputs
from ttcg_jax._solve.derivatives.base_point import base_point_at
from ttcg_jax._solve.derivatives.errors import run_on
from ttcg_jax._solve.derivatives.linear import solve_or_nan
from ttcg_jax._solve.results.result import Result


def frozen_penalty(stack: Stack, result: Result) -> tuple[Penalty, Array]:
    """The last round's penalty, with each active row an equality and no other; and their mask."""
    multipliers, weights, _ = result._penalty
    lower, upper = stack.limits(weights.dtype)
    found = stack.joined(jax.tree.leaves(result.multipliers), weights.dtype)
    is_active = (found != 0) | (lower == upper)
    limits = jnp.where(is_active, jnp.where(found > 0, upper, lower), 0)
    multipliers, weights = (jnp.where(is_active, rows, 0) for rows in (multipliers, weights))
    return Penalty(limits, limits, multipliers, weights, 0 * weights), is_active


def softened(result: Result, objective: Objective, options: Options) -> Result:
    """With a weak penalty in place of the last one, if x still minimizes the merit then.

    The derivatives do not depend on the weights, but their rounding grows with them. That matters
    in float32 only.
    """
    if options.constraints.eps <= np.finfo(np.float64).eps:
        return result
    bare = dataclasses.replace(result, aux=None, history=None, _state=None)
    return dataclasses.replace(result, _penalty=run_on(_weak_penalty, bare, objective, options))


def _weak_penalty(result: Result, objective: Objective, options: Options) -> Any:
    stack, layout, (_, weights, natural) = options.constraints, Layout.of(result.x), result._penalty
    estimates = stack.joined(jax.tree.leaves(result.multipliers), weights.dtype)
    weak = estimates, jnp.minimum(weights, natural), natural
    penalty, _ = frozen_penalty(stack, dataclasses.replace(result, _penalty=weak))
    at = dataclasses.replace(result, jac=lagrangian_gradient(stack, penalty, result))
    base = base_point_at(layout, at, options)
    # Convexity at half the weights leaves a margin.
    merit = Merit(penalty._replace(weights=penalty.weights / 2)).of(objective, options, result.x)
    oracle = oracle_for_errors(merit, layout, base.x, base.geometry.manifold)
    _, found = outputs.measured(Operator.at(oracle, base), options, layout)
    is_convex = (found.wanted() == 0) & ~found.iteration.tally.is_down
    return select(is_convex, weak, result._penalty)


class _Solution(NamedTuple):
    result: Result
    objective: Objective
    options: Options
    inputs: list[Array]

    @property
    def frozen(self) -> tuple[Penalty, Array]:
        return frozen_penalty(self.options.constraints, self.result)

    def at(self, change: Array) -> Result:
        """The merit's result, with its derivatives after this change of the multipliers."""
        (result, objective, options, inputs), (penalty, is_active) = self, self.frozen
        multipliers = penalty.multipliers + change
        # Only the changes of the rows' values are read.
        parts = Parts(result.fun, result.jac, result.aux, jnp.zeros_like(change))
        jac = lagrangian_gradient(options.constraints, penalty, result)
        penalty = penalty._replace(multipliers=jnp.where(is_active, multipliers, 0))
        merit = Merit(penalty).of(objective, options, result.x)
        of_merit = dataclasses.replace(result, aux=parts, jac=jac)
        term, by_parts = options.constraints.term, None
        if isinstance(options.setup, Grid) and term.product is None and not options.manifolds:
            by_parts = Partial(_hessian_by_parts, penalty, objective.function, term.function)
        return implicit.differentiable(of_merit, merit, options, inputs, by_parts)

    def shortfalls(self, change: Array) -> Array:
        """What must not change: an active row's distance from its limit, or else its multiplier."""
        penalty, is_active = self.frozen
        return jnp.where(is_active, penalty.upper - self.at(change).aux.values, change)


def _hessian_by_parts(penalty: Penalty, fun: Any, term: Any, layout: Layout, x: Vector) -> Any:
    functions = Objective(fun), Objective(term)
    return Merit(penalty).hessian_by_parts(*functions, layout, x, oracle_for_derivatives)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _change(skeleton: Skeleton, precision: Any, data: list[Any]) -> Array:
    """Zero, with the multipliers' derivative. So a solve that needs none compiles none of this."""
    return jnp.zeros_like(skeleton.filled(data).result._penalty[0])


@functools.partial(_change.defjvp, symbolic_zeros=True)
def _change_jvp(
    skeleton: Skeleton, precision: Any, primals: tuple[list[Any]], tangents: tuple[list[Any]]
) -> tuple[Array, Array]:
    change, solution = _change(skeleton, precision, *primals), skeleton.filled(*primals)
    penalty, is_active = without_derivatives(solution.frozen)
    # The weights are about the inverse: that is why the rounds converge.
    guess = Vector((jnp.where(is_active, penalty.weights, 1),))
    system = System(guess, 0, lambda v: guess * v)
    # Each product is itself a solve, with fewer digits.
    noise = solution.options.constraints.eps**0.75

    def solve(multiply: Callable[[Array], Array], b: Array) -> Array:
        found = solve_or_nan(
            lambda v: v.map(multiply), system, Vector((b,)), eps=noise, size=len(b)
        )
        return flat(found)

    with for_a_solve(precision):
        drift = implicit.jvp_of_moving(
            lambda data: skeleton.filled(data).shortfalls(change), primals, tangents
        )
        _, multiply = jax.linearize(solution.shortfalls, change)
        return change, -lax.custom_linear_solve(multiply, drift, solve, symmetric=True)


def differentiable(
    result: Result, objective: Objective, options: Options, inputs: list[Array]
) -> Result:
    """`implicit.differentiable`, where the multipliers move too."""
    context = dataclasses.replace(result, history=None, _state=None)
    solution = _Solution(softened(context, objective, options), objective, options, inputs)
    skeleton, data = Skeleton.of(solution)
    moving = functools.partial(_change, skeleton, chosen_precision())
    # As in `implicit.differentiable`.
    change = (jax.jit(moving) if is_staging() else moving)(data)
    moved = solution.at(change)
    return dataclasses.replace(
        result,
        x=moved.x,
        fun=moved.fun,
        jac=moved.aux.jac,
        aux=moved.aux.aux,
        multipliers=jax.tree.map(jnp.add, result.multipliers, options.constraints.laid_out(change)),
    )


def lagrangian_gradient(stack: Stack, penalty: Penalty, result: Result) -> Any:
    layout = Layout.of(result.x)
    term, x = without_derivatives((stack.term.given(penalty), layout.pack(result.x)))
    pull = layout.unpack(term.evaluate(layout, x)[1], conjugate=True)
    return jax.tree.map(jnp.add, result.jac, pull)
