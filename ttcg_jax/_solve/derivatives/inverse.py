"""From a Hessian to its inverse and to standard errors, or to the reason why there are none."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax import _checks
from ttcg_jax._core.control import any_member, first_of, select
from ttcg_jax._core.curvature.hessian import FIRST_PASS_ROUNDINGS, SECOND_PASS_DIGITS
from ttcg_jax._core.curvature.operator import Operator
from ttcg_jax._core.vector import flat, shaped, times
from ttcg_jax._solve.results.uncertainty import OPEN_SHARE, Flaw, masked

# An inversion holds this many matrices: the Hessian, its eigenvectors, a workspace and the inverse.
_MATRICES_AT_ONCE = 5
# A curvature that changes by more than this share over Newton's step is unknown. On an exponential
# tail it changes by 0.63.
_MOST_CHANGE = 0.5
# A second pass is taken if an eigenvalue is within this many times its error, since the standard
# errors then have fewer than about three digits.
_ILL_CONDITIONED = 100
# That pass is believed if the gradient's change over one standard deviation agrees to this share.
# Along a flat direction, whose curvature is only rounding, the gradient does not change at all.
_MOST_DISAGREEMENT = 0.2


class Uncertainty(NamedTuple):
    hess_inv: Array
    stderr: Any
    undetermined: Any
    flaw: Array


def invert(
    hessian: Array,
    free: Array,
    eps: float,
    change_nearby: Callable[[Array], Array] | None = None,
    tangent: Callable[[Array], Array] | None = None,
    operator: Operator | None = None,
) -> Uncertainty:
    """Invert the part of a Hessian that belongs to the `free` variables that it determines.

    Args:
        hessian: As it was computed. Its asymmetry is taken as a measure of its errors.
        free: A mask of the variables.
        eps: The relative error of its entries.
        change_nearby: From the inverse, the Hessian's change over Newton's step. That is large only
            where the curvature is the solve's own error: on the floor of a curved valley, or on the
            way to infinity.
        tangent: Projects each column of a matrix onto a manifold's tangent space.
        operator: Exact products, for a second pass where the Hessian is ill-conditioned.
    """
    both, identity = free[:, None] & free[None, :], jnp.eye(free.size, dtype=hessian.dtype)
    hessian = jnp.where(both, hessian, identity)
    is_finite = jnp.all(jnp.isfinite(hessian))

    # With a diagonal of ones, neither the verdict nor the accuracy depends on the variables' units.
    diagonal = jnp.abs(jnp.diagonal(hessian))
    unit = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    scaled = jnp.where(is_finite, hessian * unit[:, None] * unit[None, :], 0)
    values, vectors = jnp.linalg.eigh(scaled)
    asymmetry = jnp.max(jnp.sum(jnp.abs(scaled - scaled.T), axis=0))
    noise = jnp.maximum(
        FIRST_PASS_ROUNDINGS * eps * jnp.maximum(jnp.max(jnp.abs(values)), 1), asymmetry
    )

    # Each column is a move of one standard deviation, independent of the others.
    is_open, signs = jnp.abs(values) <= noise, jnp.sign(values)
    first = unit[:, None] * vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), noise))[None, :]
    axes = jnp.where(free[:, None], first, 0)
    if change_nearby is not None:
        known = jnp.where(is_open[None, :], 0, axes)
        change = jnp.where(both, change_nearby(times(known * signs[None, :], known.T)), 0)
        change = times(known.T, times(jnp.where(jnp.isfinite(change), change, 0), known))
        shares, turn = jnp.linalg.eigh(change + jnp.where(is_open[None, :], identity, 0))
        axes, signs = times(axes, turn), jnp.sum(signs[:, None] * turn * turn, axis=0)
        is_open = jnp.abs(shares) > _MOST_CHANGE

    if operator is not None:
        is_due = is_finite & (jnp.abs(values[0]) < _ILL_CONDITIONED * noise)
        better, is_believed = lax.cond(
            any_member(is_due),
            lambda: _second_pass(operator, free, first),
            lambda: (axes, is_due & False),
        )
        is_believed &= is_due & (
            jnp.max(jnp.abs(better) / unit[:, None]) ** 2 < eps**-SECOND_PASS_DIGITS
        )
        refined = better, jnp.zeros_like(is_open), jnp.ones_like(signs)
        axes, is_open, signs = select(is_believed, refined, (axes, is_open, signs))

    axes = axes if tangent is None else tangent(axes)
    known = jnp.where(is_open[None, :], 0, axes)
    variance, unknown = (jnp.sum((a / unit[:, None]) ** 2, axis=1) for a in (known, axes - known))
    is_concave = jnp.any(~is_open & (signs < 0))
    undetermined = is_finite & ~is_concave & free & (unknown > OPEN_SHARE * variance)
    flaw = first_of(
        (~is_finite, Flaw.NOT_FINITE),
        (is_concave, Flaw.NOT_POSITIVE),
        (undetermined.any(), Flaw.SINGULAR),
        otherwise=int(Flaw.NONE),
    )
    is_sound = is_finite & ~is_concave & free & ~undetermined
    inverse = times(known, known.T)
    return Uncertainty(
        masked((inverse + inverse.T) / 2, is_sound),
        jnp.where(is_sound, unit * jnp.sqrt(variance), jnp.nan),
        undetermined,
        flaw,
    )


def _second_pass(operator: Operator, free: Array, axes: Array) -> tuple[Array, Array]:
    """Better axes, from the Hessian's products with these, and whether they are to be believed."""
    base, is_free = operator.base, free[:, None]
    products = operator.matrix(jnp.where(is_free, axes, 0).T).T
    lower = jnp.linalg.cholesky(times(axes.T, jnp.where(is_free, products, axes)))
    axes = lax.linalg.triangular_solve(lower, axes, lower=True, transpose_a=True)

    def curvature_by_secant(axis: Array) -> Array:
        there = base.geometry.moved(base.x, shaped(jnp.where(free, axis, 0), base.x))
        change = flat(operator.oracle.evaluate(there)[1] - base.gradient)
        return jnp.sum(axis * jnp.where(free, change, axis))

    agrees = jnp.abs(lax.map(curvature_by_secant, axes.T) - 1) < _MOST_DISAGREEMENT
    return jnp.where(is_free, axes, 0), jnp.all(agrees)


def check_fits(size: Any, dtype: Any, count: Any = 1) -> None:
    """Refuse `count` Hessians of `size` unknowns, if the device cannot hold them."""
    _checks.check_fits(
        "hess_inv=True",
        _MATRICES_AT_ONCE * count * size * size * np.dtype(dtype).itemsize,
        "Leave it out. For the errors of a few numbers, give errors_of, such as lambda x: x[:5].",
        f" to invert {'a matrix' if count == 1 else f'{count} matrices'} of {size} × {size}",
    )
