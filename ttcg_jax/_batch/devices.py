"""Spreading a batch over a mesh: each device solves its own share, and none waits for another."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ttcg_jax import _checks
from ttcg_jax._batch.members import Members


def mesh_of(members: Any) -> Any:
    """The mesh over all of which some leaf's batch axis is sharded, as far as that can be seen."""
    for leaf in jax.tree.leaves(members):
        sharding = getattr(jax.typeof(leaf) if _checks.is_traced(leaf) else leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and sharding.mesh.size > 1:
            rows_on_a_device = sharding.shard_shape(leaf.shape)[0]
            if rows_on_a_device * sharding.mesh.size == len(leaf):
                return sharding.mesh
    return None


def on_this_host(count: int, mesh: Any) -> int:
    """How many of `count` members this process solves, with those that fill the gaps."""
    if mesh is None:
        return count
    local = len(mesh.local_devices) if isinstance(mesh, jax.sharding.Mesh) else mesh.size
    return -(-count // mesh.size) * local


def spread(solve: Callable[[Members], Any], members: Members, mesh: Any) -> Any:
    """`solve(members)`, with the rows split evenly among all the devices of `mesh`, if any."""
    if mesh is None:
        return solve(members)
    count, shortfall = members.length, -members.length % mesh.size
    if shortfall:
        members = members.take(jnp.arange(count + shortfall))
    axes = zip(mesh.axis_names, mesh.axis_types, strict=True)
    explicit = tuple(name for name, kind in axes if kind == AxisType.Explicit)
    by_rows = PartitionSpec(mesh.axis_names)

    def typed(tree: Any, *spec: Any) -> Any:
        sharding = NamedSharding(mesh, PartitionSpec(*spec))
        return jax.sharding.reshard(tree, sharding) if explicit else tree

    def first_rows(leaf: Array) -> Array:
        return leaf[:count]

    # The loop's carry starts alike on every device and then differs, which the check forbids.
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=by_rows, out_specs=by_rows, check_vma=False)
    results = sharded(typed(members, explicit))
    return jax.tree.map(first_rows, typed(results)) if shortfall else results
