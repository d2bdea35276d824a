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
    Task,
    gathered,
    live_entries,
    objective_of,
    options_of,
    reshaped,
    wanted_of,
    with_padding,
)
from ttcg_jax._batch.schedule import Wishes
from ttcg_jax._core import manual_axes
from ttcg_jax._core.layout import Layout
from ttcg_jax._solve.arguments.objective import Given
from ttcg_jax._solve.arguments.unknowns import FrozenLeaves
from ttcg_jax._solve.compiling.capture import capture, capture_options, missing_axes
from ttcg_jax._solve.compiling.programs import Static, allowing_transfers, compile_once
from ttcg_jax._solve.compiling.settings import allowing_nans
from ttcg_jax._solve.compiling.tracing import tracers_in
from ttcg_jax._solve.constraints import derivatives
from ttcg_jax._solve.constraints.errors import errors_at
from ttcg_jax._solve.constraints.stack import capture_constraints
from ttcg_jax._solve.derivatives import errors
from ttcg_jax._solve.diagnosis import debug_numbers, noting_rounding
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.running.choices import ALWAYS_FULL, check_full_fits, pairs_for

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
        request.shared.x0 if starts is None else jax.tree.map(_row, starts),
        on_a_device,
    )
    shared, members, x, wishes = _captured_for_its_mesh(request, wishes)
    if shared.options.method._memory == "full":
        layout = Layout.of(x)
        is_cpu = schedule.is_on_a_cpu((shared, members))
        width = schedule.choose(shared, members, math.prod(shape), wishes, is_cpu).width
        check_full_fits(layout.size, layout.dtype, width)
    with allowing_nans():
        results = _solved(shared._replace(wanted=None), members, cells, shape, wishes)
        results = noting_rounding(results, shared.objective)
        if request.wanted:
            arguments = shared, members, cells, results, Static(wishes)
            results = errors.filled(results, errors.run_on(_errors, *arguments))
    debug_numbers(results, functools.partial(_call_of, request))

    if tracers_in((shared, members, cells)):
        with allowing_transfers():
            results = _for_each(_differentiable, shared, members, cells, results, wishes.mesh)
    return _with_frozen(results, request, shape)


def _row(leaf: Any) -> Any:
    if manual_axes.axes_of(leaf):
        return leaf[0]
    aval = jax.typeof(leaf)
    spec = aval.sharding.spec[1:]
    sharding = (
        aval.sharding.update(spec=spec) if any(spec) and not manual_axes.are_in_use() else None
    )
    return jax.ShapeDtypeStruct(aval.shape[1:], aval.dtype, sharding=sharding)


def _join(own: tuple[Any, ...], args: tuple[Any, ...], frozen: FrozenLeaves) -> Any:
    size, own_args, own_frozen = own
    args = tuple(own_args.get(i, arg) for i, arg in enumerate(args))
    frozen = frozen._replace(leaves=frozen.leaves | own_frozen)
    return args if size is None else (size, *args), frozen


def _call_of(request: Request, index: Array) -> tuple[Given, FrozenLeaves]:
    """The objective of the solve with this flat index. The members are on the last axis."""
    members = request.members
    args, frozen = _join(
        members.take(index % max(members.length, 1)).own, request.given.args, request.frozen
    )
    return request.given._replace(args=args), frozen


def _captured_for_its_mesh(request: Request, wishes: Wishes) -> tuple[Task, Members, Any, Wishes]:
    """Also the wishes, less a mesh whose devices cannot each run the objective alone."""
    if wishes.mesh is not None:
        given, frozen, shared = devices.shareable(request[:3])
        # JAX's refusal of a function that closes over an array on an explicit mesh.
        with contextlib.suppress(NotImplementedError), devices.as_one_device(wishes.mesh):
            return *_captured(request._replace(given=given, frozen=frozen, shared=shared)), wishes
    shared, members, x = _captured(request)
    return shared, gathered(members), x, wishes._replace(mesh=None)


def _captured(request: Request) -> tuple[Task, Members, Any]:
    """The task with the user's functions traced for one member; the members; and one's start."""

    def traced_for(x0: Any, members: Members) -> Any:
        member = jax.tree.map(_row, members)
        x = x0 if member.x0 is None else member.x0
        return x, capture(request.given, x, request.frozen, member.own, join=_join)

    shared, members = request.shared, request.members
    x, objective = traced_for(shared.x0, members)
    if axes := missing_axes(x, objective, (shared.options, shared.bounds, members)):
        x0, members = manual_axes.varying((shared.x0, members), axes)
        shared, (x, objective) = shared._replace(x0=x0), traced_for(x0, members)
    own = jax.tree.map(_row, members).own
    options = capture_options(shared.options, x, request.given, request.frozen, own, join=_join)
    constraints = capture_constraints(
        request.constraints, request.given, x, request.frozen, own, join=_join
    )
    options = options._replace(constraints=constraints)
    wanted = request.wanted.captured(x, request.given, request.frozen, own, join=_join)
    return shared._replace(objective=objective, options=options, wanted=wanted), members, x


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
    shared: Task, members: Members, cells: Members | None, results: Result, wishes: Static
) -> Any:
    def of_member(shared: Task, member: Members) -> Any:
        live = True if member.size is None else live_entries(member)
        objective, options = objective_of(shared, member), options_of(shared, member)
        arguments = member.found, shared.bounds, shared.scale, wanted_of(shared, member), live
        return errors_at(objective, options, *arguments)

    at_once = wishes.value.batch_size or _ERRORS_AT_ONCE
    return _for_each(of_member, shared, members, cells, results, wishes.value.mesh, at_once)


def _differentiable(shared: Task, member: Members) -> Result:
    inputs = tracers_in((shared, member._replace(found=None)))
    problem = objective_of(shared, member), options_of(shared, member), shared.bounds
    result = with_padding(member, derivatives.differentiable(member.found, *problem, inputs))
    return errors.with_its_derivative(result, wanted_of(shared, member))


def _for_each(
    function: Callable[[Task, Members], Any],
    shared: Task,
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

    def each(shared: Task, share: Members) -> Any:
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

    leaves = {i: spread(i, leaf) for i, leaf in request.frozen.leaves.items()}
    return dataclasses.replace(results, x=request.frozen._replace(leaves=leaves).onto(results.x))
