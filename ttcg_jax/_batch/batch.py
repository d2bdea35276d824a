"""A batch from end to end: traced once, solved, and given its error bars and derivatives."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax import _checks
from ttcg_jax._batch import devices, schedule
from ttcg_jax._batch.arguments import Request
from ttcg_jax._batch.members import (
    Members,
    gathered,
    join,
    live_entries,
    reshaped,
    row_of,
    task_of,
    with_padding,
)
from ttcg_jax._batch.schedule import Wishes
from ttcg_jax._core import manual_axes
from ttcg_jax._core.layout import Layout
from ttcg_jax._solve import stages
from ttcg_jax._solve.arguments.objective import Given
from ttcg_jax._solve.compiling.capture import capture, missing_axes
from ttcg_jax._solve.compiling.programs import Static, allowing_transfers, compile_once
from ttcg_jax._solve.compiling.settings import allowing_nans
from ttcg_jax._solve.compiling.tracing import tracers_in
from ttcg_jax._solve.derivatives import errors
from ttcg_jax._solve.diagnosis import debug_numbers, noting_rounding
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.running.choices import ALWAYS_FULL, check_full_fits, pairs_for
from ttcg_jax._solve.task import Task

_Shared = tuple[Task, errors.Wanted]

# Hessians that are inverted at once, unless the user says.
_ERRORS_AT_ONCE = 256


def solve_all(
    request: Request, cells: Members | None, shape: tuple[int, ...], wishes: Wishes
) -> Result:
    """Solve each member in each cell of a grid. The results lead with `shape`."""
    if wishes.mesh is None and cells is None:
        wishes = wishes._replace(mesh=devices.mesh_of(request.members))
    on_a_device = math.prod(shape) // (wishes.mesh.size if wishes.mesh else 1)
    starts = request.members.x0
    errors.check_request(
        request.wanted.inverse,
        request.shared.x0 if starts is None else jax.tree.map(row_of, starts),
        on_a_device,
    )
    (_, shared, members, wanted, _), x, wishes = _captured_for_its_mesh(request, wishes)
    if shared.options.method._memory == "full":
        layout, is_cpu = Layout.of(x), schedule.is_on_a_cpu((shared, members))
        width = schedule.choose(shared, members, math.prod(shape), wishes, is_cpu).width
        check_full_fits(layout.size, layout.dtype, width)
    batch = (shared, wanted), members, cells
    with allowing_nans():
        results = noting_rounding(_solved(shared, members, cells, shape, wishes), shared.objective)
        if wanted:
            fields = errors.run_on(_errors, *batch, results, Static(wishes))
            results = dataclasses.replace(results, **fields)
    debug_numbers(results, functools.partial(_call_of, request))

    if tracers_in(batch):
        with allowing_transfers():
            results = _for_each(_differentiable, *batch, results, wishes.mesh)
    return _with_frozen(results, request, shape)


def _call_of(request: Request, index: Array) -> Given:
    """The objective of the solve with this flat index. The members are on the last axis."""
    return join(request.given, request.members.take(index % max(request.members.length, 1)).own)


def _captured_for_its_mesh(request: Request, wishes: Wishes) -> tuple[Request, Any, Wishes]:
    """Also the wishes, less a mesh whose devices cannot each run the objective alone."""
    if wishes.mesh is not None:
        given, shared = devices.shareable((request.given, request.shared))
        # JAX's refusal of a function that closes over an array on an explicit mesh.
        with contextlib.suppress(NotImplementedError), devices.as_one_device(wishes.mesh):
            return *_captured(request._replace(given=given, shared=shared)), wishes
    traced, x = _captured(request)
    return traced._replace(members=gathered(traced.members)), x, wishes._replace(mesh=None)


def _captured(request: Request) -> tuple[Request, Any]:
    """The request with the user's functions traced for one member; and that one's start."""

    def traced_for(x0: Any, members: Members) -> tuple[Given, Any, Any]:
        member = jax.tree.map(row_of, members)
        given = request.given._replace(own=(member.own,), join=join)
        x = x0 if member.x0 is None else member.x0
        return given, x, capture(given, x)

    x0, members = request.shared.x0, request.members
    given, x, objective = traced_for(x0, members)
    if axes := missing_axes(x, objective, (request.shared.options, members)):
        x0, members = manual_axes.varying((x0, members), axes)
        given, x, objective = traced_for(x0, members)
    shared = request.shared._replace(objective=objective, x0=x0)
    shared = stages.with_options_traced(shared, given, x, request.constraints)
    wanted = request.wanted.captured(given, x)
    return request._replace(shared=shared, members=members, wanted=wanted), x


def _solved(
    shared: Task, members: Members, cells: Members | None, shape: tuple[int, ...], wishes: Wishes
) -> Result:
    """In one batch; or in two, where sizes differ in whether the default method gives them memory.

    The memory sets shapes. Left to the padded size, a small member would lose the one it needs.
    """
    options, sizes = shared.options, members.size
    is_open = options.method._memory is None and not callable(options.preconditioner)
    parts = 2 if sizes is not None and jnp.iscomplexobj(members.x0) else 1
    if (
        sizes is None
        or not is_open
        or _checks.is_traced(sizes)
        or parts * members.x0.shape[1] <= ALWAYS_FULL
    ):
        return schedule.solve(shared, members, cells, shape, wishes)
    memories = np.array([pairs_for(parts * int(size)) for size in sizes])
    groups = [rows for rows in map(np.flatnonzero, (memories > 0, memories == 0)) if rows.size]

    def solve(rows: np.ndarray) -> Result:
        task = shared._replace(options=options.with_memory(int(memories[rows].max())))
        return schedule.solve(task, _take(members, rows), cells, (*shape[:-1], len(rows)), wishes)

    return _merged(
        list(map(solve, groups)), np.argsort(np.concatenate(groups)), Static(len(shape) - 1)
    )


_take: Callable[[Members, Any], Members] = compile_once(Members.take)


@compile_once
def _merged(parts: list[Result], order: Any, axis: Static) -> Result:
    def merge(*leaves: Array) -> Array:
        return jnp.take(jnp.concatenate(leaves, axis.value), order, axis.value)

    return jax.tree.map(merge, *gathered(parts))


def _errors(
    shared: _Shared, members: Members, cells: Members | None, results: Result, wishes: Static
) -> Any:
    def of_member(shared: _Shared, member: Members) -> Any:
        (task, wanted), live = shared, True if member.size is None else live_entries(member)
        return stages.errors_at(task_of(task, member), member.found, wanted.given(member.own), live)

    at_once = wishes.value.batch_size or _ERRORS_AT_ONCE
    return _for_each(of_member, shared, members, cells, results, wishes.value.mesh, at_once)


def _differentiable(shared: _Shared, member: Members) -> Result:
    (task, wanted), inputs = shared, tracers_in((shared, member._replace(found=None)))
    result = stages.differentiable(task_of(task, member), member.found, inputs)
    return errors.with_its_derivative(with_padding(member, result), wanted.given(member.own))


def _for_each(
    function: Callable[[_Shared, Members], Any],
    shared: _Shared,
    members: Members,
    cells: Members | None,
    results: Result,
    mesh: Any,
    at_once: float = math.inf,
) -> Any:
    """`function` of each member with its result."""
    shape = results.status.shape
    pairs = members.in_each(cells)._replace(
        found=reshaped(results, (math.prod(shape),), len(shape))
    )

    def each(shared: _Shared, share: Members) -> Any:
        one = functools.partial(function, shared)
        if share.length <= at_once:
            return jax.vmap(one)(share)
        # Whole groups, since a remainder would compile the objective again.
        padded = share.take(jnp.arange(share.length + -share.length % int(at_once)))
        outputs = jax.lax.map(one, padded, batch_size=int(at_once))
        return jax.tree.map(lambda leaf: leaf[: share.length], outputs)

    return reshaped(devices.spread(each, shared, pairs, mesh), shape, 1)


def _with_frozen(results: Result, request: Request, shape: tuple[int, ...]) -> Result:
    """A frozen array gets the batch's axes too."""

    def spread(position: int, leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array | np.ndarray):
            return leaf
        return jnp.broadcast_to(leaf, shape + leaf.shape[position in request.members.frozen :])

    frozen = request.given.frozen
    leaves = {i: spread(i, leaf) for i, leaf in frozen.leaves.items()}
    return dataclasses.replace(results, x=frozen._replace(leaves=leaves).onto(results.x))
