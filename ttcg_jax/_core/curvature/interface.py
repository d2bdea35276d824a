"""What a measurement is told, and what it finds. Both are in terms of `unit·f`."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array, lax

from ttcg_jax._core.geometry import Face, Geometry
from ttcg_jax._core.vector import Vector


class BasePoint(NamedTuple):
    """The point to measure at."""

    x: Vector
    value: Array
    gradient: Vector  # of f itself
    unit: Array
    geometry: Geometry
    weights: Vector  # a guess at 1/Hᵢᵢ, if it `has_weights`
    has_weights: Any
    reach: Vector  # a long move of each variable
    is_start: Any  # nothing says yet that the curvature holds far from here
    goal: Array  # a gain that does not matter
    shift: Any  # less negative curvature, in the variables' own units, is taken for none
    futile_gain: Any  # one that has proved too small to find
    precondition: Callable[[Vector], Vector] | None  # about H⁻¹, up to a factor
    blur: Callable[[Vector], Vector]  # as `Solver.blur`
    eps: float
    is_exact: bool  # or else products are differences

    @property
    def g(self) -> Vector:
        return self.gradient * self.unit

    def anew(self, turn: Array) -> "BasePoint":
        """To XLA it is another at each `turn` of a loop, or g would be stored throughout."""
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

    weights: Vector  # about 1/|Hᵢᵢ|: the square of each variable's unit
    factor: Array | None  # Z, with ZZᵀ = |H|⁻¹
    newton: Vector  # Newton's step
    gain: Array  # the most that it would gain
    is_bounded: Any  # or else a way down ended the measurement, and the gain is unknown
    rounding: Array  # the rise of f at a minimum, from the rounding of x
    inward: Vector  # −gᵢ/|Hᵢᵢ| where Hᵢᵢ < 0, however flat f is there; 0 elsewhere
    own: Vector | None  # |Hᵢᵢ|, if it is known; 0 where a variable shows no curvature at all
    weakest: Vector  # a direction of the least curvature, one unit long
    least: Array  # that curvature; or, if it is not negative, a lower bound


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
