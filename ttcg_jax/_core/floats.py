"""The range of floats, and powers of two, which scale a number without rounding it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax

# A result that is within this many rounding errors of its terms may be pure rounding error.
FEW_ROUNDINGS = 4
# A gradient is rescaled once its exponent exceeds this fraction of the largest one. The rules
# multiply squared norms together, and those products must stay in range.
_SHARE_OF_RANGE = 1 / 8


def from_range(dtype: Any, formula: Callable[[float, float], float]) -> Any:
    """`formula` of the least and greatest normal number. A TPU's float64 has float32's range."""

    def of(info: Any) -> float:
        return formula(float(info.tiny), float(info.max))

    if np.dtype(dtype) != np.float64:
        return of(np.finfo(dtype))
    narrow, wide = (np.float64(of(np.finfo(kind))) for kind in (np.float32, np.float64))
    return lax.platform_dependent(tpu=lambda: narrow, default=lambda: wide)


def power_of_two(exponent: Array, dtype: Any) -> Array:
    """2**exponent, built from its bits since `exp2` need not be exact. It must be normal."""
    info, bits = np.finfo(dtype), np.dtype(f"i{np.dtype(dtype).itemsize}")
    biased = lax.convert_element_type(exponent + (info.maxexp - 1), bits)
    return lax.bitcast_convert_type(lax.shift_left(biased, bits.type(info.nmant)), dtype)


def unit_for(norm: Array) -> Array:
    """1, or else the power of two that keeps the squares of a gradient of that size in range."""
    if norm.dtype != np.float64:
        return _unit_for(norm)
    return lax.platform_dependent(
        norm, tpu=lambda n: _unit_for(n.astype(np.float32)).astype(n.dtype), default=_unit_for
    )


def _unit_for(norm: Array) -> Array:
    info, bits = np.finfo(norm.dtype), np.dtype(f"i{norm.dtype.itemsize}")
    biased = lax.shift_right_logical(lax.bitcast_convert_type(norm, bits), bits.type(info.nmant))
    exponent = lax.min(biased - (info.maxexp - 1), bits.type(info.maxexp - 2))
    is_far = (abs(exponent) > int(_SHARE_OF_RANGE * info.maxexp)) & (biased > 0)
    return power_of_two(-exponent * is_far.astype(bits), norm.dtype)
