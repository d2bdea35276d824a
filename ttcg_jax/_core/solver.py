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

# A value of f is trusted to within this many rounding errors, as befits a sum of a few terms.
_LAST_DIGITS = 8
# A guess at the products in a Krylov measurement: enough to find the variables' scales, and for
# the proof if the Hessian is well conditioned.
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

    vectors: Any  # the number of vectors that the metric stores
    share_of_fall: float  # f counts as zero once it is below this fraction of its total decrease
    keeps_pairs: bool = False
    is_self_scaled: bool = False  # as in Newton's method, a step of 1 gains nearly all there is


class ProductKind(NamedTuple):
    """How a Hessian-vector product is computed and counted."""

    is_exact: bool  # or else it is a difference of gradients
    is_call: bool  # it visibly calls the objective, as by a callback, so `nfev` counts it too


class Setup(NamedTuple):
    """How a metric is built between two descents."""

    # It takes the curvature operator, and returns the state for `Solver.precondition` or, with full
    # memory, the arguments of `Dense.new`.
    build: Callable[[Any], Any]
    products: int = 0  # in one build. If there are any, the metric has the inverse Hessian's scale.
    period: int | None = None  # the iterations between builds; with None, the interval grows


class Measuring(NamedTuple):
    """How the curvature is measured."""

    by: Literal["hessian", "krylov"]
    at_start: bool = False
    columns: int = 1  # the number of the Hessian's columns that are computed at once
    period: int | None = None  # the iterations after which a descent gets a new metric
    skips_start: Any = False  # the cap leaves no room to measure the start


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    """A method made ready for one problem: no choice is left open, and numbers have x's dtype."""

    method: Method
    memory: int | str
    traits: Traits
    learns_diagonal: bool
    precondition: Callable[..., Vector] | None  # v -> M⁻¹v; with a `setup`, (state, v) -> M⁻¹v
    setup: Setup | None
    measuring: Measuring | None  # None with a tolerance, and in optax
    product_kind: ProductKind | None = None  # None if no product is taken
    limits: Limits
    has_tolerance: bool  # if not, `limits.gtol` is only an aim, and the curvature decides
    layout: Layout
    size: Any  # the number of unknowns, less any padding
    eps: float  # the machine epsilon of x or f, whichever is larger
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
    def proves(self) -> bool:
        """Whether it checks a minimum by a Krylov measurement."""
        return self.measuring is not None and self.measuring.by == "krylov"

    @property
    def proves_with_its_metric(self) -> bool:
        """Whether a matrix that the descent has learned preconditions that."""
        return self.proves and self.traits.is_self_scaled and not (self.setup or self.precondition)

    @property
    def polishes(self) -> bool:
        """Whether a descent goes further at a symmetry, to shorten the proof that follows it.

        A symmetry's eigenvalues are as far from zero as the gradient is, and the proof must resolve
        each one that the shift does not blur. In single precision rounding spreads them anyway.
        """
        has_digits = self.product_kind is not None and self.product_kind.is_exact
        has_digits &= self.eps <= float(np.finfo(np.float64).eps)
        return self.proves and has_digits and not self.setup

    @property
    def products_a_measurement(self) -> int:
        """A rough count of the products in one measurement."""
        if self.measuring is None:
            return 0
        return self.layout.size if self.measuring.by == "hessian" else _FEW_PRODUCTS

    @property
    def gradient_eps(self) -> float:
        """The relative error of a gradient."""
        return self.eps

    def blur(self, x: Vector) -> Vector:
        """How far from a minimum each variable may have to stay, because x is rounded."""
        return self.layout.blur(x)

    def set_up(self, state: Any) -> "Solver":
        """The solver, with its preconditioner bound to this `state`."""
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
        """`nfev` and `nhev` after further products. Exact ones taken together make one call."""
        assert self.product_kind is not None
        calls = jnp.minimum(products, 1) if self.product_kind.is_exact else products
        return nfev + calls * int(self.product_kind.is_call), nhev + products

    def step_length(self, step: Array, unit: Array) -> Array:
        """The α that a user sees, along the direction for f itself."""
        return step if self.traits.is_self_scaled else step * unit

    def last_digits(self, value: Array) -> Array:
        """The rounding error to allow for in this value of f."""
        terms = abs(value) if self.cancelled is None else abs(value) + self.cancelled
        return _LAST_DIGITS * self.eps * terms

    def scalar(self, value: Any) -> Array:
        return lax.convert_element_type(value, self.dtype)
