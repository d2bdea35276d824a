"""One update of `ttcg`: the solver's trips from one best point to the next.

The user's parameters are the solver's best point, which is always a true evaluation. Its iterate,
which may be interpolated, stays in the state. Each stage is compiled without the objective.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ttcg_jax._core import rounds, steering, warm
from ttcg_jax._core.control import select
from ttcg_jax._core.descent.state import Best, Evaluation
from ttcg_jax._core.floats import FEW_ROUNDINGS
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.metrics import Turn
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State, first_state
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._core.vector import Vector, zeros_like
from ttcg_jax._optax import storage
from ttcg_jax._optax.control import if_any, while_any
from ttcg_jax._optax.formats import FORMAT_VERSION
from ttcg_jax._optax.state import TTCGInfo, TTCGState, carried, solver_state
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling.programs import Static, compile_once
from ttcg_jax._solve.running.problem import make_solver

# After this many evaluations, an update ends with its iteration even if the best point is the same.
_PATIENCE = 20
# It also goes on while the iterate is so many times as far along the line as the best point.
_MOST_LAG = 10
# A difference below this share of the gradient, or of the next step's gain, misleads no search.
_HARMLESS = 1e-3
# As the norm of the cached gradient, this lets nothing match it: the next update starts afresh.
_VOID = -1
# A caller who changes a step by less than this share of its length keeps the search's direction.
_SMALL_CHANGE = 0.4
# Near a minimum, cancellation leaves two compilations of f so many roundings of its terms apart.
_ROUNDINGS = 1000


class Setup(NamedTuple):
    options: Options
    layout: Layout
    value_dtype: Static

    @property
    def solver(self) -> Solver:
        return make_solver(self.options, self.layout, self.value_dtype.value)


class Evaluated(NamedTuple):
    value: Array
    gradient: Vector


class Start(NamedTuple):
    """What the caller gave, and how it stands to what the last update left."""

    x: Vector
    free: Vector | None  # None if nothing can be frozen
    change: Vector  # of x, by the caller
    same_point: Array
    near_point: Array
    foreign: Array  # nothing of the state can be used
    in_doubt: Array  # the caller's value and gradient must be checked
    needs_mending: Array


class Search(NamedTuple):
    state: State  # where entries are frozen, `best.extra` is the whole gradient
    evaluations: Array
    failed: Array
    moved: Array  # the best point has
    step: Array
    is_checking: Array  # it has failed, and the next trip evaluates the best point again


def take_step(
    setup: Setup,
    value_and_grad: Callable[[Any], tuple[Array, Any]],
    stored: TTCGState,
    params: Any,
    value: Any,
    grad: Any,
    updates: Any | None,
    may_be_rounded: Callable[[], bool],
) -> tuple[Any, TTCGState]:
    """The step and the next state.

    `updates` is None if it is `grad` itself. If the caller's value and gradient `may_be_rounded`
    more coarsely than ours, they only tell whether the cached ones still hold.
    """

    def evaluate(point: Any) -> Evaluated:
        return _pack(setup, point, *value_and_grad(point))

    frozen = None if updates is None else _frozen(stored.frozen, updates, grad)
    point, is_off = _placed(setup, params) if setup.options.manifolds else (params, False)
    start, search, given = _begin(setup, stored, point, value, grad, frozen, is_off)

    def mend() -> tuple[Search, Array]:
        in_doubt = start.needs_mending if may_be_rounded() else start.in_doubt
        own = if_any(in_doubt, lambda: evaluate(point), given)
        return _mend(setup, start, search, select(in_doubt, own, given)), in_doubt

    def make_trip(search: Search) -> Search:
        x, point = _ask(setup, start, search)
        return _tell(setup, start, search, x, evaluate(point))

    search, checked = if_any(start.needs_mending, mend, (search, start.in_doubt))
    search = while_any(_goes_on, make_trip, search)
    return _finish(setup, stored, params, search, frozen, checked)


@compile_once
def _goes_on(search: Search) -> Array:
    return (search.state.status == RUNNING) | search.is_checking


@compile_once
def _pack(setup: Setup, point: Any, value: Array, gradient: Any) -> Evaluated:
    layout, solver = setup.layout, setup.solver
    tangent = solver.geometry.tangent(layout.pack(point))
    return Evaluated(solver.scalar(value), tangent(layout.pack(gradient, conjugate=True)))


@compile_once
def _placed(setup: Setup, params: Any) -> tuple[Any, Array]:
    """The parameters on their manifold, and whether they were off it."""
    x, manifold = setup.layout.pack(params), setup.solver.geometry.manifold
    assert manifold is not None
    placed, _ = manifold.placed(x)
    return setup.layout.unpack(placed), placed.map(jnp.not_equal, x).max()


def _matches(solver: Solver, state: State, given: Evaluated, free: Vector | None) -> Array:
    """Whether an evaluation is the cached one, as nearly as matters."""
    descent, now = state.descent, state.descent.scalars
    whole = descent.best.gradient if free is None else descent.best.extra
    error = abs(given.gradient - whole)
    found = reduce_together({"slope": descent.g * descent.d}, {"error": error})
    gain = -now.bracket.step * found["slope"] / state.context.unit
    slack = solver.last_digits(now.best.value)
    slack += jnp.where(state.status == RUNNING, _HARMLESS * gain + now.progress.noise, 0)
    same_value = jnp.isfinite(now.best.value) & (jnp.abs(given.value - now.best.value) <= slack)
    return same_value & (found["error"] <= _HARMLESS * now.best.norm)


def _is_close(solver: Solver, state: State, value: Array) -> Array:
    cached = state.descent.scalars.best.value
    scale = jnp.maximum(jnp.abs(state.context.start_value), jnp.abs(cached))
    return jnp.abs(value - cached) <= _ROUNDINGS * solver.eps * scale


@compile_once
def _frozen(before: Any, updates: Any, grad: Any) -> Any:
    """The entries whose gradient an earlier transformation has set to zero."""

    def frozen(before: Array, update: Array, gradient: Array) -> Array:
        # Where the gradient is zero as well, only the past or the rest of the leaf can tell.
        zero = jnp.equal(update, 0)
        return zero & (jnp.not_equal(gradient, 0) | before | zero.all())

    return jax.tree.map(frozen, before, updates, grad)


def _free(layout: Layout, frozen: Any) -> Vector:
    def marks(mask: Array, dtype: Any) -> Array:
        return mask.astype(dtype) * (1 + 1j if dtype.kind == "c" else 1)

    tree = jax.tree.map(marks, frozen, layout.treedef.unflatten(layout.dtypes))
    return layout.pack(tree).map(jnp.equal, 0)


def _at(x: Vector, free: Vector | None, gradient: Vector) -> Evaluation:
    return Evaluation(x, gradient.only(free), None if free is None else gradient)


@compile_once
def _begin(
    setup: Setup,
    stored: TTCGState,
    params: Any,
    value: Any,
    grad: Any,
    frozen: Any | None,
    is_off: Any,
) -> tuple[Start, Search, Evaluated]:
    """The stored search, ready to go on; and whether it can."""
    solver, layout = setup.solver, setup.layout
    state, stride = solver_state(solver, stored)
    x, free = layout.pack(params), None if frozen is None else _free(layout, frozen)
    cached, best = state.descent.scalars.best.value, state.descent.best
    change = x - best.x
    moves = abs(change).only(
        (abs(change) - abs(best.x) * (FEW_ROUNDINGS * layout.eps)).map(jnp.greater, 0)
    )
    found = reduce_together({"distance": change * change}, {"move": moves})
    same_point = found["move"] == 0
    state = steering.replace_best(state, _at(x, free, best.gradient))
    # As for optax.lbfgs, the caller has conjugated a complex gradient.
    given = Evaluated(solver.scalar(value), solver.geometry.tangent(x)(layout.pack(grad)))
    matches = _matches(solver, state, given, free)

    # `value_and_grad_from_state` hands back the cache even if the point or the objective changed.
    stale = (~same_point & (given.value == cached)) | is_off
    maybe_rounding = same_point & _is_close(solver, state, given.value) & (stored.count > 0)
    maybe_unconjugated = any(dtype.kind == "c" for dtype in layout.dtypes)
    in_doubt = (
        stale | (state.status != RUNNING) | (~matches & (maybe_rounding | maybe_unconjugated))
    )

    changes = (
        stored.frozen if frozen is None else jax.tree.map(jnp.not_equal, frozen, stored.frozen)
    )
    foreign = functools.reduce(jnp.logical_or, map(jnp.any, jax.tree.leaves(changes)))
    foreign |= ~storage.is_readable(stored.format_version)
    near_point = ~same_point & (found["distance"] < _SMALL_CHANGE**2 * stride)
    near_point &= solver.geometry.is_flat  # a shifted iterate would leave a manifold
    needs_mending = ~same_point | ~matches | foreign | in_doubt
    no = jnp.zeros((), bool)
    search = Search(state, jnp.int32(0), no, no | is_off, solver.scalar(0), no)
    start = Start(x, free, change, same_point, near_point, foreign, in_doubt, needs_mending)
    return start, search, given


@compile_once
def _mend(setup: Setup, start: Start, search: Search, given: Evaluated) -> Search:
    """Go on, shift the search to a point nearby, or else begin a new descent at this one."""
    solver, state, here = setup.solver, search.state, _at(start.x, start.free, given.gradient)
    now = state.descent.scalars
    cold = warm.cold_start(solver, first_state(solver, start.x, here.extra), here, given.value)
    best = cold.descent.scalars.best
    shifted = warm.shifted(state, here, best, start.change)

    is_sound = ~start.foreign & (state.status == RUNNING)
    has_new_data = is_sound & start.same_point & warm.is_moderate(now.best.value, given.value)
    begun = rounds.reviewed(solver, warm.warm_start(solver, state, cold, has_new_data))

    shifts = is_sound & start.near_point & (best.norm < jnp.inf)
    goes_on = start.same_point & _matches(solver, state, given, start.free) & ~start.foreign
    return search._replace(state=select(goes_on, state, select(shifts, shifted, begun)))


@compile_once
def _ask(setup: Setup, start: Start, search: Search) -> tuple[Vector, Any]:
    # Round as `apply_updates` will, so that the user arrives at the very point that was evaluated.
    x = start.x + (rounds.ask(setup.solver, search.state) - start.x).only(start.free)
    x = jax.lax.optimization_barrier(select(search.is_checking, search.state.descent.best.x, x))
    return x, setup.layout.unpack(x)


@compile_once
def _tell(setup: Setup, start: Start, search: Search, x: Vector, new: Evaluated) -> Search:
    solver, before = setup.solver, search.state.descent.scalars
    new, was_running = jax.lax.optimization_barrier(new), before.status == RUNNING
    evaluations = search.evaluations + (was_running | search.is_checking).astype(jnp.int32)

    def pause_if_complete(state: State, turn: Turn, _: None) -> tuple[State, Search]:
        now = state.descent.scalars
        is_best = (now.best.value < before.best.value) | (now.best.norm < before.best.norm)
        moved = search.moved | is_best
        is_complete = turn.is_made & (turn.fraction < _MOST_LAG) & now.is_searching
        is_complete &= moved | (evaluations >= _PATIENCE)
        step = solver.step_length(turn.step, state.context.unit)
        after = search._replace(
            evaluations=evaluations,
            failed=search.failed | steering.has_stalled(state),
            moved=moved,
            step=jnp.where(turn.is_made, step, search.step),
        )
        state = _checked(solver, state, search.is_checking, start, new)
        return steering.pause(state, is_complete), after

    at = _at(x, start.free, new.gradient)
    state, after, _ = rounds.tell(
        solver, rounds.Run(search.state), at, new.value, pause_if_complete
    )
    has_failed = was_running & (state.status > int(Status.CONVERGED))
    state = steering.evaluate_no_more(state, state.status != RUNNING)
    return after._replace(state=state, is_checking=has_failed)


def _checked(solver: Solver, state: State, is_due: Array, start: Start, new: Evaluated) -> State:
    """After a failure, `new` is the best point's evaluation once more.

    If it has changed, as when the loss is NaN for one update, the failure says nothing of the next.
    """
    has_changed = is_due & ~_is_close(solver, state, new.value)
    at = _at(state.descent.best.x, start.free, new.gradient)
    return steering.replace_best(state, at, Best(new.value, solver.scalar(_VOID)), has_changed)


@compile_once
def _finish(
    setup: Setup, stored: TTCGState, params: Any, search: Search, frozen: Any | None, checked: Array
) -> tuple[Any, TTCGState]:
    layout, state, best = setup.layout, search.state, search.state.descent.best
    status = steering.unpause(state).status
    point = layout.unpack(best.x)
    step = jax.tree.map(lambda new, old: jnp.where(search.moved, new - old, 0), point, params)
    stride = layout.pack(step).dot(layout.pack(step))
    return step, TTCGState(
        format_version=jnp.int32(FORMAT_VERSION),
        count=optax.safe_increment(stored.count),
        params=point,
        value=state.descent.scalars.best.value,
        grad=layout.unpack(best.gradient if frozen is None else best.extra, conjugate=True),
        learning_rate=search.step,
        info=TTCGInfo(
            num_linesearch_steps=search.evaluations + checked.astype(jnp.int32),
            search_failed=search.failed | (status == jnp.int32(Status.LINE_SEARCH_FAILED)),
            status=status,
        ),
        frozen=jax.tree.map(zeros_like, stored.frozen) if frozen is None else frozen,
        carried=storage.store(layout, carried(state, stride)),
    )
