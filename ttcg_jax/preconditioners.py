"""Preconditioners that build themselves from the Hessian, for `minimize(preconditioner=...)`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ttcg_jax._grid import Grid

__all__ = ["grid"]


def grid(
    axes: int | Sequence[int] | None = None,
    radius: int = 1,
    periodic: bool | Sequence[bool] = False,
) -> Grid:
    """For unknowns on a grid or along a trajectory, so that iterations hardly grow with its size.

    It reads the Hessian's stencil off (2·radius + 1)ᵈ products for each channel, on d axes. It
    inverts that by a banded solve on one axis, and by a multigrid cycle on more. Leaves that have
    the grid's axes, with the same lengths or one less, lie on one grid. Up to 16 other unknowns
    get their whole columns, and larger leaves a diagonal. The name "grid" stands for `grid()`.

    Args:
        axes: The axes that run along the grid. The other axes are channels. None is every axis of
            the largest leaf.
        radius: How many points apart two unknowns can be, along each axis, and still share a term
            of f or a constraint: 1 for first differences, and 2 for second ones. Radius 0 gives a
            block for each point.
        periodic: Whether the grid wraps around, as with `jnp.roll`; or a flag for each grid axis.
    """
    if axes is not None:
        axes = _entries("axes", axes, "an integer, or a tuple of integers", "iu")
        if len(set(axes)) < len(axes):
            raise ValueError(f"axes names an axis twice: {axes}. Name each grid axis once.")
    if isinstance(radius, bool) or not isinstance(radius, int | np.integer):
        raise TypeError(f"radius must be one Python integer, such as 1 or 2, but it is {radius!r}.")
    if radius < 0:
        raise ValueError(f"radius must be zero or positive, but it is {radius}.")
    flags = _entries("periodic", periodic, "True or False, or a tuple of them", "b")
    if np.ndim(periodic) and axes is not None and len(flags) != len(axes):
        raise ValueError(
            f"periodic has {len(flags)} flags, but axes names {len(axes)}. Give one flag for each "
            "grid axis, or one for all."
        )
    return Grid(axes, int(radius), flags if np.ndim(periodic) else flags[0])


def _entries(name: str, value: Any, wanted: str, kinds: str) -> tuple[Any, ...]:
    entries = list(value) if isinstance(value, Sequence) or np.ndim(value) else [value]
    is_plain = all(isinstance(entry, int | np.generic) for entry in entries)
    if not (entries and is_plain and all(np.asarray(e).dtype.kind in kinds for e in entries)):
        raise TypeError(f"{name} must be {wanted}, but it is {value!r}.")
    return tuple(np.asarray(entry).item() for entry in entries)
