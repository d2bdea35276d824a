"""The schedules: one member after another, a few side by side, or all at once.

Each solves the first `count` members, and can pause after any number of trips.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttcg_jax._batch.members import Members, task_of, with_padding
from ttcg_jax._core import manual_axes
from ttcg_jax._core.control import any_member, select, while_loop
from ttcg_jax._core.rounds import Run
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.running.segments import Loop
from ttcg_jax._solve.stages import solve_of
from ttcg_jax._solve.task import Task

# Between two refills. A measurement holds up every slot, so they wait for twice its products too.
_TRIPS_A_TURN = 16


class Queue(NamedTuple):
    rows: Array  # the member in each slot; from `count` on, the slot is empty
    is_new: Array
    finished: Array


class Batch(NamedTuple):
    queue: Queue
    slots: Run
    results: Result


def one_after_another(shared: Task, members: Members, count: Any) -> Loop:
    """No member waits for another, and XLA makes one native function of a cheap descent."""

    def goes_on(queue: Queue, slot: Run, results: Result, left: Any) -> Array:
        return _within(left, any_member(queue.rows < count))

    def serve(queue: Queue, slot: Run, results: Result, left: Any) -> Any:
        is_new = left is None or queue.is_new
        slot, result, left = _serve(shared, members.take(queue.rows), is_new, slot, left)
        results = jax.tree.map(
            lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, queue.rows, 0),
            results,
            result,
        )
        # Under a caller's `vmap`, every batch has the same row in hand.
        is_done = ~any_member(slot.state.is_active)
        row = queue.rows + is_done.astype(jnp.int32)
        return Queue(row, is_done, row), slot, results, left

    blank, seconds, _ = _blank(shared, members, 1)
    return _looped(blank, count, goes_on, serve, seconds)


def side_by_side(shared: Task, members: Members, count: Any, width: int) -> Loop:
    """Under `vmap`, in a fixed number of slots. A finished member gives its place to the next."""
    blank, seconds, products = _blank(shared, members, width)

    def goes_on(queue: Queue, slots: Run, results: Result, left: Any) -> Array:
        return _within(left, any_member(queue.finished < count))

    def refill(queue: Queue, slots: Run, results: Result, left: Any) -> Any:
        turn = jnp.int32(_TRIPS_A_TURN + 2 * products)
        turn = turn if left is None else jnp.minimum(turn, left)
        serve = jax.vmap(functools.partial(_serve, shared, most=turn))
        slots, found, _ = serve(members.take(queue.rows), queue.is_new, slots)
        is_done = (queue.rows < count) & ~slots.state.is_active
        places = jnp.where(is_done, queue.rows, members.length)
        results = jax.tree.map(
            lambda kept, new: kept.at[places].set(new, mode="drop"), results, found
        )
        finished = queue.finished + jnp.cumsum(is_done, dtype=jnp.int32)
        rows = jnp.where(is_done, width + finished - 1, queue.rows)
        queue = Queue(rows, is_done & (rows < count), finished[-1])
        return queue, slots, results, None if left is None else left - turn

    return _looped(blank, count, goes_on, refill, seconds * width)


def all_at_once(shared: Task, members: Members, count: Any) -> Loop:
    """Under `vmap`, with no row moved, so the rows may be sharded in any way."""
    blank, seconds, _ = _blank(shared, members, None)

    def go_on(batch: Batch, most: Array | None) -> tuple[Batch, Array]:
        def serve(member: Members, is_new: Array, slot: Run) -> tuple[Run, Result]:
            return _serve(shared, member, most is None or is_new, slot, most)[:2]

        slots, results = jax.vmap(serve)(members, batch.queue.is_new, batch.slots)
        finished = jnp.sum(~slots.state.is_active, dtype=jnp.int32)
        queue = batch.queue._replace(is_new=jnp.zeros_like(batch.queue.is_new), finished=finished)
        return Batch(queue, slots, results), finished < count

    return Loop(blank, go_on, _results, seconds * members.length)


def _serve(
    shared: Task, member: Members, is_new: Any, slot: Run, most: Any
) -> tuple[Run, Result, Any]:
    """Run a member in its slot. Returns the slot, the result so far, and the trips left."""
    solve = solve_of(task_of(shared, member))
    ended = solve.run(select(is_new, solve.begun(), slot)._replace(allowance=most))
    return (
        ended._replace(allowance=None),
        with_padding(member, solve.result(ended)),
        ended.allowance,
    )


def _blank(shared: Task, members: Members, width: int | None) -> tuple[Batch, float, int]:
    """A batch before it begins; the seconds of a member's trip; and a measurement's products.

    With no `width`, each member has its own slot. A mesh may give that another type than a row
    which is picked out.
    """
    problems = []

    def begin(member: Members) -> tuple[Run, Result]:
        solve = solve_of(task_of(shared, member))
        problems.append((solve.problem.cost.seconds, solve.problem.solver.products_a_measurement))
        return solve.begun(), solve.result(solve.begun())

    def stacked(like: Any, shape: tuple[int, ...]) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape, leaf.dtype), like)

    if width is None:
        slots, results = stacked(jax.eval_shape(jax.vmap(begin), members), ())
        rows, is_new = lax.iota(jnp.int32, members.length), jnp.ones(members.length, bool)
    else:
        shape = (width,) if width > 1 else ()
        slot, result = jax.eval_shape(lambda: begin(members.take(jnp.int32(0))))
        slots, results = stacked(slot, shape), stacked(result, (members.length,))
        rows, is_new = lax.iota(jnp.int32, width).reshape(shape), jnp.ones(shape, bool)
    batch = Batch(Queue(rows, is_new, jnp.int32(0)), slots, results)
    return manual_axes.varying(batch, manual_axes.axes_of((shared.x0, members))), *problems[0]


def _looped(blank: Batch, count: Any, goes_on: Any, body: Any, seconds: float) -> Loop:
    def go_on(batch: Batch, most: Array | None) -> tuple[Batch, Array]:
        batch = Batch(*while_loop(goes_on, body, *batch, most)[:3])
        return batch, batch.queue.finished < count

    return Loop(blank, go_on, _results, seconds)


def _results(batch: Batch) -> Result:
    return batch.results


def _within(trips_left: Array | None, goes_on: Array) -> Array:
    return goes_on if trips_left is None else goes_on & (trips_left > 0)
