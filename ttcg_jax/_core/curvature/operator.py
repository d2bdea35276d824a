"""The Hessian at a point, as an operator.

The check of a minimum, built metrics, implicit derivatives and error bars all multiply through it.
With constraints the objective is the augmented Lagrangian, so it is H + JᵀWJ over the active rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core import manual_axes
from ttcg_jax._core.control import each
from ttcg_jax._core.curvature import differences
from ttcg_jax._core.curvature.interface import BasePoint
from ttcg_jax._core.curvature.linear import LinearMap
from ttcg_jax._core.vector import Vector, flat, shaped

# The columns of a matrix that are taken together. Each needs a gradient's intermediate values.
_COLUMNS_AT_ONCE = 16


class Rows(NamedTuple):
    """The term JᵀWJ of a penalised operator, by its factors."""

    forward: Callable[[Vector], Array]  # v -> J·v
    backward: Callable[[Array], Vector]  # y -> Jᵀ·y
    weights: Array  # W, which is 0 for an inactive row


class Oracle(NamedTuple):
    """The objective, as the solver calls it."""

    evaluate: Callable[[Vector], tuple[Array, Vector, Any]]  # x -> (value, gradient, extra)
    hessian: Callable[[Vector], LinearMap] | None = None  # at x; None if JAX cannot give it
    # With constraints, where JAX can give them: x -> the Lagrangian's Hessian, and the rows.
    parts: Callable[[Vector], tuple[LinearMap, Rows]] | None = None
    ambient: Callable[[], "Oracle"] | None = None  # on a manifold: of f in the space around it


class Operator(NamedTuple):
    """`base.unit` times the Hessian at `base.x`. Make one with `at`."""

    oracle: Oracle
    base: BasePoint  # its `face` is the projection, and its `error` that of a product
    exact: LinearMap | None  # or else a product is a difference of two gradients

    @classmethod
    def at(cls, oracle: Oracle, base: BasePoint) -> "Operator":
        exact = oracle.hessian and oracle.hessian(base.x)
        return cls(oracle, base._replace(is_exact=exact is not None), exact)

    def __call__(self, v: Vector) -> Vector:
        """The product, restricted to the directions in which x may move."""
        face = self.base.face
        return face(self.multiply(face(v)))

    def multiply(self, v: Vector, *, is_an_axis: bool = False) -> Vector:
        """The product, with no projection."""
        base = self.base
        if self.exact is not None:
            return self.exact(v) * base.unit
        point, h = differences.nearby(base, v, is_an_axis=is_an_axis)
        return (self.oracle.evaluate(point)[1] * base.unit - base.g) / h

    def matrix(self, directions: Array | None = None) -> Array:
        """The product with each axis, or else each row of `directions`, with no projection."""
        x, size = self.base.x, flat(self.base.x).size

        def column(index: Array) -> Array:
            if directions is not None:
                return flat(self.multiply(shaped(jnp.take(directions, index, 0, mode="clip"), x)))
            axis = shaped((lax.iota(np.int32, size) == index).astype(x.dtype), x)
            axis = manual_axes.varying(axis, manual_axes.axes_of(x))
            return flat(self.multiply(axis, is_an_axis=True))

        if self.exact is None:
            return lax.map(column, lax.iota(np.int32, size))
        if not isinstance(size, int) or size <= 2 * _COLUMNS_AT_ONCE:
            return each(column, lax.iota(np.int32, size))
        # Whole groups, since a remainder would compile the objective again.
        indices = jnp.arange(size + -size % _COLUMNS_AT_ONCE, dtype=jnp.int32)
        groups = lax.map(lambda group: each(column, group), indices.reshape(-1, _COLUMNS_AT_ONCE))
        return groups.reshape(-1, size)[:size]
