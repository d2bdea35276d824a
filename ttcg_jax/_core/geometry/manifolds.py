"""The manifolds of one array."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.vector import times, zeros_like

# Columns count as dependent if they are independent by fewer than this many rounding errors.
_ROUNDINGS = 16


class Manifold:
    """A set of arrays that is given by two functions.

    Args:
        project: `project(x, v)` is the part of v that is tangent at x. It must be the orthogonal
            projection, for the inner product `sum(conj(u)·v).real`.
        retract: `retract(x, v)` is a point on the manifold that equals x + v to first order, for a
            tangent v. `retract(x0, 0)` puts a start on the manifold.
    """

    project: Callable[[Array, Array], Array]
    retract: Callable[[Array, Array], Array]

    def __init__(
        self, project: Callable[[Array, Array], Array], retract: Callable[[Array, Array], Array]
    ) -> None:
        if not (callable(project) and callable(retract)):
            raise TypeError(
                "Manifold takes two functions, project(x, v) and retract(x, v), but got "
                f"{project!r} and {retract!r}."
            )
        self.project, self.retract = project, retract

    def _placed(self, x: Array) -> Array:
        """A point on the manifold near any x; NaN if there is none."""
        return self.retract(x, jnp.zeros_like(x))

    def _part(self, ndim: int) -> tuple[int, ...]:
        """The axes of one part, such as one sphere of a stack. Parts move independently."""
        return tuple(range(ndim))

    def _pace(self, v: Array) -> Array | None:
        """The tangent of the largest angle by which a move of v turns anything, if it is known."""
        return None

    def _misfit(self, shape: tuple[Any, ...]) -> str | None:
        """If this shape does not fit the manifold, the words for what is needed."""
        return None


jax.tree_util.register_pytree_node(
    Manifold, lambda m: ((m.project, m.retract), None), lambda _, functions: _unchecked(*functions)
)


def _unchecked(project: Any, retract: Any) -> Manifold:
    manifold = object.__new__(Manifold)
    manifold.project, manifold.retract = project, retract
    return manifold


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sphere(Manifold):
    """Arrays of norm 1, real or complex.

    Args:
        axis: The axis or axes along which the norm is taken. None is the whole array, and −1 makes
            each row a unit vector.
    """

    axis: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        axes = self.axis if isinstance(self.axis, tuple) else (self.axis,)
        if self.axis is not None and not (
            axes and all(isinstance(a, int | np.integer) for a in axes)
        ):
            raise TypeError(
                f"A Sphere's axis is None, an integer or a tuple of them, but it is {self.axis!r}."
            )

    def project(self, x: Array, v: Array) -> Array:  # type: ignore[override]
        """The part of v that is tangent at x."""
        return v - _scaled(x, _inner(x, v, self.axis))

    def retract(self, x: Array, v: Array) -> Array:  # type: ignore[override]
        """x + v, normalised."""
        return _normalised(x + v, self.axis)

    def _placed(self, x: Array) -> Array:
        return _normalised(_in_range(x, self.axis), self.axis)

    def _part(self, ndim: int) -> tuple[int, ...]:
        axes = range(ndim) if self.axis is None else np.atleast_1d(self.axis)
        return tuple(int(axis) % ndim for axis in axes)

    def _pace(self, v: Array) -> Array:
        return jnp.sqrt(jnp.max(_inner(v, v, self.axis)))

    def _misfit(self, shape: tuple[Any, ...]) -> str | None:
        axes = np.atleast_1d(() if self.axis is None else self.axis)
        fits = all(-len(shape) <= axis < len(shape) for axis in axes)
        fits = fits and len({axis % len(shape) for axis in axes}) == len(axes)
        return None if fits else f"the distinct axes {self.axis}"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Stiefel(Manifold):
    """Matrices with orthonormal columns, real or complex, in the last two axes.

    A real square matrix keeps the sign of its determinant, so a rotation stays one.
    """

    def project(self, x: Array, v: Array) -> Array:  # type: ignore[override]
        """The part of v that is tangent at x."""
        inner = _gram(x, v)
        return v - times(x, (inner + _adjoint(inner)) / 2)

    def retract(self, x: Array, v: Array) -> Array:  # type: ignore[override]
        """The Q of x + v = QR."""
        return _orthonormalised(x + v)[0]

    def _placed(self, x: Array) -> Array:
        # Cholesky QR squares the condition number, so the first of three passes is shifted.
        eps, columns = float(jnp.finfo(x.dtype).eps), x.shape[-1]
        x, first = _orthonormalised(Sphere(-2)._placed(x), shift=_ROUNDINGS * columns * eps)
        x, second = _orthonormalised(x)
        are_independent = jnp.min(first * second) > _ROUNDINGS * eps
        return jnp.where(are_independent, _orthonormalised(x)[0], jnp.nan)

    def _part(self, ndim: int) -> tuple[int, ...]:
        return ndim - 2, ndim - 1

    def _pace(self, v: Array) -> Array:
        return Sphere(-2)._pace(v)

    def _misfit(self, shape: tuple[Any, ...]) -> str | None:
        fits = len(shape) >= 2 and shape[-2] >= shape[-1]
        return None if fits else "a shape (..., n, p), with p ≤ n columns"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grassmann(Stiefel):
    """As `Stiefel`, for an objective that depends only on the columns' span."""

    def project(self, x: Array, v: Array) -> Array:  # type: ignore[override]
        """The part of v that changes the span of x."""
        return v - times(x, _gram(x, v))


def _inner(u: Array, v: Array, axis: Any) -> Array:
    return jnp.sum(jnp.real(jnp.conj(u) * v), axis, keepdims=True)


def _scaled(x: Array, factor: Array) -> Array:
    return x * factor.astype(x.dtype)


def _normalised(x: Array, axis: Any) -> Array:
    return _scaled(x, 1 / jnp.sqrt(_inner(x, x, axis)))


def _in_range(x: Array, axis: Any) -> Array:
    return _scaled(x, 1 / jnp.max(jnp.abs(x), axis, keepdims=True))


def _adjoint(x: Array) -> Array:
    return jnp.conj(x).mT


def _gram(x: Array, v: Array) -> Array:
    """xᴴv. On an explicit mesh, a sum over split rows must be told where to go."""
    sharding = jax.typeof(x).sharding
    whole = sharding.update(spec=jax.P(*sharding.spec[:-2])) if any(sharding.spec) else None
    return times(_adjoint(x), v, out_sharding=whole)


def _orthonormalised(x: Array, shift: float = 0) -> tuple[Array, Array]:
    """Q and the diagonal of R, by Cholesky QR, which only multiplies along the long axis."""
    gram = _gram(x, x)
    identity = zeros_like(gram) + jnp.eye(x.shape[-1], dtype=x.dtype)[(None,) * (x.ndim - 2)]
    cholesky: Any = jnp.linalg.cholesky
    for _ in gram.shape[:-2]:  # older JAX's own batching fails on an explicit mesh
        cholesky = jax.vmap(cholesky)
    lower = cholesky(gram + shift * identity)
    inverse = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    return times(x, _adjoint(inverse)), jnp.real(jnp.diagonal(lower, axis1=-2, axis2=-1))
