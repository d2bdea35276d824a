"""Choosing how a batch runs, from the device and from what the objective costs."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax import _checks, _threads
from ttcg_jax._batch import devices, loops
from ttcg_jax._batch.members import Members, reshaped
from ttcg_jax._batch.progress import Tally, reporting
from ttcg_jax._core.vector import is_spread
from ttcg_jax._solve.compiling.effects import (
    functions_in,
    has_effects,
    reaches_the_host,
)
from ttcg_jax._solve.compiling.programs import Static, compile_once
from ttcg_jax._solve.compiling.tracing import is_transformed, without_derivatives
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.running import segments
from ttcg_jax._solve.running.cost import Cost, cost_of
from ttcg_jax._solve.task import Task

# On a CPU, `vmap` pays where it makes matrix products of so many multiply-adds on shared data,
# and they are this share of the work.
_LEAST_SHARED_PRODUCTS, _LEAST_SHARE = 2e4, 0.3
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


def choose(
    shared: Task, members: Members, count: int, wishes: Wishes, is_cpu: bool, is_plain: bool = False
) -> Schedule:
    """For `count` solves. `is_plain`: under no transformation, and on one device."""
    share = count if wishes.mesh is None else -(-count // wishes.mesh.size)
    most = min(wishes.batch_size or share, share)
    if not is_cpu or (wishes.mesh is None and _may_be_sharded(members)):
        return Schedule(most, mesh=wishes.mesh)
    is_parallel = is_plain and not any(map(reaches_the_host, functions_in(shared)))
    threads = min(_threads.cores(), most) if is_parallel else 1
    cost = cost_of(shared.objective.traced.recording.jaxpr)
    if _gains_from_vmap(shared, members, cost):
        return Schedule(min(most // threads, _CPU_WIDTH), threads, threads, wishes.mesh)
    work = count * cost.operations if cost.is_bounded else math.inf
    each = math.ceil(min(work / _OPERATIONS_A_PART, _MOST_PARTS_A_THREAD))
    parts = min(max(each, 1) * threads, count) if threads > 1 else 1
    return Schedule(1, threads, parts, wishes.mesh)


def is_on_a_cpu(data: Any) -> bool:
    return _checks.device_of(data).platform == "cpu"


def _may_be_sharded(members: Members) -> bool:
    """Rows on a mesh that was not named may be sharded in a way that does not show."""
    return any(map(is_spread, jax.tree.leaves(members)))


def _gains_from_vmap(shared: Task, members: Members, cost: Cost) -> bool:
    common = sum(math.prod(leaf.shape) for leaf in shared.objective.traced.constants)
    own = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(members.args))
    least = max(_LEAST_SHARED_PRODUCTS, _LEAST_SHARE * cost.operations)
    return cost.in_products >= least and common >= own


def solve(
    shared: Task, members: Members, cells: Members | None, shape: tuple[int, ...], wishes: Wishes
) -> Result:
    """Solve each member in each cell of a grid. The results lead with `shape`."""
    try:
        return _solve(shared, members, cells, shape, wishes)
    except NotImplementedError:  # `vmap` has no rule for an operation, which tracing has shown
        if wishes.batch_size == 1:
            raise
    return _solve(shared, members, cells, shape, wishes._replace(batch_size=1))


def _solve(
    shared: Task, members: Members, cells: Members | None, shape: tuple[int, ...], wishes: Wishes
) -> Result:
    arguments, count = (shared, members, cells), math.prod(shape)
    is_plain = wishes.mesh is None and segments.is_plain(arguments)
    tally = Tally.of(devices.on_this_host(count, wishes.mesh)) if wishes.progress else None

    def schedule_for(is_cpu: bool) -> Schedule:
        return choose(shared, members, count, wishes, is_cpu, is_plain)._replace(tally=tally)

    schedule = schedule_for(is_on_a_cpu(arguments))
    if not is_plain:
        # A trace may be lowered for any platform; but one with effects cannot be exported.
        is_open = is_transformed() and not any(
            has_effects(f.recording.jaxpr) for f in functions_in(shared)
        )
        schedules = (schedule_for(True), schedule_for(False)) if is_open else (schedule, schedule)
        return _whole(*without_derivatives((*arguments, Static((*schedules, shape)))))
    try:
        with segments.in_segments(_part, *arguments, Static(schedule)) as begin:
            tasks = [begin(np.int32(part)).settled().finish for part in range(schedule.parts)]
            return _joined(_threads.run_all(tasks, schedule.threads), Static(shape))
    except BaseException:
        if tally is not None:
            tally.close()
        raise


def _loop(shared: Task, members: Members, count: Any, schedule: Schedule) -> segments.Loop:
    if schedule.width == 1:
        loop = loops.one_after_another(shared, members, count)
    elif schedule.width < members.length or schedule.parts > 1:
        loop = loops.side_by_side(shared, members, count, schedule.width)
    else:
        loop = loops.all_at_once(shared, members, count)
    return loop if schedule.tally is None else reporting(loop, schedule.tally)


@compile_once
def _whole(shared: Task, members: Members, cells: Members | None, static: Static) -> Result:
    on_cpu, elsewhere, shape = static.value

    def by(schedule: Schedule, shared: Task, share: Members) -> Result:
        return _loop(shared, share, share.length, schedule).finished()

    def solve_share(shared: Task, share: Members) -> Result:
        if on_cpu == elsewhere:
            return by(on_cpu, shared, share)
        cpu, default = (functools.partial(by, schedule, shared) for schedule in (on_cpu, elsewhere))
        return jax.lax.platform_dependent(share, cpu=cpu, default=default)

    results = devices.spread(solve_share, shared, members.in_each(cells), on_cpu.mesh)
    return reshaped(results, shape, 1)


def _part(
    shared: Task, members: Members, cells: Members | None, static: Static, number: Array
) -> segments.Loop:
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
