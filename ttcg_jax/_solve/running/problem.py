"""Settling every choice for one problem."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ttcg_jax._core import review
from ttcg_jax._core.curvature.factor import dense_factor
from ttcg_jax._core.curvature.operator import Oracle
from ttcg_jax._core.geometry import Box, Geometry, Product
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.method import Method
from ttcg_jax._core.metrics import traits_of
from ttcg_jax._core.solver import Limits, ProductKind, Setup, Solver
from ttcg_jax._core.state import State, first_state
from ttcg_jax._core.vector import Vector
from ttcg_jax._grid import Grid, setup_of
from ttcg_jax._solve.arguments.options import DEFAULT_MAX_EVALS, Options
from ttcg_jax._solve.arguments.per_leaf import LeafBounds
from ttcg_jax._solve.compiling.fingerprint import CALLBACKS
from ttcg_jax._solve.compiling.hessian import oracle_in_a_solve
from ttcg_jax._solve.compiling.objective import Objective
from ttcg_jax._solve.compiling.tracing import is_function, trace
from ttcg_jax._solve.running import choices
from ttcg_jax._solve.running.cost import Cost, cost_of, total

# With no tolerance the solver still aims for max|g| below this in float64, as users expect of it.
_DOUBLE_GTOL = 1e-6
# The same aim in float32, where rounding seldom allows less.
_SINGLE_GTOL = 1e-5
# With full memory and no tolerance, Armijo's c₁ is raised to this. A quasi-Newton step that gains a
# smaller fraction of its predicted decrease has probably left its basin.
_LEAST_DECREASE = 0.1
# Unless the user gives `max_evals`, products have a budget of this many for each allowed
# evaluation. The proof takes about as many products as the descent took gradients, and so does
# Newton's step.
_PRODUCTS_AN_EVALUATION = 2
# For the estimated time of a trip: the solver's own operations on each entry of each vector.
_OPERATIONS_A_VECTOR = 4
# For the same estimate: the vectors that a trip works on, besides those of the metric.
_VECTORS = 10


class Problem(NamedTuple):
    solver: Solver
    oracle: Oracle
    state: State
    cost: Cost  # of a trip
    spent: tuple[Any, Any, Any] = (0, 0, 0)  # the nit, nfev and nhev that the state does not count


def prepare(
    objective: Objective, x0: Any, options: Options, size: Any = None, parts: Any = None
) -> Problem:
    """The solver and its first state. Call it under `jit`.

    `size` is the number of unknowns without padding, and `parts` becomes `Oracle.parts`.
    """
    layout = Layout.of(x0)
    x, manifold = layout.pack(x0), as_product(options.manifolds, layout)
    evaluate = trace(lambda x: objective.evaluate(layout, x, manifold), x)
    cost, (_, _, shapes) = cost_of(evaluate.recording.jaxpr), evaluate.recording.shapes
    solver = make_solver(options, layout, shapes.value.dtype, size, cost)
    if options.constraints is not None:
        solver = _for_constraints(solver)
    oracle = Oracle(evaluate)
    if not solver.has_tolerance or (solver.setup and solver.setup.products):
        oracle = oracle_in_a_solve(objective, layout, x, manifold)._replace(evaluate=evaluate)
        is_exact = oracle.hessian is not None
        oracle = oracle._replace(parts=parts if is_exact and manifold is None else None)
        is_call = not (is_exact and evaluate.features.isdisjoint({*CALLBACKS, "debug_print"}))
        solver = dataclasses.replace(solver, product_kind=ProductKind(is_exact, is_call))
    if not solver.has_tolerance:
        solver = with_measuring(solver, cost)
    outputs = jax.tree.map(jnp.zeros_like, shapes)
    state = first_state(solver, x, outputs._replace(value=outputs.value + jnp.inf))
    state = review.with_blank_setup(solver, oracle, state)
    if is_function(options.preconditioner):
        cost = total([cost, cost_of(options.preconditioner.recording.jaxpr)])
    if isinstance(layout.size, int):
        vectors = _VECTORS + solver.traits.vectors
        cost = cost._replace(
            operations=cost.operations + _OPERATIONS_A_VECTOR * vectors * layout.size
        )
    return Problem(solver, oracle, state, cost)


def make_solver(
    options: Options,
    layout: Layout,
    value_dtype: Any = None,
    size: Any = None,
    cost: Cost | None = None,
) -> Solver:
    """A solver that measures nothing. `cost` is None where the objective cannot be seen."""
    dtype, preconditioner, memory = layout.dtype, options.preconditioner, options.method._memory
    eps = max(layout.eps, float(jnp.finfo(value_dtype or dtype).eps))
    default_gtol = _SINGLE_GTOL if eps > float(np.finfo(np.float64).eps) else _DOUBLE_GTOL
    tolerances = {"gtol": 0 if options.has_tolerance else default_gtol} | options.tolerances
    tests: dict[str, Any] = {name: jnp.asarray(t).astype(dtype) for name, t in tolerances.items()}
    if memory is None and callable(preconditioner):
        memory = 0
    elif memory is None:
        is_padded = size is not None and layout.size > choices.ALWAYS_FULL
        # On a manifold no metric is built, and one that is only learned cannot follow a penalty.
        is_curved = options.constraints is not None and options.manifolds is not None
        if cost is None or layout.is_spread or is_padded or is_curved:
            memory = choices.pairs_for(layout.size)
        elif options.constraints and choices.dense_metric_pays(
            layout.size, options.constraints.equalities
        ):
            memory = "full"
        else:
            memory = choices.default_memory(layout.size, cost)
    if memory == "full":
        choices.check_full_fits(layout.size, dtype)
    max_iter, max_evals = _as_count(options.max_iter), _as_count(options.max_evals)
    budget = _PRODUCTS_AN_EVALUATION * jnp.clip(
        jnp.minimum(max_iter, max_evals), DEFAULT_MAX_EVALS, 2**29
    )
    max_products = jnp.where(options.shares_cap, 0, budget)
    return Solver(
        method=_ready(options, dtype),
        memory=memory,
        traits=traits_of(memory, layout.size),
        learns_diagonal=isinstance(preconditioner, str) and preconditioner == "diagonal",
        precondition=_on_vectors(preconditioner, layout) if callable(preconditioner) else None,
        setup=as_setup(options, layout),
        measuring=None,
        limits=Limits(max_iter=max_iter, max_evals=max_evals, max_products=max_products, **tests),
        has_tolerance=options.has_tolerance,
        layout=layout,
        size=jnp.asarray(layout.size if size is None else size).astype(dtype),
        eps=eps,
        geometry=as_geometry(options, layout),
        x_scale=as_scale(options, layout),
    )


def _for_constraints(solver: Solver) -> Solver:
    """Rebuild the metric often, since the penalty is stiff and changes with the active set."""
    setup = solver.setup
    if solver.traits.is_self_scaled and solver.geometry.manifold is None:
        setup = Setup(dense_factor, solver.layout.size)
    if setup is None or not setup.products:
        return solver
    return dataclasses.replace(
        solver, setup=setup._replace(period=choices.period_of(setup.products))
    )


def with_measuring(solver: Solver, cost: Cost) -> Solver:
    """The solver with its way of measuring curvature, which it needs if it has no tolerance."""
    is_full = solver.traits.is_self_scaled
    size = None if solver.layout.is_spread and not is_full else solver.layout.size
    # A manifold has no axes to take the Hessian's columns along.
    size = size if solver.geometry.manifold is None else None
    assert solver.product_kind is not None
    is_exact = solver.product_kind.is_exact
    measuring = choices.measuring_for(size, cost, is_full=is_full, is_exact=is_exact)
    if solver.setup is not None:  # its metric comes from builds, and not from measurements
        measuring = measuring._replace(at_start=False, period=None)
    # A small solve always measures its start: that is cheap, and no cap then changes its steps.
    if measuring.at_start and solver.layout.size > choices.ALWAYS_FULL:
        measuring = measuring._replace(
            skips_start=choices.skips_start(size, solver.limits.max_evals)
        )
    method = solver.method
    search: Any = method.line_search
    if is_full and search.interpolate:
        c1 = jnp.maximum(search.c1, jnp.minimum(search.c2 / 2, _LEAST_DECREASE))
        method = dataclasses.replace(method, line_search=dataclasses.replace(search, c1=c1))
    return dataclasses.replace(solver, measuring=measuring, method=method)


def as_setup(options: Any, layout: Layout) -> Setup | None:
    if options.setup is None:
        return None
    if isinstance(options.setup, Grid):
        return setup_of(options.setup, layout)
    return Setup(lambda operator: options.setup(layout.unpack(operator.base.x)))


def as_geometry(options: Options, layout: Layout) -> Geometry:
    box = options.bounds and as_box(options.bounds, layout)
    return Geometry(box, as_product(options.manifolds, layout))


def as_product(manifolds: Any, layout: Layout) -> Product | None:
    return manifolds and Product(layout, manifolds)


def as_box(bounds: LeafBounds, layout: Layout) -> Box:
    """Round each bound to its leaf's dtype."""

    def side(entries: list[Any]) -> Vector:
        pairs = zip(entries, layout.dtypes, strict=True)
        return layout.broadcast([jnp.asarray(e).astype(jnp.finfo(to).dtype) for e, to in pairs])

    return Box(side(bounds[0]), side(bounds[1]))


def as_scale(options: Options, layout: Layout) -> Vector | None:
    return layout.broadcast(list(map(jnp.asarray, options.scale))) if options.scale else None


def _ready(options: Options, dtype: Any) -> Method:
    method = jax.tree.map(lambda number: jnp.asarray(number).astype(dtype), options.method)
    return dataclasses.replace(method, _rule=options.rule)


def _as_count(cap: Any) -> jax.Array:
    # The largest count that float32 also holds exactly.
    return jnp.minimum(jnp.asarray(cap), 2**31 - 128).astype(jnp.int32)


def _on_vectors(function: Callable[..., Any], layout: Layout) -> Callable[..., Vector]:
    """Make a preconditioner on pytrees work on vectors. A setup's state may precede v."""
    return lambda *given: layout.pack(function(*given[:-1], layout.unpack(given[-1])))
