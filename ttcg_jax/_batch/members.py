"""What each solve of a batch has for itself, and how that joins the task that they share."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.tree_util import Partial

from ttcg_jax import _checks
from ttcg_jax._batch.grid import Place, with_numbers
from ttcg_jax._core import manual_axes
from ttcg_jax._solve.arguments.objective import Given
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling.objective import Objective, with_last
from ttcg_jax._solve.compiling.settings import is_split
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.task import Task


class Members(NamedTuple):
    """What differs between the solves. Every leaf leads with the batch axis, or is one row."""

    x0: Any = None
    args: Any = None  # a dict, by position
    frozen: Any = None  # likewise, the arrays among those of x0
    size: Any = None
    numbers: dict[Place, Any] | None = None
    found: Any = None  # the results, once there are any

    @property
    def own(self) -> tuple[Any, ...]:
        """What the objective takes besides x."""
        return self.size, self.args, self.frozen

    @property
    def length(self) -> int:
        """The number of members, or 0 where nothing is batched."""
        return next(map(len, jax.tree.leaves(self)), 0)

    def take(self, rows: Array) -> "Members":
        return jax.tree.map(lambda leaf: jnp.take(leaf, rows, 0, mode="clip"), gathered(self))

    def in_each(self, cells: "Members | None") -> "Members":
        """Every member in every cell of a grid."""
        if cells is None or not self.length:
            return self if cells is None else self._replace(numbers=cells.numbers)
        cell, member = jnp.divmod(jnp.arange(cells.length * self.length), self.length)
        return self.take(member)._replace(numbers=cells.take(cell).numbers)


def gathered(tree: Any) -> Any:
    """With no first axis split on an explicit mesh, since JAX could not pick rows from that."""

    def gather(leaf: Any) -> Any:
        if not is_split(leaf):
            return leaf
        spec = PartitionSpec(None, *jax.typeof(leaf).sharding.spec[1:])
        return jax.sharding.reshard(leaf, NamedSharding(mesh_of_leaf(leaf), spec))

    return jax.tree.map(gather, tree)


def mesh_of_leaf(leaf: Any) -> Any:
    return (jax.typeof(leaf) if _checks.is_traced(leaf) else leaf).sharding.mesh


def task_of(shared: Task, member: Members) -> Task:
    """A member's, from the one whose functions also take a member's `own`."""
    x0, size = shared.x0 if member.x0 is None else member.x0, member.size
    if size is not None:
        x0 = jnp.where(live_entries(member), x0, 0)
        size = size * 2 if jnp.iscomplexobj(x0) else size
    objective, options = _objective_of(shared, member), _options_of(shared, member)
    return shared._replace(objective=objective, x0=x0, options=options, size=size)


def _options_of(shared: Task, member: Members) -> Options:
    options = shared.options._replace(
        method=with_numbers(shared.options.method, member.numbers or {})
    )
    if options.constraints is not None:
        options = options._replace(constraints=options.constraints.given(member.own))
    if callable(options.setup):
        options = options._replace(setup=Partial(with_last, options.setup, member.own))
    if member.size is None or not callable(options.preconditioner):
        return options
    return options._replace(
        preconditioner=Partial(_masked, options.preconditioner, live_entries(member))
    )


def _objective_of(shared: Task, member: Members) -> Objective:
    """The solver sees zeros in any padding, whatever the user's code does."""
    function, product = objective = shared.objective.given(member.own)
    if member.size is None:
        return objective
    padding = live_entries(member), member.x0
    return Objective(
        Partial(_padded, function, *padding),
        product and Partial(_padded_product, product, *padding),
    )


def _padded(function: Any, live: Array, x0: Array, x: Array) -> Any:
    outputs, gradient = function(jnp.where(live, x, x0))
    return outputs, jnp.where(live, gradient, 0)


def _padded_product(product: Any, live: Array, x0: Array, x: Array, v: Array) -> Array:
    return jnp.where(live, product(jnp.where(live, x, x0), jnp.where(live, v, 0)), 0)


def _masked(function: Any, live: Array, *arguments: Any) -> Array:
    return jnp.where(live, function(*arguments), 0)


def with_padding(member: Members, result: Result) -> Result:
    """Give x back the padding that it came with."""
    if member.size is None:
        return result
    return dataclasses.replace(result, x=jnp.where(live_entries(member), result.x, member.x0))


def live_entries(member: Members) -> Array:
    return jnp.arange(len(member.x0), dtype=member.size.dtype) < member.size


def reshaped(tree: Any, shape: tuple[int, ...], axes: int) -> Any:
    """Give the first `axes` axes of every leaf this shape."""

    def reshape(leaf: Array) -> Array:
        if is_split(leaf) and shape[0] % mesh_of_leaf(leaf).size:
            leaf = gathered(leaf)
        return leaf.reshape(shape + leaf.shape[axes:])

    return jax.tree.map(reshape, tree)


def row_of(leaf: Any) -> Any:
    """What one member has of a leaf, to trace for."""
    if manual_axes.axes_of(leaf):
        return leaf[0]
    aval = jax.typeof(leaf)
    spec = aval.sharding.spec[1:]
    sharding = (
        aval.sharding.update(spec=spec) if any(spec) and not manual_axes.are_in_use() else None
    )
    return jax.ShapeDtypeStruct(aval.shape[1:], aval.dtype, sharding=sharding)


def join(given: Given, own: tuple[Any, ...]) -> Given:
    """The objective of the member that has this as its `own`."""
    size, own_args, own_frozen = own
    args = tuple(own_args.get(i, arg) for i, arg in enumerate(given.args))
    frozen = given.frozen._replace(leaves=given.frozen.leaves | own_frozen)
    return given._replace(args=args if size is None else (size, *args), frozen=frozen)
