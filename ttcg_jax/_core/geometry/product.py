"""The manifolds of a pytree's leaves, as one on the solver's vector."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ttcg_jax._core.control import select
from ttcg_jax._core.geometry.manifolds import Manifold
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.vector import Vector

# A start within this many rounding errors of the manifold is left as it is, so that a continued
# solve begins at exactly the same point.
_ROUNDINGS = 8


class Product(NamedTuple):
    """The product manifold. It unpacks each leaf from its block, so that it has its own axes."""

    layout: Layout
    manifolds: Sequence[Manifold | None]

    def project(self, x: Vector, v: Vector) -> Vector:
        return self._mapped(lambda manifold, v, x: manifold.project(x, v), v, x)

    def retract(self, x: Vector, v: Vector) -> Vector:
        return self._mapped(lambda manifold, _, x, v: manifold.retract(x, v), x + v, x, v)

    def placed(self, x: Vector) -> tuple[Vector, Array]:
        """x moved onto the manifold, and whether that was possible. If not, x is unchanged."""
        point = self._mapped(lambda manifold, x: manifold._placed(x), x)
        is_flat = self._is_flat(x)
        is_found = ~point.map(lambda entry, flat: ~(jnp.isfinite(entry) | flat), is_flat).max()
        size = abs(x).only(is_flat.map(jnp.logical_not)).max()
        is_off = abs(point - x).max() > _ROUNDINGS * self.layout.eps * size
        return select(is_off & is_found, point, x), is_found

    def pace(self, v: Vector) -> Array:
        """The tangent of the largest angle by which a move of v turns any part; 0 if unknown."""
        pairs = zip(self.manifolds, self._leaves(v), strict=True)
        paces = (manifold._pace(leaf) for manifold, leaf in pairs if manifold)
        known = [pace.astype(v.dtype) for pace in paces if pace is not None]
        return functools.reduce(jnp.maximum, known, jnp.zeros((), v.dtype))

    def shared(self, sizes: Vector) -> Vector:
        """Replace each size by the largest one in its sphere or frame."""

        def largest(manifold: Manifold, leaf: Array) -> Array:
            real = jnp.maximum(jnp.real(leaf), jnp.imag(leaf)) if jnp.iscomplexobj(leaf) else leaf
            top = jnp.maximum(real, jnp.max(real, manifold._part(leaf.ndim), keepdims=True))
            return lax.complex(top, top) if jnp.iscomplexobj(leaf) else top

        return self._mapped(largest, sizes)

    def _is_flat(self, x: Vector) -> Vector:
        return self._mapped(lambda _, leaf: leaf * 0, x.zeros() + 1).map(jnp.not_equal, 0)

    def _leaves(self, vector: Vector) -> list[Array]:
        return self.layout.treedef.flatten_up_to(self.layout.unpack(vector))

    def _mapped(self, function: Callable[..., Array], vector: Vector, *others: Vector) -> Vector:
        """Replace each leaf that has a manifold by `function(manifold, leaf, *other_leaves)`."""
        rows: Any = zip(self.manifolds, *map(self._leaves, (vector, *others)), strict=True)
        leaves = [function(manifold, *row) if manifold else row[0] for manifold, *row in rows]
        return self.layout.pack(self.layout.treedef.unflatten(leaves))
