"""Derivatives of a solution, by the implicit function theorem.

The loop runs on values that carry no derivative. Its result then passes through an identity whose
derivative is that of the minimiser: on the free variables, H·dx = −∂g/∂θ·dθ.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ttcg_jax._core import manual_axes
from ttcg_jax._core.curvature.linear import System
from ttcg_jax._core.curvature.operator import Operator
from ttcg_jax._core.geometry import Geometry, Product
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.status import Status
from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.arguments.per_leaf import LeafBounds
from ttcg_jax._solve.compiling.editing import with_precise_rules
from ttcg_jax._solve.compiling.hessian import oracle_for_derivatives
from ttcg_jax._solve.compiling.objective import Objective
from ttcg_jax._solve.compiling.programs import Static, partition, run_traced
from ttcg_jax._solve.compiling.settings import chosen_precision, for_a_solve
from ttcg_jax._solve.compiling.tracing import is_staging, trace, tracers_in, without_derivatives
from ttcg_jax._solve.derivatives.base_point import (
    base_point_at,
    held,
    holding,
    preconditioner_at,
    weights_at,
)
from ttcg_jax._solve.derivatives.linear import solve_or_nan
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.running.problem import as_box, as_product


class _Solution(NamedTuple):
    x: Any
    fun: Array
    jac: Any
    aux: Any


class _Contents(NamedTuple):
    """What a `jax.Ref` holds. A derivative rule takes no references."""

    value: Array


def _read(leaf: Any) -> Any:
    return _Contents(leaf[...]) if isinstance(leaf, jax.Ref) else leaf


def _with_references(tree: Any) -> Any:
    def is_read(node: Any) -> bool:
        return isinstance(node, _Contents)

    return jax.tree.map(lambda n: jax.new_ref(n.value) if is_read(n) else n, tree, is_leaf=is_read)


class _Causes(NamedTuple):
    """All that a solution depends on. The functions are pytrees of what they close over."""

    function: Any  # that of the objective
    inputs: list[Array]  # of the loop; the start and the like move only a point that is no minimum
    precision: Static  # the rule may run long after the call, under other settings
    # As in `Options`, whose names a derivative rule could not take.
    preconditioner: Any
    setup: Any
    manifolds: Any
    bounds: LeafBounds | None
    parts: Any  # `Oracle.parts`, which takes a layout first
    scale: None = None


def differentiable(
    result: Result, objective: Objective, options: Options, inputs: list[Array], parts: Any = None
) -> Result:
    """`result`, which carries no derivative, with implicit derivatives of x, fun, jac and aux."""
    apply = options.preconditioner if callable(options.preconditioner) else None
    functions = objective.function, apply, options.setup, options.manifolds, parts
    function, apply, setup, manifolds, parts = jax.tree.map(_read, functions)
    precision = Static(chosen_precision())
    causes = _Causes(function, inputs, precision, apply, setup, manifolds, options.bounds, parts)
    found = _Solution(result.x, result.fun, result.jac, result.aux)
    # A staged `custom_jvp` refuses a NumPy array that `vmap` maps over, unless `jit` converts it.
    implicit = jax.jit(lambda *arguments: _implicit(*arguments)) if is_staging() else _implicit
    moving = implicit(found, causes, _failed(result.success, result.status))
    return dataclasses.replace(result, **moving._asdict())


@jax.jit
def _failed(success: Array, status: Array) -> Array:
    return ~success & (status != int(Status.PRECISION_LIMIT)) & (status != int(Status.UNVERIFIED))


@jax.custom_jvp
def _implicit(found: _Solution, causes: _Causes, failed: Array) -> _Solution:
    return found


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(
    primals: tuple[_Solution, _Causes, Array], tangents: tuple[Any, _Causes, Any]
) -> tuple[_Solution, _Solution]:
    # Through the rule again, so that higher derivatives see x move.
    solution = _implicit(*primals)
    change = functools.partial(_change, solution, *primals[1:], tangents[1])
    with for_a_solve(primals[1].precision.value):
        if is_staging():
            return solution, change()
        return solution, run_traced(trace(change), is_final=not tracers_in(primals))


def _change(solution: _Solution, causes: _Causes, failed: Array, changes: _Causes) -> _Solution:
    causes = with_precise_rules(_with_references(causes), causes.precision.value)
    # In `shard_map`, all that a linear solve closes over must vary as its right side does.
    causes = manual_axes.varying(causes, manual_axes.axes_of(solution))
    layout = Layout.of(solution.x)
    x = layout.pack(solution.x)

    def evaluated(functions: tuple[Any, Any], x: Vector) -> tuple[Array, Vector, Any]:
        manifold = as_product(functions[1], layout)
        return Objective(functions[0]).evaluate(layout, x, manifold)

    def push(dx: Vector | None) -> tuple[Array, Vector, Any]:
        """The change of (value, gradient, outputs) as the objective changes and x moves by dx."""
        return jvp_of_moving(
            evaluated, (functions, x), ((changes.function, changes.manifolds), dx or still)
        )

    def operator_at(causes: _Causes, solution: _Solution) -> Operator:
        base = base_point_at(layout, solution, causes)
        objective, manifold = Objective(causes.function), base.geometry.manifold
        oracle = oracle_for_derivatives(objective, layout, base.x, manifold)
        parts = causes.parts and functools.partial(causes.parts, layout)
        return Operator.at(oracle._replace(parts=parts), base)

    functions = causes.function, causes.manifolds
    still = jax.tree.map(lambda block: SymbolicZero(jax.typeof(block)), x)
    fixed = without_derivatives(causes)
    # Higher derivatives see the product move, but not what only helps to solve with it.
    operator = operator_at(fixed, without_derivatives(solution))
    base, weights = operator.base, weights_at(operator)
    product, free, carried = operator_at(causes, solution).multiply, None, None
    if causes.bounds is not None:
        at_lower, at_upper = held(base, weights)

        def on_bounds(bounds: LeafBounds) -> Vector:
            box = as_box(bounds, layout)
            return at_lower.map(jnp.where, box.lower, box.upper.only(at_upper))

        free = at_lower.map(lambda low, high: ~(low | high), at_upper)
        operator = holding(operator, free.map(jnp.logical_not))
        carried = jvp_of_moving(on_bounds, (causes.bounds,), (changes.bounds,))
    if any(not isinstance(t, SymbolicZero) for t in jax.tree.leaves(changes.manifolds)):
        # A user's manifold may itself move, and carries x along.
        along = jvp_of_moving(
            lambda manifolds: Product(layout, manifolds).retract(x, x.zeros()),
            (causes.manifolds,),
            (changes.manifolds,),
        )
        carried = along if carried is None else carried + along
    face = Geometry(None, as_product(causes.manifolds, layout)).tangent(x, free)
    fixed_face = base.geometry.tangent(base.x, free)
    precondition = preconditioner_at(layout, operator, fixed)

    def solve(multiply: Callable[[Vector], Vector], b: Vector) -> Vector:
        # A failed member of a batch gets NaN anyway, and must not keep the others waiting.
        b = fixed_face(b.map(lambda block: jnp.where(failed, 0, block)))
        system = System(
            weights, 0, lambda v: fixed_face(precondition(v) if precondition else weights * v)
        )
        return solve_or_nan(multiply, system, b, eps=base.eps, size=layout.size)

    # The envelope theorem: the free variables' move changes f to second order only.
    _, gradient_change, direct = push(carried)
    dx = -face(
        lax.custom_linear_solve(
            lambda v: face(product(face(v))), face(gradient_change), solve, symmetric=True
        )
    )
    dx = dx if carried is None else dx + carried

    alarms = [_alarm(failed, t) for t in changes.inputs if not isinstance(t, SymbolicZero)]

    def guarded(change: Array) -> Array:
        for alarm in alarms:
            change += jnp.real(jnp.sum(alarm)).astype(change.dtype)
        return change + _alarm(failed, change)

    dx = dx.map(guarded)
    _, dg, outputs = push(dx)
    return _Solution(
        layout.unpack(dx), guarded(direct.value), layout.unpack(dg, conjugate=True), outputs.aux
    )


def jvp_of_moving(
    function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> Any:
    """The tangent of `jax.jvp`, with no derivative taken for a leaf that does not move."""
    are_moving = (not isinstance(move, SymbolicZero) for move in jax.tree.leaves(tangents))
    moving, filled = partition(primals, lambda _: next(are_moving))
    moves, _ = partition(tangents, lambda move: not isinstance(move, SymbolicZero))
    return jax.jvp(lambda moving: function(*filled(moving)), (moving,), (moves,))[1]


def _alarm(failed: Array, change: Array) -> Array:
    """Zero; but NaN if the solve failed and `change` is not zero, in forward and reverse mode.

    A product with NaN would do, except that no caller could then mask out a failed solve.
    """

    def solve(_: Any, change: Array) -> Array:
        return jnp.where(failed & jnp.any(change != 0), jnp.nan, jnp.zeros_like(change))

    return lax.custom_linear_solve(lambda v: v, change, solve, symmetric=True)
