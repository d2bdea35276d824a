"""Spreading a batch over a mesh: each device solves its own share, and none waits for another."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ttcg_jax import _checks
from ttcg_jax._batch.members import Members, mesh_of_leaf
from ttcg_jax._solve.compiling.programs import partition


def mesh_of(members: Any) -> Any:
    """The mesh over all of which some leaf's batch axis is sharded, as far as that can be seen."""
    for leaf in jax.tree.leaves(members):
        sharding = getattr(jax.typeof(leaf) if _checks.is_traced(leaf) else leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and sharding.mesh.size > 1:
            rows_on_a_device = sharding.shard_shape(leaf.shape)[0]
            if rows_on_a_device * sharding.mesh.size == len(leaf):
                return sharding.mesh
    return None


def _is_on_a_mesh(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not jax.typeof(leaf).sharding.mesh.empty


def _with_axes(kind: AxisType, mesh: Any) -> Any:
    return mesh.update(axis_types=(kind,) * len(mesh.axis_names))


def as_one_device(mesh: Any) -> contextlib.AbstractContextManager[Any]:
    """Trace as `spread` will run it. A trace keeps its mesh, in its types and its equations."""
    return jax.sharding.use_abstract_mesh(_with_axes(AxisType.Manual, mesh.abstract_mesh))


def shareable(tree: Any) -> Any:
    """With no explicit mesh in any type, since `shard_map` cannot close over such an array."""

    def cast(leaf: Any) -> Any:
        if not _is_on_a_mesh(leaf) or not mesh_of_leaf(leaf).explicit_axes:
            return leaf
        automatic = _with_axes(AxisType.Auto, mesh_of_leaf(leaf))
        whole = NamedSharding(automatic, PartitionSpec())
        if not _checks.is_traced(leaf):
            return jax.device_put(leaf, whole)
        with jax.sharding.use_abstract_mesh(automatic):
            return jax.sharding.reshard(leaf, whole)

    return jax.tree.map(cast, tree)


def on_this_host(count: int, mesh: Any) -> int:
    """How many of `count` members this process solves, with those that fill the gaps."""
    if mesh is None:
        return count
    local = len(mesh.local_devices) if isinstance(mesh, jax.sharding.Mesh) else mesh.size
    return -(-count // mesh.size) * local


def spread(solve: Callable[[Any, Members], Any], shared: Any, members: Members, mesh: Any) -> Any:
    """`solve(shared, members)`, with the rows split evenly among the devices of `mesh`, if any."""
    if mesh is None:
        return solve(shared, members)
    count, shortfall = members.length, -members.length % mesh.size
    if shortfall:
        members = members.take(jnp.arange(count + shortfall))
    axes = zip(mesh.axis_names, mesh.axis_types, strict=True)
    explicit = tuple(name for name, kind in axes if kind == AxisType.Explicit)
    by_rows = PartitionSpec(mesh.axis_names)

    def typed(tree: Any, *spec: Any) -> Any:
        sharding = NamedSharding(mesh, PartitionSpec(*spec))
        return jax.sharding.reshard(tree, sharding) if explicit else tree

    on_a_mesh, filled = partition(shared, _is_on_a_mesh)

    def on_a_device(own: list[Array], share: Members) -> Any:
        return solve(filled(own), share)

    # The loop's carry starts alike on every device and then differs, which the check forbids.
    specs: Any = {"in_specs": (PartitionSpec(), by_rows), "out_specs": by_rows}
    sharded = jax.shard_map(on_a_device, mesh=mesh, check_vma=False, **specs)
    results = sharded(typed(on_a_mesh), typed(members, explicit))
    return jax.tree.map(lambda leaf: leaf[:count], typed(results)) if shortfall else results
