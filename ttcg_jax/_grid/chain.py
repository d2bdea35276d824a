"""The direct solve, for a grid with one long axis or with few points.

Along the longest axis the points are grouped into blocks, each coupled only to the next. Block
cyclic reduction then eliminates every other block, again and again: it is Cholesky's factorisation
in an order that needs no loop over the points. Each of its steps takes a chunk of one fixed width,
so that one piece of code serves all the levels.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core import manual_axes
from ttcg_jax._core.control import while_loop
from ttcg_jax._grid import blocks
from ttcg_jax._grid.blocks import times, transposed
from ttcg_jax._grid.stencil import Lattice, along, stacked

# The last levels fill little of their chunk, so narrower chunks waste less. But each is a step.
_MOST_CHUNKS = 16
# A chunk has at least about so many entries, to be worth a step.
_LEAST_ENTRIES = 8192
# The least shift that succeeds leaves the matrix nearly singular, so about this multiple is used.
_MARGIN = 2


class Factors(NamedTuple):
    scales: Array  # which make the diagonal 1
    steps: Any  # for each step G, G·(coupling to the left), G·(to the right); for one block, G


@dataclasses.dataclass(frozen=True)
class Chain:
    """How the fields of a lattice are laid out as blocks, [unknown, block]."""

    lattice: Lattice
    channels: int
    is_dense: bool  # one block holds everything

    @property
    def _axis(self) -> int:
        return max(self.lattice.axes, key=lambda axis: self.lattice.lengths[axis])

    @property
    def _is_folded(self) -> bool:
        """A ring taken in the order 0, n − 1, 1, n − 2, … is a chain of twice the radius."""
        return self.lattice.periodic[self._axis] and not self.is_dense

    @property
    def _group(self) -> int:
        if self.is_dense:
            return self.lattice.lengths[self._axis]
        return self.lattice.radius * (1 + self._is_folded)

    @property
    def _chunks(self) -> tuple[int, int]:
        """How many the first level has, and how many blocks each eliminates."""
        length = self.lattice.lengths[self._axis]
        size = self.channels * math.prod(self.lattice.lengths) // length * self._group
        # The first block is never eliminated, so a blank one stands there.
        count = 1 + -(-length // self._group)
        wanted = min(count * size**2 // _LEAST_ENTRIES, count // 2, _MOST_CHUNKS)
        chunks = 1 << max(wanted.bit_length() - 1, 0)
        return chunks, -(-count // (2 * chunks))

    def _starts(self) -> np.ndarray:
        """Where each step writes. It reads from twice as far along."""
        chunks, width = self._chunks
        counts = [max(chunks >> level, 1) for level in range((2 * chunks * width - 1).bit_length())]
        return width * np.concatenate([np.arange(count, dtype=np.int32) for count in counts])

    def _in_blocks(self, array: Array) -> Array:
        """[..., *point] as [..., point of a block, block], with zeros to fill the chunks."""
        leading, length = array.shape[: -len(self.lattice.lengths)], array.shape[self._axis]
        array = jnp.moveaxis(array, self._axis, -1).reshape(*leading, -1, length)
        if self._is_folded:
            index = jnp.arange(length, dtype=jnp.int32)
            array = array[..., jnp.where(index % 2 == 0, index // 2, length - 1 - index // 2)]
        count = 1 if self.is_dense else 2 * math.prod(self._chunks)
        blank = 0 if self.is_dense else self._group
        widths = [(0, 0)] * (array.ndim - 1) + [(blank, count * self._group - blank - length)]
        array = jnp.pad(array, widths).reshape(*leading, -1, count, self._group)
        return array.swapaxes(-1, -2).reshape(*leading, -1, count)

    def _as_field(self, v: Array) -> Array:
        lengths = list(self.lattice.lengths)
        length, blank = lengths.pop(self._axis), 0 if self.is_dense else self._group
        v = v.reshape(-1, self._group, v.shape[-1]).swapaxes(-1, -2)
        v = v.reshape(self.channels, *lengths, -1)[..., blank : blank + length]
        if self._is_folded:
            index = jnp.arange(length, dtype=jnp.int32)
            v = v[..., jnp.minimum(2 * index, 2 * (length - index) - 1)]
        return jnp.moveaxis(v, -1, self._axis)

    def _matrix(self, bare: Array) -> tuple[Array, Array]:
        """Each block of the diagonal, and the block to its right."""
        lattice = self.lattice
        names = 1 + jnp.arange(math.prod(lattice.lengths), dtype=jnp.int32).reshape(lattice.lengths)
        haloed, offsets = lattice.with_halo(names), lattice.offsets[lattice.zero :]
        neighbours = stacked([lattice.at(haloed, offset) for offset in offsets])
        shares = np.r_[0.5, np.ones(len(offsets) - 1)].astype(bare.dtype)
        entries = bare[lattice.zero :] * along(shares, -bare.ndim)
        entries, neighbours = lax.optimization_barrier(
            (self._in_blocks(entries).swapaxes(2, 3), self._in_blocks(neighbours))
        )

        def half(step: int) -> Array:
            """The couplings at those offsets, to the block that is `step` further on."""
            partners = jnp.roll(neighbours[0], -step, -1)[None, None, None]
            matrix = blocks.total(
                jnp.where(names[None, :, None, None] == partners, values[:, :, :, None], 0)
                for names, values in zip(neighbours, entries, strict=True)
            )
            return matrix.reshape(*2 * [self.channels * neighbours.shape[1]], -1)

        own = half(0) + transposed(half(0))
        if self.is_dense:
            return own[..., 0], own[..., 0]
        if len(lattice.lengths) == 1 and not self._is_folded:  # every offset leads forward
            return own, half(1)
        return own, half(1) + jnp.roll(transposed(half(-1)), -1, -1)

    def factored(self, bare: Array, least_pivot: float) -> Factors:
        """The factors of a stencil, plus a multiple of its diagonal if it is not definite."""
        own, onward = self._matrix(bare)
        diagonal = blocks.diagonal(own)
        scales = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
        own = blocks.scaled(own, scales)
        onward = onward * scales[:, None] * jnp.roll(scales, -1, -1)[None]

        def attempt(shift: Array) -> tuple[Any, Array]:
            # Dividing keeps the diagonal at 1. A row of zeros becomes one of the identity.
            shifted = jnp.where(blocks.identity(own) == 1, 1, own / (1 + shift))
            if self.is_dense:
                return blocks.inverse_factor(shifted, least_pivot)
            return self._reduced(shifted, onward / (1 + shift), least_pivot)

        steps, shift = _with_least_shift(attempt, like=own)
        return Factors(scales * lax.rsqrt(1 + shift), steps)

    def _reduced(self, own: Array, onward: Array, least_pivot: float) -> tuple[Any, Array]:
        width = self._chunks[1]
        blank = jnp.zeros_like(own[..., :width])

        def step(carry: Any, start: Any) -> tuple[Any, Any]:
            own, onward, spill = carry
            (kept, gone), (inward, outward) = (
                _split(own, start, width),
                _split(onward, start, width),
            )
            factor, is_definite = blocks.inverse_factor(gone, least_pivot)
            left, right = times(factor, transposed(inward)), times(factor, outward)
            left, right = lax.optimization_barrier((left, right))
            passed, spill = _passed_on(times(transposed(right), right), spill)
            kept, coupling = kept - times(transposed(left), left), -times(transposed(left), right)
            # Blanks follow, since the last levels read more blocks than are left.
            own = _written(own, start, kept - passed, blank + blocks.identity(own))
            onward = _written(onward, start, coupling, blank)
            return (own, onward, spill), ((factor, left, right), is_definite)

        carry = manual_axes.alike((own, onward, blank[..., :1]))
        steps, is_definite = lax.scan(step, carry, self._starts())[1]
        return steps, is_definite.all()

    def solved(self, factors: Factors, v: Array) -> Array:
        v = self._in_blocks(v).reshape(factors.scales.shape) * factors.scales
        if self.is_dense:
            return self._as_field((blocks.solved(factors.steps, v) * factors.scales)[:, None])
        width, starts = self._chunks[1], self._starts()

        def eliminate(carry: Any, step: Any) -> tuple[Any, Array]:
            (v, spill), (start, (factor, left, right)) = carry, step
            kept, gone = _split(v, start, width)
            y = lax.optimization_barrier(times(factor, gone))
            passed, spill = _passed_on(times(transposed(right), y), spill)
            return (_written(v, start, kept - times(transposed(left), y) - passed), spill), y

        def substitute(x: Array, step: Any) -> tuple[Array, None]:
            start, (factor, left, right), y = step
            kept = lax.optimization_barrier(lax.dynamic_slice_in_dim(x, start, width + 1, -1))
            y = y - times(left, kept[:, :-1]) - times(right, kept[:, 1:])
            gone = times(transposed(factor), lax.optimization_barrier(y))
            both = jnp.stack([kept[:, :-1], gone], -1).reshape(len(x), -1)
            return _written(x, 2 * start, both), None

        v, spill, x = manual_axes.alike((v, jnp.zeros_like(v[:, :1]), jnp.zeros_like(v)))
        y = lax.scan(eliminate, (v, spill), (starts, factors.steps))[1]
        x = lax.scan(substitute, x, (starts, factors.steps, y), reverse=True)[0]
        return self._as_field(x * factors.scales)


def _split(array: Array, start: Array, width: int) -> tuple[Array, Array]:
    """The even blocks of a chunk, and the odd ones."""
    chunk = lax.dynamic_slice_in_dim(array, 2 * start, 2 * width, -1)
    return lax.optimization_barrier(tuple(lax.slice_in_dim(chunk, k, None, 2, -1) for k in (0, 1)))


def _passed_on(updates: Array, spill: Array) -> tuple[Array, Array]:
    """Each update moved to the next block. The last one spills into the next chunk."""
    updates = lax.optimization_barrier(updates)
    return jnp.concatenate([spill, updates[..., :-1]], -1), updates[..., -1:]


def _written(array: Array, start: Array, *pieces: Array) -> Array:
    update = jnp.concatenate(lax.optimization_barrier(pieces), -1)
    return lax.dynamic_update_slice_in_dim(array, update, start, -1)


def _with_least_shift(attempt: Any, like: Array) -> tuple[Any, Array]:
    """The result of `attempt(shift)` for no shift; or else for about the least that succeeds.

    It bisects the shift's exponent between those of eps and 1 / eps, in at most nine attempts.
    """
    digits, attempt = np.finfo(like.dtype).nmant, jax.jit(attempt)

    def again(result: Any, search: Any) -> Any:
        # The search's `width` is 0 before the first attempt, and negative after the last.
        shift, exponent, width = search
        result, is_definite = attempt(shift)
        is_first, is_last = width == 0, (width == 0.25) | (width == 0) & is_definite
        width = jnp.where(is_first, 2.0 ** digits.bit_length(), width) / 2
        exponent += jnp.where(is_first, 0, jnp.where(is_definite, -2 * width, 2 * width))
        following = jnp.exp2(exponent) * jnp.where(width == 0.25, _MARGIN, 1)
        return result, (
            jnp.where(is_last, shift, following),
            exponent,
            jnp.where(is_last, -1, width),
        )

    zero = manual_axes.varying(jnp.zeros((), like.dtype), manual_axes.axes_of(like))
    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(zero)[0])
    result, search = while_loop(lambda _, search: search[2] >= 0, again, blank, (zero,) * 3)
    return result, search[0]
