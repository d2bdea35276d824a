"""Everything that stays fixed during one solve."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.control import where
from ttcg_jax._core.geometry import Box, Geometry
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.method import Method
from ttcg_jax._core.vector import Vector

# The roundings that a sum of a few terms gathers.
_LAST_DIGITS = 8
# Those of the units, and of a proof where the Hessian is well conditioned.
_FEW_PRODUCTS = 16


class Limits(NamedTuple):
    """The stopping tests. One that is None is not compiled."""

    gtol: Array
    max_iter: Array
    max_evals: Array
    max_products: Array  # a budget of their own; or 0, if they count against `max_evals`
    gtol_l2: Array | None = None
    gtol_rel: Array | None = None
    ftol: Array | None = None
    xtol: Array | None = None


class Traits(NamedTuple):
    """What a descent must know of its kind of metric. `metrics.traits_of` gives them."""

    vectors: Any  # that it keeps
    share_of_fall: float  # an f that is below it has reached zero
    keeps_pairs: bool = False
    is_self_scaled: bool = False  # so its natural step is 1, which gains nearly all that is left


class ProductKind(NamedTuple):
    """What a product with the Hessian is."""

    is_exact: bool  # or else it is a difference of gradients
    is_call: bool  # the objective can tell that it ran, so `nfev` counts it too


class Setup(NamedTuple):
    """How a metric is built between two descents."""

    # From the curvature operator: the state of `Solver.precondition`; or those of `Dense.new`.
    build: Callable[[Any], Any]
    products: int = 0  # that a build takes. One that takes any has Newton's scale.
    period: int | None = None  # the iterations that a metric serves; None lets them grow


class Measuring(NamedTuple):
    """How the curvature is measured."""

    by: Literal["hessian", "krylov"]
    at_start: bool = False
    columns: int = 1  # of the Hessian, taken at once
    period: int | None = None  # the iterations after which a descent gets a new metric
    skips_start: Any = False  # the cap leaves no room to measure the start


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    """A method made ready for one problem: no choice is left open, and numbers have x's dtype."""

    method: Method
    memory: int | str
    traits: Traits
    learns_diagonal: bool
    precondition: Callable[..., Vector] | None  # of v; with a `setup`, of its state and v
    setup: Setup | None
    measuring: Measuring | None  # None with a tolerance, and in optax
    product_kind: ProductKind | None = None  # None if no product is taken
    limits: Limits
    has_tolerance: bool  # if not, `limits.gtol` is only an aim, and the curvature decides
    layout: Layout
    size: Any  # the number of unknowns, less any padding
    eps: float  # the rounding unit of x or f, whichever is coarser
    geometry: Geometry
    x_scale: Vector | None
    cancelled: Any = None  # the size of the terms that cancel in f, if its caller knows that

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype

    @property
    def box(self) -> Box | None:
        return self.geometry.box

    @property
    def interpolates(self) -> bool:
        """Whether an iterate may be an estimate. A measured matrix needs true gradients."""
        return self.method.line_search.interpolate and not (
            self.traits.is_self_scaled and (self.measuring or self.setup)
        )

    @property
    def measures_start(self) -> bool:
        return self.measuring is not None and self.measuring.at_start

    @property
    def products_a_measurement(self) -> int:
        """Roughly."""
        if self.measuring is None:
            return 0
        return self.layout.size if self.measuring.by == "hessian" else _FEW_PRODUCTS

    @property
    def gradient_eps(self) -> float:
        """The relative error of a gradient."""
        return self.eps

    def blur(self, x: Vector) -> Vector:
        """How far from a minimum each variable may have to stay."""
        return self.layout.blur(x)

    def set_up(self, state: Any) -> "Solver":
        """With its preconditioner a function of v alone."""
        if self.setup is None or self.precondition is None:
            return self
        return dataclasses.replace(self, precondition=functools.partial(self.precondition, state))

    def spent(self, nfev: Array, nhev: Array) -> Array:
        """What counts against `max_evals`."""
        if self.product_kind is None:
            return nfev
        calls = nhev if self.product_kind.is_call else 0
        return nfev + where(self.limits.max_products > 0, -calls, nhev)

    def products_left(self, nfev: Array, nhev: Array) -> Array:
        """The products that the caps still allow."""
        assert self.product_kind is not None
        limits = self.limits
        shared = limits.max_evals - (nfev + nhev)
        if self.product_kind.is_call:
            shared = shared - 1 if self.product_kind.is_exact else shared >> 1
        return where(limits.max_products > 0, limits.max_products - nhev, shared)

    def counted(self, nfev: Array, nhev: Array, products: Any) -> tuple[Array, Array]:
        """The counts after so many more products. Those taken together make one call."""
        assert self.product_kind is not None
        calls = jnp.minimum(products, 1) if self.product_kind.is_exact else products
        return nfev + calls * int(self.product_kind.is_call), nhev + products

    def step_length(self, step: Array, unit: Array) -> Array:
        """The α that a user sees, along the direction for f itself."""
        return step if self.traits.is_self_scaled else step * unit

    def last_digits(self, value: Array) -> Array:
        """The rounding that a value of f must be allowed."""
        terms = abs(value) if self.cancelled is None else abs(value) + self.cancelled
        return _LAST_DIGITS * self.eps * terms

    def scalar(self, value: Any) -> Array:
        return lax.convert_element_type(value, self.dtype)
