"""Devices that exist only as descriptions, which is enough to compile for them."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies

# An 80 GB A100, in the fields of XLA's GpuDeviceInfoProto.
A100_LIMITS = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def _a100() -> jax.Device:
    limits = " ".join(f"{field}: {value}" for field, value in A100_LIMITS.items())
    config = (
        f"gpu_device_info {{ {limits} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" device_description_str: "A100 80GB" dnn_version_info { major: 9 }'
    )
    topology = topologies.get_topology_desc("a100", "cuda", topology="1x1x1", target_config=config)
    return topology.devices[0]


def _v5e() -> jax.Device:
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]


DEVICES = {"A100": _a100, "TPU v5e": _v5e}


def lower_for(device: jax.Device, function: Callable[..., Any], *inputs: Any) -> jax.stages.Lowered:
    whole = jax.NamedSharding(jax.sharding.Mesh([device], "device"), jax.P())

    def place(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=whole)

    return jax.jit(function).lower(*jax.tree.map(place, inputs))
