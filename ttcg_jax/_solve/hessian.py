"""The true Hessian at a solution, for `hess_inv=True`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from ttcg_jax._core.arrays.layout import Layout
from ttcg_jax._core.arrays.vector import Vector
from ttcg_jax._solve.bounds import LeafBounds, as_box, pressed
from ttcg_jax._solve.compiled import compile_once, run_traced
from ttcg_jax._solve.objective import Objective, evaluate
from ttcg_jax._solve.result import Result
from ttcg_jax._solve.tracing import primitives_in, trace, without_derivatives
from ttcg_jax._solve.uncertainty import Uncertainty, check_fits, invert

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


def with_errors(result: Result, captured: Objective, bounds: LeafBounds | None) -> Result:
    brief = dataclasses.replace(result, aux=None, history=None, _state=None)
    return filled(result, run_on(captured, errors_at, captured, brief, bounds))


def run_on(captured: Objective, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, compiled, where it takes second derivatives of `captured`."""
    fun: Any = captured.fun
    if fun.has_rules or captured.jac:
        # A kept formula has lost its custom rules, and could not say that it has no derivative.
        traced = trace(lambda: function(*arguments))
        return run_traced(without_derivatives(traced), is_final=True)
    return compile_once(function)(*without_derivatives(arguments))


def filled(result: Result, errors: Uncertainty) -> Result:
    return dataclasses.replace(
        result, hess_inv=errors.hess_inv, stderr=errors.stderr, _hessian_flaw=errors.flaw
    )


def errors_at(
    objective: Objective, result: Result, bounds: LeafBounds | None, live: Array | None = None
) -> Uncertainty:
    """The errors of one result, with `stderr` like x. `live` masks out any padding."""
    layout = Layout.of(result.x, join=False)
    packed = layout.pack(result.x)
    eps = max(layout.eps, float(jnp.finfo(result.fun.dtype).eps))
    x, slope = _flat(packed), _flat(layout.pack(result.jac))
    free = jnp.ones(x.shape, bool) if live is None else live
    lower, upper = jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)
    if bounds is not None:
        box = as_box(bounds, layout)
        at_lower, at_upper = pressed(box, packed, layout.pack(result.jac), result.gtol)
        free &= ~(_flat(at_lower) | _flat(at_upper))
        lower, upper = (_flat(packed.zeros() + side) for side in (box.lower, box.upper))

    def gradient(x: Array) -> Array:
        return _flat(evaluate(objective, layout, _like(packed, x))[1])

    def curvature_nearby(product: Any, inverse: Array, v: Array) -> Array:
        step = jnp.sum(inverse * jnp.where(free, slope, 0)[None, :], axis=1)
        nearby = jnp.clip(x - step, lower, upper)
        curvature = jnp.sum(v * jnp.where(free, product(gradient, nearby)(v), 0))
        # Far from a minimum, a curvature that changes is no sign of a valley.
        return jnp.where(result.success, curvature, jnp.nan)

    if (product := _exact_product(gradient, x)) is None:
        value = result.fun.astype(x.dtype)
        errors = invert(
            _by_differences(gradient, x, value, lower, upper, eps), free, eps ** (2 / 3)
        )
    else:
        hessian = _columns(product(gradient, x), x)
        errors = invert(hessian, free, eps, functools.partial(curvature_nearby, product))
    return errors._replace(stderr=layout.unpack(_like(packed, errors.stderr)))


def _flat(vector: Vector) -> Array:
    def whole(block: Array) -> Array:
        sharding = jax.typeof(block).sharding
        if any(sharding.spec):
            return jax.reshard(block, sharding.update(spec=PartitionSpec()))
        return block

    return jnp.concatenate([whole(block).ravel() for block in vector.blocks])


def _like(vector: Vector, flat: Array) -> Vector:
    blocks, start = [], 0
    for like in vector.blocks:
        block = lax.slice_in_dim(flat, start, start + like.size).reshape(like.shape)
        sharding = jax.typeof(like).sharding
        blocks.append(jax.reshard(block, sharding) if any(sharding.spec) else block)
        start += like.size
    return Vector(tuple(blocks))


def _in_forward_mode(gradient: Gradient, x: Array) -> Gradient:
    return lambda v: jax.jvp(gradient, (x,), (v,))[1]


def _in_reverse_mode(gradient: Gradient, x: Array) -> Gradient:
    return lambda v: jax.vjp(gradient, x)[1](v)[0]


def _exact_product(gradient: Gradient, x: Array) -> Callable[[Gradient, Array], Gradient] | None:
    """How JAX can multiply by the Hessian, if it can: a gradient may come from the host."""
    for product in (_in_forward_mode, _in_reverse_mode):
        try:
            traced = trace(lambda x, mode=product: jax.vmap(mode(gradient, x))(x[None]), x)
        except (TypeError, ValueError, NotImplementedError):
            continue
        # Forward mode through a `custom_vjp` may be traced, and fail only when it is compiled.
        if "custom_lin" not in primitives_in(traced.recording.jaxpr):
            return product
    return None


def _columns(multiply: Gradient, x: Array) -> Array:
    def column(index: Array) -> Array:
        return multiply(
            jnp.where(jnp.arange(x.size, dtype=index.dtype) == index, 1, jnp.zeros_like(x))
        )

    if not isinstance(x.size, int) or x.size <= _COLUMNS_AT_ONCE:
        return jax.vmap(column)(jnp.arange(x.size, dtype=jnp.int32))
    # Whole groups, since a remainder would compile the objective again.
    indices = jnp.arange(x.size + -x.size % _COLUMNS_AT_ONCE, dtype=jnp.int32)
    return lax.map(column, indices, batch_size=_COLUMNS_AT_ONCE)[: x.size]


def _by_differences(
    gradient: Gradient, x: Array, value: Array, lower: Array, upper: Array, eps: float
) -> Array:
    """Central differences within the bounds, made twice: the first finds each variable's scale."""

    def column(index: Array, sizes: Array) -> Array:
        here = jnp.arange(x.size, dtype=index.dtype) == index
        move = jnp.where(here, eps ** (1 / 3) * sizes, 0)
        ends = jnp.clip(jnp.stack([x - move, x + move]), lower[None], upper[None])
        low, high = lax.map(gradient, ends)
        return (high - low) / jnp.sum(ends[1] - ends[0])

    def refine(sizes: Array, _: None) -> tuple[Array, Array]:
        hessian = lax.map(lambda i: column(i, sizes), jnp.arange(x.size, dtype=jnp.int32))
        return step_sizes(x, value, jnp.diagonal(hessian), eps), hessian

    return lax.scan(refine, jnp.maximum(jnp.abs(x), 1), length=2)[1][1]


def step_sizes(x: Array, value: Array, curvatures: Array, eps: float) -> Array:
    """What a difference's step is a share of: |x|, or near 0 the distance over which f doubles."""
    reach = jnp.sqrt(jnp.abs(value) / jnp.abs(curvatures))
    return jnp.maximum(jnp.abs(x), jnp.fmax(jnp.fmin(reach, 1), eps ** (1 / 3)))
