"""Refusing a size that cannot fit, before anything is allocated."""

import numpy as np

from ttcg_jax import _checks

# The solver's state, its copy in the loop and an objective's temporaries; no solve needs fewer.
_VECTORS = 12


def check_fits(n: int, dtype: str, solves: int = 1) -> None:
    """Raise a ValueError if `solves` solves of n unknowns cannot be held at once."""
    bytes_per_unknown = _VECTORS * np.dtype(dtype).itemsize * solves
    capacity = _checks.device_memory()
    if n * bytes_per_unknown > capacity:
        raise ValueError(
            f"n = {n:.3g} needs at least {n / 2**30 * bytes_per_unknown:.3g} GiB of memory, and "
            f"there are {capacity / 2**30:.3g}. Keep n below {capacity / bytes_per_unknown:.2g}"
            + (", or use --dtype float32." if dtype == "float64" else ".")
        )
