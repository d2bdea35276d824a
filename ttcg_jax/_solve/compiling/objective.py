"""An objective once it is traced, with its `args` and its aux built in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from ttcg_jax._core.geometry import Product
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.compiling.tracing import Traced


class Outputs(NamedTuple):
    """What is kept of an evaluation besides the solver's own copy of value and gradient."""

    value: Array  # in the objective's dtype
    aux: Any


class Objective(NamedTuple):
    """A traced objective. It is a pytree, whose leaves are all the data that it reads."""

    function: Callable[..., Any]  # x -> ((value, aux), gradient)
    # With custom derivative rules: (x, v) -> H·v, or False if they allow no such product. With
    # None, the product is derived from `function` later.
    product: Any = None

    def given(self, own: Any) -> "Objective":
        """The objective of x alone, with `own` bound as the last argument of its functions."""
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


def with_gradient(function: Callable[..., Any], x: Any, *own: Any) -> Any:
    return jax.value_and_grad(function, has_aux=True)(x, *own)


def with_last(function: Callable[..., Any], last: Any, *arguments: Any) -> Any:
    return function(*arguments, last)
