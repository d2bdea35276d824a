"""Choosing how a batch runs, from the device and from what the objective costs."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax import _threads
from ttcg_jax._batch import devices, loops
from ttcg_jax._batch.members import Members, Task, reshaped
from ttcg_jax._batch.progress import Tally, reporting
from ttcg_jax._core.vector import is_spread
from ttcg_jax._solve.compiling.programs import Static, compile_once
from ttcg_jax._solve.compiling.traits import reaches_the_host, recordings_in
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.running import legs
from ttcg_jax._solve.running.cost import Cost, cost_of

# On a CPU, `vmap` pays where it makes matrix products of so many multiply-adds on shared data.
_LEAST_SHARED_PRODUCTS = 2e4
# More members than this side by side fall out of a core's cache.
_CPU_WIDTH = 32
# A thread that is done takes another part, so a slow member delays few others. But a part is worth
# its launch only if one evaluation of all its members takes so many operations.
_MOST_PARTS_A_THREAD, _OPERATIONS_A_PART = 4, 1e6


class Wishes(NamedTuple):
    """The user's."""

    batch_size: int | None
    mesh: Any
    progress: bool


class Schedule(NamedTuple):
    width: int  # the members side by side, in a part or on a device; 1 is one after another
    threads: int = 1
    parts: int = 1
    mesh: Any = None
    tally: Tally | None = None


def choose(shared: Task, members: Members, count: int, wishes: Wishes, is_plain: bool) -> Schedule:
    """For `count` solves. `is_plain`: under no transformation, and on one device."""
    share = count if wishes.mesh is None else -(-count // wishes.mesh.size)
    most = min(wishes.batch_size or share, share)
    if not _is_on_a_cpu((shared, members)) or (wishes.mesh is None and _may_be_sharded(members)):
        return Schedule(most, mesh=wishes.mesh)
    is_parallel = is_plain and not any(map(reaches_the_host, recordings_in(shared)))
    threads = min(_threads.cores(), most) if is_parallel else 1
    cost = cost_of(shared.objective.traced.recording.jaxpr)
    if _gains_from_vmap(shared, members, cost):
        return Schedule(min(most // threads, _CPU_WIDTH), threads, threads, wishes.mesh)
    work = count * cost.operations if cost.is_bounded else math.inf
    each = math.ceil(min(work / _OPERATIONS_A_PART, _MOST_PARTS_A_THREAD))
    parts = min(max(each, 1) * threads, count) if threads > 1 else 1
    return Schedule(1, threads, parts, wishes.mesh)


def _is_on_a_cpu(data: Any) -> bool:
    arrays = (leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array))
    placed = next((a for a in arrays if not isinstance(a, jax.core.Tracer) and a.committed), None)
    if placed is not None:
        return next(iter(placed.devices())).platform == "cpu"
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(default, "platform", default or jax.default_backend()) == "cpu"


def _may_be_sharded(members: Members) -> bool:
    """Rows on a mesh that was not named may be sharded in a way that does not show."""
    return any(map(is_spread, jax.tree.leaves(members)))


def _gains_from_vmap(shared: Task, members: Members, cost: Cost) -> bool:
    common = sum(math.prod(leaf.shape) for leaf in shared.objective.traced.constants)
    own = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(members.args))
    return cost.in_products >= max(_LEAST_SHARED_PRODUCTS, 0.3 * cost.operations) and common >= own


def solve(
    shared: Task, members: Members, cells: Members | None, shape: tuple[int, ...], wishes: Wishes
) -> Result:
    """Solve each member in each cell of a grid. The results lead with `shape`."""
    arguments, count = (shared, members, cells), math.prod(shape)
    is_plain = wishes.mesh is None and legs.is_plain(arguments)
    schedule = choose(shared, members, count, wishes, is_plain)
    if wishes.progress:
        schedule = schedule._replace(tally=Tally.of(devices.on_this_host(count, wishes.mesh)))
    if not is_plain:
        return legs.solve_whole(_whole, *arguments, Static((schedule, shape)))
    try:
        with legs.in_legs(_part, (*arguments, Static(schedule)), shared.objective) as begin:
            parts = [begin(np.int32(number)) for number in range(schedule.parts)]
            program = parts[0].compiled()
            tasks = [part._replace(program=program).finish for part in parts]
            return _joined(_threads.run_all(tasks, schedule.threads), Static(shape))
    except BaseException:
        if schedule.tally is not None:
            schedule.tally.close()
        raise


def _loop(shared: Task, members: Members, count: Any, schedule: Schedule) -> legs.Loop:
    if schedule.width == 1:
        loop = loops.one_after_another(shared, members, count)
    elif schedule.width < members.length or schedule.parts > 1:
        loop = loops.side_by_side(shared, members, count, schedule.width)
    else:
        loop = loops.all_at_once(shared, members, count)
    return loop if schedule.tally is None else reporting(loop, schedule.tally)


def _whole(shared: Task, members: Members, cells: Members | None, static: Static) -> legs.Loop:
    schedule, shape = static.value

    def solve_share(share: Members) -> Result:
        loop = _loop(shared, share, share.length, schedule)
        return loop.go_on(loop.carry, None)[2]

    def go_on(carry: None, most: Array | None) -> tuple[None, Any, Result]:
        results = devices.spread(solve_share, members.in_each(cells), schedule.mesh)
        return carry, False, reshaped(results, shape, 1)

    return legs.Loop(None, go_on, math.inf)


def _part(
    shared: Task, members: Members, cells: Members | None, static: Static, number: Array
) -> legs.Loop:
    """Part k takes every so many members from the k-th on, since neighbours are often alike."""
    schedule, pairs = static.value, members.in_each(cells)
    if schedule.parts == 1:
        return _loop(shared, pairs, pairs.length, schedule)
    rows = number + jnp.arange(0, pairs.length, schedule.parts, dtype=jnp.int32)
    return _loop(shared, pairs.take(rows), jnp.sum(rows < pairs.length, dtype=jnp.int32), schedule)


@compile_once
def _joined(parts: list[Result], shape: Static) -> Result:
    side_by_side = jax.tree.map(lambda *leaves: jnp.stack(leaves, 1), *parts)
    in_order = reshaped(side_by_side, (len(parts) * len(parts[0].fun),), 2)
    count = math.prod(shape.value)
    return reshaped(jax.tree.map(lambda leaf: leaf[:count], in_order), shape.value, 1)
