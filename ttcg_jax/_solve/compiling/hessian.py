"""How to multiply by an objective's Hessian. No other file makes that choice.

Forward mode over the gradient is the usual way. Reverse mode serves where a `custom_vjp` has no
forward rule. Where JAX has neither, the operator takes differences of gradients.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ttcg_jax._core.curvature.operator import Oracle
from ttcg_jax._core.geometry import Product
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.compiling.fingerprint import FOREIGN_RULE
from ttcg_jax._solve.compiling.objective import Objective
from ttcg_jax._solve.compiling.tracing import Traced, trace

# These primitives have no derivative in forward mode, though tracing one may succeed.
_NO_FORWARD_MODE = frozenset({"custom_vjp_call", "custom_lin", "call_hi_primitive_linearized"})


def early_product(function: Traced, features: frozenset[str], x: Any, *own: Any) -> Any:
    """`Objective.product`. A user's derivative rule may read changing values, so trace it now.

    `features` are those of the objective before it was differentiated.
    """
    if _NO_FORWARD_MODE & features:
        return False
    if FOREIGN_RULE not in function.features:
        return None
    return _traced_product(lambda *a: function(*a)[1], x, *own) or False


def product_of_a_sum(terms: list[Objective], shares: list[Any], x: Any) -> Any:
    """`Objective.product` for the sum of these objectives weighted by `shares`."""
    if all(term.product is None for term in terms):
        return None
    products = [
        _traced_product(lambda x, f=function: f(x)[1], x) if product is None else product
        for function, product in terms
    ]
    return all(products) and Partial(_summed, products, shares)


def _summed(products: list[Any], shares: list[Any], x: Any, v: Any) -> Any:
    def total(*changes: Any) -> Any:
        return sum(jnp.asarray(s, c.dtype) * c for s, c in zip(shares, changes, strict=True))

    return jax.tree.map(total, *(product(x, v) for product in products))


def oracle_in_a_solve(
    objective: Objective, layout: Layout, x: Vector, manifold: Product | None
) -> Oracle:
    """Forward mode, or else differences. Reverse mode would call a user's rule a second time."""

    def evaluate(x: Vector) -> Any:
        return objective.evaluate(layout, x, manifold)

    def given(x: Vector, v: Vector) -> Vector:
        change = layout.pack(objective.product(*map(layout.unpack, (x, v))), conjugate=True)
        if manifold is None:
            return change
        return jax.jvp(manifold.project, (x, objective.evaluate(layout, x)[1]), (v, change))[1]

    ambient = functools.partial(oracle_in_a_solve, objective, layout, x, None)
    if objective.product is None:
        product = _traced_product(lambda x: evaluate(x)[1], x)
    else:
        product = objective.product and given
    return Oracle(evaluate, _at_a_point(product), ambient=ambient)


def oracle_for_errors(
    objective: Objective, layout: Layout, x: Vector, manifold: Product | None
) -> Oracle:
    """Error bars need more digits than a solve does, so they try reverse mode too."""
    oracle = oracle_in_a_solve(objective, layout, x, manifold)
    if oracle.hessian is not None:
        return oracle
    product = _traced_product(lambda x: oracle.evaluate(x)[1], x, mode=_in_reverse)
    return oracle._replace(hessian=_at_a_point(product))


def oracle_for_derivatives(
    objective: Objective, layout: Layout, x: Vector, manifold: Product | None
) -> Oracle:
    """This product is differentiated again. It uses reverse mode, unless a while loop bars that."""

    def evaluate(x: Vector) -> Any:
        return objective.evaluate(layout, x, manifold)

    def gradient(x: Vector) -> Vector:
        return evaluate(x)[1]

    passes = "while" not in objective.features or _traced_product(gradient, x, mode=_in_reverse)
    hessian = functools.partial(_in_reverse if passes else _forward, gradient)
    ambient = functools.partial(oracle_for_derivatives, objective, layout, x, None)
    return Oracle(evaluate, hessian, ambient=ambient)


def _at_a_point(product: Any) -> Any:
    return (lambda x: functools.partial(product, x)) if product else None


def _forward(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    return lambda v: jax.jvp(function, (x,), (v,))[1]


def _in_reverse(gradient: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    """H is symmetric, so reverse mode multiplies by it too."""
    _, pull_back = jax.vjp(gradient, x)
    return lambda v: pull_back(v)[0]


def _traced_product(gradient: Callable[..., Any], x: Any, *own: Any, mode: Any = _forward) -> Any:
    """(x, v, *own) -> the change of `gradient(x, *own)` along v; or None if JAX has none."""

    def like_x(x: Any, *own: Any) -> Any:
        return jax.tree.map(lambda g, x: jnp.asarray(g, x.dtype), gradient(x, *own), x)

    return traced_jvp(like_x, x, *own, mode=mode)


def traced_jvp(function: Any, x: Any, *own: Any, mode: Any = _forward) -> Traced | None:
    """As `_traced_product`, for the directional derivative of any function."""
    try:
        traced = trace(lambda x, v, *own: mode(lambda x: function(x, *own), x)(v), x, x, *own)
    except Exception:  # each library refuses in its own way
        return None
    return traced if mode is _in_reverse or _NO_FORWARD_MODE.isdisjoint(traced.features) else None
