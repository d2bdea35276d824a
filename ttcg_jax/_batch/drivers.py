"""`multistart`, `sweep` and `sweep_sizes`."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax.sharding import Mesh

from ttcg_jax._batch import grid as grids
from ttcg_jax._batch.arguments import check_batch, check_fits, check_wishes
from ttcg_jax._batch.batch import solve_all
from ttcg_jax._batch.members import Members
from ttcg_jax._batch.results import BatchResult, SweepResult
from ttcg_jax._core.method import Method
from ttcg_jax._solve.compiling.settings import entry_point


@entry_point
def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    batched_args: bool | Sequence[bool] = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    batched_x0: bool = True,
    **options: Any,
) -> BatchResult:
    """Minimize from many starts, or fit many data sets, in one compiled program.

    Each member has its own status and counts, and trouble in one harms no other.

    Args:
        fun: `fun(x, *args)`, for one member.
        starts: An array or a pytree whose every leaf leads with the batch axis.
        args: A tuple of further arguments. Anything else is one argument.
        batched_args: Which of `args` also lead with the batch axis: True for all, or a flag for
            each. The others are shared.
        batch_size: The most members that run at once on each device. One that finishes gives its
            place to one that waits, so this bounds the working memory. None is all of them on an
            accelerator; a CPU chooses by the objective's cost.
        mesh: Split the members among all the devices of this mesh. By default, the mesh over which
            the batch axis is already sharded, if there is one.
        progress: Show a bar that counts finished members.
        batched_x0: False if `starts` is one start, which every data set shares.
        **options: Those of `minimize`, less `callback`. They are the same for every member.

    Returns:
        Every member's result, and the best.
    """
    wishes = check_wishes(batch_size, mesh, progress)
    request = check_batch(
        fun, starts, args, options, "starts" if batched_x0 else None, batched_args, None
    )
    if not (count := request.members.length):
        raise ValueError(
            "With batched_x0=False the members differ only in their args, but none is batched. "
            "Pass batched_args=True, or a flag for each."
        )
    check_fits(request, count, wishes)
    return BatchResult(solve_all(request, None, (count,), wishes))


@entry_point
def sweep_sizes(
    fun: Callable[..., Any],
    x0: Any,
    sizes: Any,
    args: Any = (),
    *,
    batched_args: bool | Sequence[bool] = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    **options: Any,
) -> BatchResult:
    """Solve one problem at many sizes, in one compiled program, by padding.

    The padding never moves, and enters neither a norm nor the period of a restart.

    Args:
        fun: `fun(x, size, *args)` gets a padded vector and a traced size, and reads `x[:size]` by
            masking. A callable `jac` gets `size` likewise.
        x0: The padded starts, a row for each size and at least `max(sizes)` long.
        sizes: The number of unknowns in each row. Repeat a size to give it several starts.
        args: As for `multistart`.
        batched_args: As for `multistart`.
        batch_size: As for `multistart`.
        mesh: As for `multistart`.
        progress: As for `multistart`.
        **options: As for `multistart`. Bounds and a preconditioner are for the padded vector.

    Returns:
        Every member's result, with `x` and `jac` padded.
    """
    if sizes is None:
        raise TypeError("sizes must give each row's number of unknowns. Without, use multistart.")
    wishes = check_wishes(batch_size, mesh, progress)
    request = check_batch(fun, x0, args, options, "x0", batched_args, sizes)
    check_fits(request, request.members.length, wishes)
    return BatchResult(
        solve_all(request, None, (request.members.length,), wishes), request.members.size
    )


@entry_point
def sweep(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Method = "jameel_abdullah",
    *,
    grid: Mapping[str, Any],
    batched_x0: bool = False,
    batched_args: bool | Sequence[bool] = False,
    sizes: Any = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    **options: Any,
) -> SweepResult:
    """Solve with every combination of a method's numbers, in one compiled program.

    Args:
        fun: `fun(x, *args)`; or `fun(x, size, *args)` with `sizes`.
        x0: The start.
        args: As for `multistart`.
        method: A name or a method. Its numbers that are not in the grid keep their values.
        grid: The values of each number to vary: a parameter of the method, such as "phi1", or a
            constant of its line search or restart, such as "c2". Where two parts share a name,
            write "line_search.tau" or "restart.eta".
        batched_x0: `x0` holds many starts, as for `multistart`. Each runs in every cell.
        batched_args: As for `multistart`. Each data set runs in every cell.
        sizes: With these, `fun` and `x0` are as for `sweep_sizes`. Each size runs in every cell.
        batch_size: As for `multistart`.
        mesh: As for `multistart`.
        progress: As for `multistart`.
        **options: As for `multistart`.

    Returns:
        The result in every cell, and the best cell.
    """
    wishes = check_wishes(batch_size, mesh, progress)
    name = "x0" if batched_x0 or sizes is not None else None
    options = {**options, "method": method}
    request = check_batch(fun, x0, args, options, name, batched_args, sizes)
    members, method = request.members, request.shared.options.method
    axes = grids.check_grid(grid, method)
    shape = tuple(map(len, axes.values())) + ((members.length,) if members.length else ())
    check_fits(request, math.prod(shape), wishes)
    cells = Members(numbers=grids.cells(axes, method))
    results = solve_all(request, cells, shape, wishes)
    return SweepResult(results, members.size, tuple(axes.values()), tuple(axes))
