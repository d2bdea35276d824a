"""The true Hessian at a solution, for `hess_inv=True`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.control import each
from ttcg_jax._core.curvature import Site, products
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.vector import flat, shaped
from ttcg_jax._solve.arguments.per_leaf import LeafBounds
from ttcg_jax._solve.compiling.fingerprint import FOREIGN_RULE
from ttcg_jax._solve.compiling.objective import Objective, in_reverse, traced_product
from ttcg_jax._solve.compiling.programs import compile_once, run_traced
from ttcg_jax._solve.compiling.tracing import trace, without_derivatives
from ttcg_jax._solve.derivatives.site import held, site_at
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.results.uncertainty import Uncertainty, check_fits, invert

Gradient = Callable[[Array], Array]

# Each column takes the memory of a gradient's intermediate values.
_COLUMNS_AT_ONCE = 16


def check_request(hess_inv: Any, x0: Any, count: int = 1) -> bool:
    """Whether errors are wanted, once it is known that `count` solves from x0 can have them."""
    if not isinstance(hess_inv, bool | np.bool_ | None):
        raise TypeError(
            f"hess_inv must be True or False, but it is {hess_inv!r}. To start from a known "
            "inverse Hessian, pass preconditioner=lambda v: matrix @ v."
        )
    if not hess_inv:
        return False
    leaves = jax.tree.leaves(x0)
    if any(leaf.dtype.kind == "c" for leaf in leaves):
        raise TypeError(
            "hess_inv=True needs a real x0, since a complex number has two errors. Optimize its "
            "real and imaginary parts as two real leaves."
        )
    widest = max((leaf.dtype for leaf in leaves), key=lambda dtype: dtype.itemsize)
    check_fits(sum(leaf.size for leaf in leaves), widest, count)
    return True


def with_errors(
    result: Result, objective: Objective, bounds: LeafBounds | None, scale: Any
) -> Result:
    brief = dataclasses.replace(result, aux=None, history=None, _state=None)
    return filled(result, run_on(objective, errors_at, objective, brief, bounds, scale))


def run_on(objective: Objective, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, compiled, where it takes second derivatives of `objective`."""
    if FOREIGN_RULE in objective.features:
        return run_traced(without_derivatives(trace(lambda: function(*arguments))), is_final=True)
    return compile_once(function)(*without_derivatives(arguments))


def filled(result: Result, errors: Uncertainty) -> Result:
    return dataclasses.replace(
        result, hess_inv=errors.hess_inv, stderr=errors.stderr, _hessian_flaw=errors.flaw
    )


def errors_at(
    objective: Objective, result: Result, bounds: LeafBounds | None, scale: Any, live: Any = True
) -> Uncertainty:
    """The errors of one result, with `stderr` like x. `live` masks out any padding."""
    layout = Layout.of(result.x, join=False)
    site = site_at(layout, result, bounds, scale)
    x, (lower, upper) = flat(site.x), sides(site)

    def gradient(x: Array) -> Array:
        return flat(objective.evaluate(layout, shaped(x, site.x))[1])

    # JAX may have no second derivative: a gradient may come from the host.
    product = traced_product(gradient, x) or traced_product(gradient, x, mode=in_reverse)
    hessian = _by_differences(gradient, site) if product is None else _columns(product, x)
    free = free_at(site, hessian) & live

    def curvature_nearby(inverse: Array, v: Array) -> Array:
        assert product is not None
        step = jnp.sum(inverse * jnp.where(free, flat(site.g), 0)[None, :], axis=1)
        curvature = jnp.sum(v * jnp.where(free, product(jnp.clip(x - step, lower, upper), v), 0))
        # Far from a minimum, a curvature that changes is no sign of a valley.
        return jnp.where(result.success, curvature, jnp.nan)

    if product is None:
        errors = invert(hessian, free, site.eps ** (2 / 3))
    else:
        errors = invert(hessian, free, site.eps, curvature_nearby)
    return errors._replace(stderr=layout.unpack(shaped(errors.stderr, site.x)))


def sides(site: Site) -> tuple[Array, ...]:
    return tuple(flat(site.x.zeros() + side) for side in site.geometry.box or (-np.inf, np.inf))


def free_at(site: Site, hessian: Array) -> Array:
    if site.geometry.box is None:
        return jnp.ones(len(hessian), bool)
    at_lower, at_upper = held(site, shaped(1 / jnp.abs(jnp.diagonal(hessian)), site.x))
    return ~(flat(at_lower) | flat(at_upper))


def central_moves(site: Site, hessian: Array | None) -> Array:
    """The steps of central differences: a guess, or those that suit the Hessian which they gave."""
    if hessian is not None:
        weights = shaped(1 / jnp.abs(jnp.diagonal(hessian)), site.x)
        site = site._replace(weights=weights, has_weights=True)
    return flat(products.moves(site, order=2))


def _columns(product: Callable[[Array, Array], Array], x: Array) -> Array:
    def column(index: Array) -> Array:
        return product(
            x, jnp.where(jnp.arange(x.size, dtype=index.dtype) == index, 1, jnp.zeros_like(x))
        )

    if not isinstance(x.size, int) or x.size <= _COLUMNS_AT_ONCE:
        return each(column, jnp.arange(x.size, dtype=jnp.int32))
    # Whole groups, since a remainder would compile the objective again.
    indices = jnp.arange(x.size + -x.size % _COLUMNS_AT_ONCE, dtype=jnp.int32)
    groups = lax.map(lambda group: each(column, group), indices.reshape(-1, _COLUMNS_AT_ONCE))
    return groups.reshape(-1, x.size)[: x.size]


def _by_differences(gradient: Gradient, site: Site) -> Array:
    """Central differences within the bounds, made twice: the first finds each variable's unit."""
    x, (lower, upper) = flat(site.x), sides(site)

    def column(index: Array, moves: Array) -> Array:
        move = jnp.where(jnp.arange(x.size, dtype=index.dtype) == index, moves, 0)
        ends = jnp.clip(jnp.stack([x - move, x + move]), lower[None], upper[None])
        low, high = lax.map(gradient, ends)
        return (high - low) / jnp.sum(ends[1] - ends[0])

    def refine(moves: Array, _: None) -> tuple[Array, Array]:
        hessian = lax.map(lambda i: column(i, moves), jnp.arange(x.size, dtype=jnp.int32))
        return central_moves(site, hessian), hessian

    return lax.scan(refine, central_moves(site, None), length=2)[1][1]
