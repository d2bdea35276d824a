"""Checking a batch's arguments, and parting what is shared from what each member brings."""

import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ttcg_jax import _checks
from ttcg_jax._batch.grid import BYTES_A_CELL
from ttcg_jax._batch.members import Members, join, row_of
from ttcg_jax._batch.schedule import Wishes
from ttcg_jax._solve.arguments.objective import Given, check_objective
from ttcg_jax._solve.arguments.options import check_options
from ttcg_jax._solve.arguments.tables import as_array
from ttcg_jax._solve.arguments.unknowns import FrozenLeaves, parted
from ttcg_jax._solve.compiling.capture import can_trace
from ttcg_jax._solve.derivatives.errors import Wanted, check_wanted
from ttcg_jax._solve.minimize import minimize
from ttcg_jax._solve.results import history
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.running import segments
from ttcg_jax._solve.task import Task, Watching

_OPTIONS = [*inspect.signature(minimize).parameters][3:]


class Request(NamedTuple):
    """A batch, checked but not yet traced."""

    given: Given  # with None for the args that the members bring
    shared: Task  # without its objective
    members: Members
    wanted: Wanted
    constraints: Any


def check_wishes(batch_size: Any, mesh: Any, progress: Any) -> Wishes:
    if batch_size is not None and not (isinstance(batch_size, int | np.integer) and batch_size > 0):
        raise ValueError(
            f"batch_size must be None or a plain integer, 1 or more, but it is {batch_size!r}. It "
            "sets the shapes of arrays, so it cannot be traced."
        )
    if not isinstance(mesh, jax.sharding.Mesh | None):
        raise TypeError(
            f"mesh must be a mesh, such as jax.make_mesh((2,), ('batch',)), but it is {mesh!r}."
        )
    return Wishes(None if batch_size is None else int(batch_size), mesh, bool(progress))


def check_batch(
    fun: Any,
    x0: Any,
    args: Any,
    options: dict[str, Any],
    starts_name: str | None,
    batched_args: Any,
    sizes: Any,
) -> Request:
    """`starts_name` is what the caller calls a batched `x0`; None if there is just one start."""
    options = dict(options)
    if unknown := options.keys() - _OPTIONS:
        raise TypeError(f"Unknown option {min(unknown)!r}. Choose from: {', '.join(_OPTIONS)}.")
    if options.pop("callback", None) is not None:
        raise ValueError("A batch takes no callback. Use progress=True, or history=True.")
    if isinstance(x0, Result):
        raise TypeError("A batch cannot continue a result. Start it from result.x.")
    objective = check_objective(fun, args, options.pop("has_aux", False), options.pop("jac", None))
    flags = _as_flags(batched_args, len(objective.args))
    own_args = {i: jax.tree.map(as_array, arg) for i, arg in enumerate(objective.args) if flags[i]}
    objective = objective._replace(
        args=tuple(None if i in own_args else arg for i, arg in enumerate(objective.args))
    )

    def arrays_in(frozen: FrozenLeaves) -> dict[int, Any]:
        leaves = frozen.leaves.items() if starts_name else ()
        return {i: leaf for i, leaf in leaves if isinstance(leaf, jax.Array | np.ndarray)}

    def takes(x: Any, frozen: FrozenLeaves) -> bool:
        """Whether the objective takes one member. A start's Python number is no row of a batch."""
        if starts_name and not all(leaf.ndim for leaf in jax.tree.leaves(x)):
            return False
        size = None if sizes is None else np.zeros(1, np.int32)
        own = jax.tree.map(row_of, (size, own_args, arrays_in(frozen)))
        given = objective._replace(frozen=frozen, own=(own,), join=join)
        return can_trace(given, jax.tree.map(row_of, x) if starts_name else x)

    x0, frozen = parted(x0, starts_name or "x0", batch_axes=int(bool(starts_name)), can_trace=takes)
    one_start, own_frozen = x0, arrays_in(frozen)
    named = {f"args[{i}]": arg for i, arg in own_args.items()}
    if sizes is not None:
        sizes = named["sizes"] = _check_sizes(sizes, x0)
    _check_lengths(
        ({starts_name: FrozenLeaves(own_frozen).onto(x0)} if starts_name else {}) | named
    )
    if starts_name:
        one_start = jax.tree.map(lambda a: np.broadcast_to(np.zeros((), a.dtype), a.shape[1:]), x0)

    of_leaves = [options.pop(name, None) for name in ("bounds", "x_scale", "manifold")]
    wanted = check_wanted(options.pop("hess_inv", False), options.pop("errors_of", None), one_start)
    constraints, rows = options.pop("constraints", None), options.pop("history", False)
    checked = check_options(**options, can_set_up=True).with_leaves(one_start, *of_leaves)
    if sizes is not None and (checked.manifolds or constraints is not None):
        what = "manifold" if checked.manifolds else "constraints"
        raise ValueError(f"Padded starts take no {what}. Solve each size in a call of its own.")
    watching = Watching(rows=history.count_rows(rows, checked))
    shared = Task(None, None if starts_name else x0, checked, watching)  # type: ignore[arg-type]
    members = Members(x0 if starts_name else None, own_args, own_frozen, sizes)
    return Request(objective._replace(frozen=frozen), shared, members, wanted, constraints)


def check_fits(request: Request, count: Any, wishes: Wishes) -> None:
    """Refuse `count` solves whose results alone are too large, before anything is made for them."""
    members, shared = request.members, request.shared
    starts = jax.tree.leaves(shared.x0 if members.x0 is None else members.x0)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in starts)
    size //= 1 if members.x0 is None else members.length or 1
    if wishes.mesh is not None:
        share = count // wishes.mesh.size
    else:
        share = count if segments.is_plain((shared, members)) else count // jax.device_count()
    _checks.check_fits(
        f"The results of {count} solves",
        share * (2 * size + BYTES_A_CELL),
        "Take fewer members or a coarser grid, or solve them in several calls.",
    )
    history.check_fits(shared.watching.rows, share)


def _as_flags(batched_args: Any, count: int) -> list[bool]:
    flags = [batched_args] * count if isinstance(batched_args, bool) else batched_args
    is_listed = isinstance(flags, tuple | list) and all(isinstance(flag, bool) for flag in flags)
    if not is_listed or len(flags) != count:
        raise ValueError(
            f"batched_args must be True, False, or one of those for each of the {count} args, but "
            f"it is {batched_args!r}."
        )
    return list(flags)


def _check_lengths(trees: dict[str, Any]) -> None:
    lengths = {}
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            where = name + jax.tree_util.keystr(path)
            if not getattr(leaf, "shape", ()):
                raise ValueError(
                    f"{where} is {leaf!r}, which has no batch axis. Stack the members along a "
                    "leading axis, as jnp.stack does, in every leaf that is batched."
                )
            lengths[where] = leaf.shape[0]
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{where} has {length}" for where, length in lengths.items())
        raise ValueError(f"The leading axes disagree: {found}. Give each a row for every member.")


def _check_sizes(sizes: Any, x0: Any) -> Any:
    is_traced = any(map(_checks.is_traced, jax.tree.leaves(sizes)))
    sizes = jnp.asarray(sizes) if is_traced else np.asarray(sizes)
    if sizes.ndim != 1 or not sizes.size or sizes.dtype.kind not in "iu":
        raise ValueError(f"sizes must be a list or a vector of integers, but it is {sizes!r}.")
    if getattr(x0, "ndim", None) != 2:
        raise ValueError(
            "With sizes, x0 must be one array of shape (len(sizes), max(sizes)), but it has shape "
            f"{jax.tree.map(jnp.shape, x0)}. Pad each start, as jnp.pad does, and stack them."
        )
    if not is_traced and sizes.min() < 1:
        raise ValueError(f"Every size must be at least 1, but sizes holds {sizes.min()}.")
    if not is_traced and sizes.max() > x0.shape[1]:
        raise ValueError(
            f"The size {sizes.max()} is beyond the padding: the rows of x0 have {x0.shape[1]} "
            "entries. Pad them to max(sizes)."
        )
    return sizes.astype(np.int32)
