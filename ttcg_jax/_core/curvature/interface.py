"""What a measurement is told, and what it finds. Both are in terms of `unit·f`."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from ttcg_jax._core.box import Box
from ttcg_jax._core.vector import Vector


class Site(NamedTuple):
    """The point to measure at."""

    x: Vector
    value: Array
    g: Vector
    unit: Array
    box: Box | None
    weights: Vector  # a guess at 1/Hᵢᵢ, if it `has_weights`
    has_weights: Any
    reach: Vector  # a long move of each variable
    is_start: Any  # nothing says yet that the curvature holds far from here
    goal: Array  # a gain that does not matter
    patience: Any  # the products that an iteration may take
    eps: float
    is_exact: bool  # or else products are differences

    @property
    def free(self) -> Vector | None:
        """A variable is held if it is on a bound, and the gradient pushes outwards."""
        return self.box and self.box.free(self.x, self.g)

    @property
    def free_g(self) -> Vector:
        return self.g.only(self.free)

    @property
    def error(self) -> float:
        """The relative error of a product."""
        return self.eps if self.is_exact else self.eps**0.5

    @property
    def least_bend(self) -> float:
        """Less negative curvature, in the variables' own units, is that of a curved valley."""
        return self.error ** (1 / 3)


class Curvature(NamedTuple):
    """The Hessian on the free variables, with a weak spring on each.

    The springs hold a variable within its reach where it has nothing left to gain.
    """

    weights: Vector  # about 1/|Hᵢᵢ|: the square of each variable's unit
    factor: Array | None  # Z, with ZZᵀ = |H|⁻¹
    newton: Vector  # Newton's step, or as much of it as was found
    gain: Array  # what that step would gain
    inward: Vector  # −gᵢ/|Hᵢᵢ| where Hᵢᵢ < 0, however flat f is there; 0 elsewhere
    own: Vector | None  # |Hᵢᵢ|, if it is known; 0 where a variable shows no curvature at all
    weakest: Vector  # a direction of the least curvature, one unit long
    least: Array  # and that curvature


class Measurement(Protocol):
    def wanted(self) -> Array:
        """How many products the next probe is for; 0 once the measurement is complete."""

    def probe(self, site: Site) -> Vector:
        """The vector to multiply by the Hessian. With several columns, a stack of them."""

    def taken(self, site: Site, product: Vector, count: Array) -> "Measurement":
        """After the probe's product, of which the first `count` columns count."""

    def curvature(self, site: Site) -> Curvature:
        """What the complete measurement shows."""

    def cleared(self) -> "Measurement":
        """Ready to measure again."""
