"""Precise matrix products that are also fast on a CPU.

Since jax 0.12.2, a CPU takes up to 20 times as long for a product at the "highest" precision, which
a solve asks for on behalf of accelerators. Naming the algorithm instead is as precise, and fast.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from ttcg_jax._solve.compiling.editing import edited
from ttcg_jax._solve.compiling.fingerprint import LARGE_PRODUCT, is_a_large_product
from ttcg_jax._solve.compiling.tracing import Traced, trace

_ARE_SLOW = jax.__version_info__ >= (0, 12, 2)
_ALGORITHMS = {
    np.dtype(np.float32): lax.DotAlgorithmPreset.F32_F32_F32,
    np.dtype(np.float64): lax.DotAlgorithmPreset.F64_F64_F64,
}


def for_a_cpu(function: Traced) -> Traced:
    def named(eqn: Any, name: str, value: Any) -> Any:
        if name != "precision" or not is_a_large_product(eqn):
            return value
        dtype, *others = {variable.aval.dtype for variable in (*eqn.invars, *eqn.outvars)}
        return value if others else _ALGORITHMS.get(dtype, value)

    return edited(function, {LARGE_PRODUCT}, named) if _ARE_SLOW else function


def on_any_platform(function: Callable[[], Any]) -> Any:
    """`function()`, in a program that may yet be lowered for an accelerator."""
    if not _ARE_SLOW or jax.default_backend() != "cpu":
        return function()
    traced = trace(function)
    if LARGE_PRODUCT not in traced.features:
        return traced()
    return lax.platform_dependent(cpu=lambda: for_a_cpu(traced)(), default=lambda: traced())
