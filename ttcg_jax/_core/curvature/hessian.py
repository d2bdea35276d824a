"""The whole Hessian, column by column: the measurement for few unknowns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core import manual_axes
from ttcg_jax._core.control import where
from ttcg_jax._core.curvature.interface import BasePoint, Curvature
from ttcg_jax._core.vector import Vector, flat, is_spread, shaped

# Marquardt's, of the first metric. It keeps the first steps to the start's basin.
_FIRST_DAMPING = 1.0
# A variable that f does not feel may move by its reach for this share of the allowed gain.
_FAINTEST = 1e-4
# A TPU pads each matrix of a batch to whole tiles, which can take a hundred times its memory.
_MATRICES_AT_ONCE = 256
# A curvature under so many times the least normal number may have lost its digits to underflow.
_UNDERFLOW = 1e3


class Hessian(NamedTuple):
    columns: Array  # a row for each, and spare rows for the last block to run over into
    count: Array  # type: ignore[assignment]

    @classmethod
    def new(cls, like: Vector, at_once: int) -> "Hessian":
        x = flat(like)
        return cls(jnp.zeros((len(x) + at_once - 1, len(x)), x.dtype), jnp.int32(0))

    def cleared(self) -> "Hessian":
        return self._replace(count=jnp.int32(0))

    @property
    def _size(self) -> int:
        return self.columns.shape[1]

    @property
    def _at_once(self) -> int:
        return len(self.columns) - self._size + 1

    @property
    def _first_row(self) -> Array | int:
        """Of the next block. Under `vmap`, a place that varies makes writing it a scatter."""
        return 0 if self._at_once == self._size else self.count

    def wanted(self) -> Array:
        return jnp.minimum(self._size - self.count, self._at_once)

    def probe(self, base: BasePoint) -> Vector:
        def axis(index: Array) -> Vector:
            entries = (lax.iota(np.int32, self._size) == index).astype(base.x.dtype)
            return manual_axes.varying(shaped(entries, base.x), manual_axes.axes_of(base.x))

        if self._at_once == 1:
            return axis(self.count)
        return jax.vmap(axis)(self._first_row + lax.iota(np.int32, self._at_once))

    def taken(self, base: BasePoint, product: Vector, count: Array) -> "Hessian":
        block = flat(product)[None] if self._at_once == 1 else jax.vmap(flat)(product)
        columns = lax.dynamic_update_slice_in_dim(self.columns, block, self._first_row, 0)
        return Hessian(columns, self.count + count)

    def curvature(self, base: BasePoint) -> Curvature:
        """In each variable's own unit, no verdict and no accuracy depends on the user's units."""
        g, reach, hessian = flat(base.free_g), flat(base.reach), self.columns[: self._size]
        # A second derivative that is not finite tells nothing.
        hessian = hessian / 2 + hessian.T / 2
        hessian, is_own = jnp.where(jnp.isfinite(hessian), hessian, 0), jnp.eye(len(g), dtype=bool)
        own = jnp.sum(jnp.where(is_own, hessian, 0), 0)
        is_seen = jnp.abs(own) > _UNDERFLOW * float(np.finfo(g.dtype).tiny)
        linear_gains = jnp.abs(g) * reach
        own_gains = jnp.where(is_seen, g * (g / jnp.abs(own)), linear_gains / base.eps)

        # To move by its reach would cost a variable all that is left to gain. At the start that is
        # much, and it is enough that no variable in which f is nearly linear leaps far.
        left = jnp.sum(jnp.minimum(own_gains, linear_gains))
        damping = (where(base.is_start, 0, left) + _FAINTEST * base.goal) / reach / reach
        stiffness = jnp.abs(own) + damping + jnp.where(base.is_start, jnp.abs(g) / reach, 0)
        unit = jnp.where(stiffness > 0, lax.rsqrt(stiffness), reach)
        scaled = (hessian + jnp.where(is_own, damping[None], 0)) * unit[None] * unit[:, None]
        if base.free is not None:
            is_free = flat(base.free)
            scaled = jnp.where(is_free[None] & is_free[:, None], scaled, is_own.astype(g.dtype))
        values, vectors = _eigh(scaled)

        axes = unit[:, None] * vectors
        slopes, sizes = jnp.sum(g[:, None] * axes, 0), jnp.abs(values) + base.error
        damped = jnp.where(base.is_start, sizes + _FIRST_DAMPING, sizes)
        # Down every concave axis at once, or else each would take a round.
        is_down = (values < -base.shift) | (lax.iota(np.int32, len(g)) == 0)
        blend = jnp.where(is_down, jnp.where(slopes > 0, -1, jnp.ones_like(g)), 0)
        blend *= lax.rsqrt(jnp.sum(blend * blend))
        return Curvature(
            weights=shaped(unit * unit, base.x),
            factor=axes * lax.rsqrt(damped)[None],
            newton=shaped(-jnp.sum(axes * (slopes / damped)[None], 1), base.x).only(base.free),
            gain=jnp.maximum(jnp.sum(slopes * slopes / sizes), jnp.max(own_gains)) / 2,
            is_bounded=True,
            rounding=base.rounding(shaped(unit * unit, base.x)).sum(),
            inward=shaped(jnp.where(is_seen & (own < 0), g / own, 0), base.x),
            own=shaped(jnp.where(is_seen, jnp.abs(own), 0), base.x),
            weakest=shaped(jnp.sum(axes * blend[None], 1), base.x).only(base.free),
            least=jnp.sum(values * blend * blend),
        )


def _plain_eigh(matrices: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrices, symmetrize_input=False)
    return values, vectors


@jax.custom_batching.custom_vmap
def _eigh(matrix: Array) -> tuple[Array, Array]:
    return _plain_eigh(matrix)


@_eigh.def_vmap
def _eigh_of_each(count: int, batched: list[bool], matrices: Array) -> tuple[Any, Any]:
    def in_groups(matrices: Array) -> tuple[Array, Array]:
        def of_row(row: Array) -> tuple[Array, Array]:
            values, vectors = _plain_eigh(row.reshape(matrices.shape[1:]))
            return values, vectors.ravel()

        # As rows, or the padded layout would spread to every matrix of the solve.
        rows = lax.optimization_barrier(matrices.reshape(count, -1))
        values, rows = lax.map(of_row, rows, batch_size=_MATRICES_AT_ONCE)
        return values, lax.optimization_barrier(rows).reshape(matrices.shape)

    if not isinstance(count, int) or count <= _MATRICES_AT_ONCE or is_spread(matrices):
        return _plain_eigh(matrices), (True, True)
    return lax.platform_dependent(matrices, tpu=in_groups, default=_plain_eigh), (True, True)
