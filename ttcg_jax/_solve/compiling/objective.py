"""An objective once it is traced, with its `args` and its aux built in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ttcg_jax._core.geometry import Product
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.compiling.tracing import Traced, trace

# None has a derivative in forward mode, though a trace of one may succeed.
NO_FORWARD_MODE = frozenset({"custom_vjp_call", "custom_lin", "call_hi_primitive_linearized"})


class Outputs(NamedTuple):
    """What is kept of an evaluation besides the solver's own copy of value and gradient."""

    value: Array  # in the objective's dtype
    aux: Any


class Objective(NamedTuple):
    """As a pytree, it is all the data that the objective reads."""

    function: Callable[..., Any]  # x -> ((value, aux), gradient)
    # Where foreign rules decide it: (x, v) -> H·v, or False if there is no such product.
    product: Any = None

    def given(self, own: Any) -> "Objective":
        """The objective of x alone, where its functions take `own` last."""
        product = self.product and Partial(with_last, self.product, own)
        return Objective(Partial(with_last, self.function, own), product)

    @property
    def traced(self) -> Traced:
        """`function`, before it was differentiated or given anything."""
        function: Any = self.function
        while isinstance(function, Partial):
            function = function.args[0]
        return function

    @property
    def features(self) -> frozenset[str]:
        return self.traced.features

    def evaluate(
        self, layout: Layout, x: Vector, manifold: Product | None = None
    ) -> tuple[Array, Vector, Outputs]:
        """On a manifold, the gradient is the Riemannian one."""
        (value, aux), slopes = self.function(layout.unpack(x))
        gradient = layout.pack(slopes, conjugate=True)
        gradient = gradient if manifold is None else manifold.project(x, gradient)
        return value.astype(layout.dtype), gradient, Outputs(value, aux)

    def exact_product(self, layout: Layout, x: Vector, manifold: Product | None = None) -> Any:
        """(x, v) -> the change of the gradient along v, if JAX can differentiate it; or None."""
        if self.product is False:
            return None
        if self.product is None:
            return traced_product(lambda x: self.evaluate(layout, x, manifold)[1], x)

        def product(x: Vector, v: Vector) -> Vector:
            change = layout.pack(self.product(*map(layout.unpack, (x, v))), conjugate=True)
            if manifold is None:
                return change
            return jax.jvp(manifold.project, (x, self.evaluate(layout, x)[1]), (v, change))[1]

        return product


def with_gradient(function: Callable[..., Any], x: Any, *own: Any) -> Any:
    return jax.value_and_grad(function, has_aux=True)(x, *own)


def with_last(function: Callable[..., Any], last: Any, *arguments: Any) -> Any:
    return function(*arguments, last)


def forward(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    return lambda v: jax.jvp(function, (x,), (v,))[1]


def in_reverse(gradient: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    """H is symmetric, so reverse mode multiplies by it too."""
    _, pull_back = jax.vjp(gradient, x)
    return lambda v: pull_back(v)[0]


def traced_product(gradient: Callable[..., Any], x: Any, *own: Any, mode: Any = forward) -> Any:
    """(x, v, *own) -> the change of `gradient(x, *own)` along v; or None if JAX has none."""

    def like_x(x: Any, *own: Any) -> Any:
        return jax.tree.map(lambda g, x: jnp.asarray(g, x.dtype), gradient(x, *own), x)

    return traced_jvp(like_x, x, *own, mode=mode)


def traced_jvp(function: Any, x: Any, *own: Any, mode: Any = forward) -> Traced | None:
    """Likewise for any function."""
    try:
        traced = trace(lambda x, v, *own: mode(lambda x: function(x, *own), x)(v), x, x, *own)
    except Exception:  # each library refuses in its own way
        return None
    return traced if mode is in_reverse or NO_FORWARD_MODE.isdisjoint(traced.features) else None
