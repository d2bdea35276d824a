"""The preconditioner of one grid: from the images of its probes to its inverse."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.vector import Vector, at_random
from ttcg_jax._grid import blocks, colouring, multigrid
from ttcg_jax._grid.placement import Patch
from ttcg_jax._grid.stencil import along

# A row is the stencil's if it errs by less than this share of its terms, as a difference may.
_MOST_MISFIT = 0.02


class Readings(NamedTuple):
    """What the probes of a patch have shown so far."""

    entries: Array  # see `colouring.blank`
    curvatures: Array  # each channel's mean |Hᵢᵢ|, if there are several
    test: Array  # the image of the last probe, which is random
    floors: Array | None = None  # the least that each diagonal entry should be


class PatchInverse(NamedTuple):
    scales: Array  # for each channel, so that its typical diagonal entry is 1
    alone: Array  # 1 / Hᵢᵢ, scaled, for a variable that is left out of `coupled`; else 0
    coupled: multigrid.Inverse
    is_misfit: Array


def probe_count(patch: Patch) -> int:
    return patch.channels * colouring.count(patch.lattice) + 1


def blank(patch: Patch, dtype: Any) -> Readings:
    entries = colouring.blank(patch.lattice, patch.channels, dtype)
    return Readings(entries, jnp.zeros(patch.channels, dtype), entries[0, 0])


def _scales(curvatures: Array, patch: Patch) -> Array:
    """A channel with no curvature at all takes the others' largest, or else 1."""
    curvatures = jnp.where(curvatures > 0, curvatures, curvatures.max())
    return along(jnp.where(curvatures > 0, lax.rsqrt(curvatures), 1), -1 - len(patch.lattice.axes))


def at_random_for(patch: Patch, dtype: Any) -> Array:
    like = jnp.zeros((patch.channels, *patch.lattice.lengths), dtype)
    return at_random(Vector((like,)), jnp.uint32(0)).blocks[0]


def probe(patch: Patch, number: Array, readings: Readings) -> Array:
    """Zero for a number out of range. The random probe is in each channel's natural unit."""
    test = at_random_for(patch, readings.test.dtype)
    test = test * _scales(readings.curvatures, patch) if patch.channels > 1 else test
    coloured = colouring.probe(patch.lattice, patch.channels, number).astype(test.dtype)
    return jnp.where(number == probe_count(patch) - 1, test, coloured)


def with_image(patch: Patch, readings: Readings, number: Array, image: Array) -> Readings:
    lattice, (entries, curvatures, test, _) = patch.lattice, readings
    if patch.channels > 1:
        is_probed = colouring.probe(lattice, patch.channels, number)
        curvatures += jnp.where(is_probed, abs(image), 0).mean(lattice.axes)
    test = jnp.where(number == probe_count(patch) - 1, image, test)
    return Readings(colouring.with_image(lattice, entries, number, image), curvatures, test)


def with_floors(readings: Readings, x: Array, gradient: Array) -> Readings:
    """With the curvatures at which each variable's own Newton step is its channel's largest entry.

    Where f is nearly linear, that step could otherwise dwarf every other and stall the line search.
    """
    extent = abs(x).max(range(1, x.ndim), keepdims=True)
    return readings._replace(floors=jnp.where(extent > 0, abs(gradient) / extent, 0))


def inverted(
    patch: Patch, readings: Readings, free: Array | None, cycle_dtype: Any
) -> PatchInverse:
    lattice, (entries, curvatures, test, floors) = patch.lattice, readings
    has_channels = patch.channels > 1
    scales = _scales(curvatures if has_channels else abs(test).mean(lattice.axes), patch)
    bare = colouring.stencil_from(lattice, entries)
    stencil = lattice.with_halo(bare * scales[None, :, None] * scales[None, None])
    misfit = _misfit(patch, stencil, test * scales if has_channels else test * scales * scales)
    is_misfit, own = misfit.max() > 0, blocks.diagonal(lattice.centre(stencil))
    if lattice.radius == 0 and len(patch.leaves) > 1:
        # The factors of a square matrix share a length, but each row of one meets all of the other.
        owners = np.repeat(range(len(patch.leaves)), [leaf.channels for leaf in patch.leaves])
        is_own = along((owners[:, None] == owners)[None], -1 - len(lattice.axes))
        stencil = jnp.where(is_own | ~is_misfit, stencil, 0)
        is_misfit, misfit = jnp.zeros_like(is_misfit), jnp.zeros_like(misfit)
    # A wrong row is damped by its error. Chance can hide that in a row, so the mean is added too,
    # in a form that a few wrong rows hardly raise.
    typical = jnp.sqrt(misfit).mean(lattice.axes, keepdims=True) ** 2
    damping = misfit + jnp.where(own != 0, typical, 0)
    if floors is not None:  # a typical curvature is never raised, since x may just have begun small
        damping += jnp.where(own < 0, 0, jnp.maximum(jnp.fmin(floors * scales**2, 1) - own, 0))
    dtype = cycle_dtype if multigrid.has_cycle(lattice, patch.channels) else stencil.dtype
    is_curved = abs(own + damping) > multigrid.negligible(dtype)
    is_coupled = is_curved if free is None else is_curved & free
    alone = jnp.where(is_coupled, 0, 1 / jnp.where(is_curved, abs(own + damping), 1))
    bare = lattice.at(stencil) if free is None else lattice.restricted(stencil, free)
    bare = lattice.plus_diagonal(bare, jnp.where(is_coupled, damping, 0))
    if has_channels:  # both triangles of a point's own block were probed, and need not agree
        is_own = along(np.arange(len(bare)) == lattice.zero, -bare.ndim)
        is_lower = along(np.tri(patch.channels, dtype=bool)[None], -1 - len(lattice.axes))
        bare = jnp.where(is_own & is_lower, bare.swapaxes(1, 2), bare)
    coupled = multigrid.inverted(lattice, bare, dtype)
    return PatchInverse(scales, alone.astype(dtype), coupled, is_misfit)


def _misfit(patch: Patch, stencil: Array, image: Array) -> Array:
    """How far each row misses the image of the random probe; 0 where it is near enough."""
    lattice = patch.lattice
    test = lattice.with_halo(at_random_for(patch, image.dtype))
    misfit = abs(image - lattice.times(stencil, test))
    is_wrong = misfit > _MOST_MISFIT * (abs(image) + abs(blocks.diagonal(lattice.centre(stencil))))
    return lax.optimization_barrier(jnp.where(is_wrong, misfit, 0))


def applied(patch: Patch, inverse: PatchInverse, v: Array) -> Array:
    scales, alone, coupled, _ = inverse
    size: Any = 1
    if alone.dtype != v.dtype:  # this keeps v within the range of the narrower type
        size = (abs(v).max(patch.lattice.axes, keepdims=True) * scales).max()
        size = jnp.where(size > 0, size, 1)
    r = lax.optimization_barrier((v * (scales / size)).astype(alone.dtype))
    image = multigrid.applied(patch.lattice, coupled, jnp.where(alone == 0, r, 0))
    return jnp.where(alone == 0, image, alone * r).astype(v.dtype) * (scales * size)
