"""The preconditioner of one grid: from the images of its probes to its inverse."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.vector import Vector, at_random
from ttcg_jax._grid import blocks, colouring, multigrid
from ttcg_jax._grid.placement import Patch
from ttcg_jax._grid.stencil import along, plus_diagonal

# A row is the stencil's if it errs by less than this share of its terms, as a difference may.
_MOST_MISFIT = 0.02


class PatchInverse(NamedTuple):
    scales: Array  # for each channel, so that its typical diagonal entry is 1
    alone: Array  # 1 / Hᵢᵢ, scaled, for a variable that is left out of `coupled`; else 0
    coupled: multigrid.Inverse
    is_stencil: Array


def probe_count(patch: Patch) -> int:
    """The last probe is random, and tests the stencil."""
    return patch.channels * colouring.count(patch.lattice) + 1


def _scales(curvatures: Array, patch: Patch) -> Array:
    """A channel with no curvature at all takes the others' largest, or else 1."""
    is_known = (curvatures > 0) & (curvatures < np.inf)
    largest = jnp.where(is_known, curvatures, 0).max()
    curvatures = jnp.where(is_known, curvatures, jnp.where(largest > 0, largest, 1))
    return along(lax.rsqrt(curvatures), -1 - len(patch.lattice.lengths))


def at_random_for(patch: Patch, dtype: Any) -> Array:
    like = jnp.zeros((patch.channels, *patch.lattice.lengths), dtype)
    return at_random(Vector((like,)), jnp.uint32(0)).blocks[0]


def probe(patch: Patch, number: Array, curvatures: Array) -> Array:
    """Zero for a number out of range. The `curvatures` put the random probe in natural units."""
    coloured = colouring.probe(patch.lattice, patch.channels, number).astype(curvatures.dtype)
    test = at_random_for(patch, curvatures.dtype) * _scales(curvatures, patch)
    return jnp.where(number == probe_count(patch) - 1, test, coloured)


def curvatures_seen(patch: Patch, number: Array, image: Array) -> Array:
    """That probe's share in each channel's mean |Hᵢᵢ|."""
    is_seen = colouring.probe(patch.lattice, patch.channels, number) & jnp.isfinite(image)
    return jnp.where(is_seen, abs(image), 0).mean(patch.lattice.axes)


def inverted(
    patch: Patch, images: Array, first: int, curvatures: Array, free: Array | None, cycle_dtype: Any
) -> PatchInverse:
    """Its probes' images begin at `images[first]`."""
    lattice, scales = patch.lattice, _scales(curvatures, patch)
    stencil = colouring.stencil_from(lattice, images[first : first + probe_count(patch) - 1])
    stencil = lattice.with_halo(stencil * scales[None, :, None] * scales[None, None])
    misfit = _misfit(patch, stencil, images[first + probe_count(patch) - 1] * scales)
    is_stencil, own = (misfit == 0).all(), blocks.diagonal(lattice.centre(stencil))
    if lattice.radius == 0 and len(patch.leaves) > 1:
        # The factors of a square matrix share a length, but each row of one meets all of the other.
        owners = np.repeat(range(len(patch.leaves)), [leaf.channels for leaf in patch.leaves])
        is_own = along((owners[:, None] == owners)[None], -1 - len(lattice.lengths))
        stencil, is_stencil = jnp.where(is_own | is_stencil, stencil, 0), is_stencil | True
        misfit = jnp.zeros_like(misfit)
    # A wrong row is damped by its error. Chance can hide that in a row, so the mean is added too,
    # in a form that a few wrong rows hardly raise.
    typical = jnp.sqrt(misfit).mean(lattice.axes, keepdims=True) ** 2
    damping = misfit + jnp.where(own != 0, typical, 0)
    is_curved = abs(own + damping) > float(np.finfo(cycle_dtype).eps) ** 4
    is_coupled = is_curved if free is None else is_curved & free
    alone = jnp.where(is_coupled, 0, 1 / jnp.where(is_curved, abs(own + damping), 1))
    stencil = plus_diagonal(
        lattice.restricted(stencil, is_coupled), jnp.where(is_coupled, damping, 0)
    )
    coupled = multigrid.inverted(lattice, stencil, cycle_dtype)
    return PatchInverse(scales, alone, coupled, is_stencil)


def _misfit(patch: Patch, stencil: Array, image: Array) -> Array:
    """How far each row misses the image of the random probe; 0 where it is near enough."""
    lattice = patch.lattice
    test = lattice.with_halo(at_random_for(patch, image.dtype))
    misfit = abs(image - lattice.times(stencil, test))
    is_wrong = (misfit > _MOST_MISFIT * lattice.times(abs(stencil), abs(test))) & (misfit < np.inf)
    return lax.optimization_barrier(jnp.where(is_wrong, misfit, 0))


def applied(patch: Patch, inverse: PatchInverse, v: Array) -> Array:
    v, is_coupled = v * inverse.scales, inverse.alone == 0
    image = multigrid.applied(patch.lattice, inverse.coupled, jnp.where(is_coupled, v, 0))
    return jnp.where(is_coupled, image, inverse.alone * v) * inverse.scales
