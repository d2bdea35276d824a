"""What a measurement is told, and what it finds. Both are in terms of `unit·f`."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array, lax

from ttcg_jax._core.geometry import Face, Geometry
from ttcg_jax._core.vector import Vector


class Learned(NamedTuple):
    """The descent's own metric, which is near H⁻¹ in the directions that it has explored."""

    apply: Callable[[Vector], Vector]
    may_serve: Callable[[Array], Array]  # given the measurement's `rounding`


class BasePoint(NamedTuple):
    """The point at which to measure, and what the solver knows there."""

    x: Vector
    value: Array
    gradient: Vector  # of f itself
    unit: Array  # the power of two by which f is multiplied, to keep its products in range
    geometry: Geometry
    weights: Vector  # a guess at 1/Hᵢᵢ, if it `has_weights`
    has_weights: Any
    reach: Vector  # the size of a long move of each variable
    is_start: Any  # nothing says yet that the curvature holds far from here
    goal: Array  # a gain that does not matter
    shift: Any  # less negative curvature than this, in the scaled variables, is taken for none
    futile_gain: Any  # a gain that has proved too small for a search to find
    precondition: Callable[[Vector], Vector] | None  # about H⁻¹, up to a factor
    blur: Callable[[Vector], Vector]  # as `Solver.blur`
    eps: float  # the relative error of a gradient
    is_exact: bool  # false if products are differences of gradients
    learned: Learned | None = None

    @property
    def g(self) -> Vector:
        return self.gradient * self.unit

    def anew(self, turn: Array) -> "BasePoint":
        """The barrier stops XLA from hoisting unit·g out of a loop, which would cost a vector."""
        return self._replace(unit=lax.optimization_barrier((self.unit, turn))[0])

    @property
    def face(self) -> Face:
        return self.geometry.face(self.x, self.gradient)

    @property
    def free(self) -> Vector | None:
        """A variable is held if it is on a bound, and the gradient pushes outwards."""
        return self.face.free

    @property
    def free_g(self) -> Vector:
        return self.g.only(self.free)

    @property
    def error(self) -> float:
        """The relative error of a product."""
        return self.eps if self.is_exact else self.eps**0.5

    def rounding(self, weights: Vector) -> Vector:
        """The most by which rounding each variable to a float raises f, where Hᵢᵢ = 1/weights."""
        blur = self.blur(self.x) * weights.map(lax.rsqrt)
        return (blur * blur).only(self.free)


class Curvature(NamedTuple):
    """What a measurement shows of the Hessian on the free variables."""

    weights: Vector  # about 1/|Hᵢᵢ|, the square of each variable's scale
    factor: Array | None  # Z, with ZZᵀ = |H|⁻¹
    newton: Vector  # Newton's step
    gain: Array  # the most that it could gain
    sure_gain: Array  # likewise, if curvature below the error of one product is rounding
    is_bounded: Any  # false if negative curvature ended the measurement, so the gain is unknown
    rounding: Array  # the most that the rounding of x raises f at a minimum
    inward: Vector  # −gᵢ/|Hᵢᵢ| where Hᵢᵢ < 0, however flat f is there, and 0 elsewhere
    own: Vector | None  # |Hᵢᵢ| if it is known, and 0 where a variable shows no curvature at all
    weakest: Vector  # a direction of the least curvature, of length 1 in the scaled variables
    least: Array  # that curvature, or if it is not negative a lower bound, as preconditioned
    resolution: Any  # the error of that curvature


class Measurement(Protocol):
    def wanted(self) -> Array:
        """How many products the next probe is for; 0 once the measurement is complete."""

    def probe(self, base: BasePoint) -> Vector:
        """The vector to multiply by the Hessian. With several columns, a stack of them."""

    def taken(self, base: BasePoint, product: Vector, count: Array) -> "Measurement":
        """After the probe's product, of which the first `count` columns count."""

    def curvature(self, base: BasePoint) -> Curvature:
        """What the complete measurement shows."""

    def cleared(self) -> "Measurement":
        """Ready to measure again."""
