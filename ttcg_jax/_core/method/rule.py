"""What a direction rule sees, and what it returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Products:
    """The scalars from which a rule forms the next direction.

    `g` is the new gradient, `g₋` the one before, `d` the last direction, `s = αd` the last step
    and `y = g − g₋`. So `p.gy` is gᵀy. Under a preconditioner or bounds the products are those of
    the preconditioned problem on the free variables, and a rule needs no change.

    Attributes:
        gg: gᵀg.
        gd: gᵀd.
        gy: gᵀy.
        dd: dᵀd.
        dy: dᵀy.
        yy: yᵀy.
        gg_prev: g₋ᵀg₋.
        gd_prev: g₋ᵀd.
        g_gprev: gᵀg₋.
        alpha: The last step length α.
        df: The change of the value, f − f₋.
        unit: 1, unless the gradient is so large or small that its square could leave the dtype's
            range. Then every vector was multiplied by this power of two, and `df` by its square.
            Ratios of products are unaffected.
    """

    gg: Array
    gd: Array
    gy: Array
    dd: Array
    dy: Array
    yy: Array
    gg_prev: Array
    gd_prev: Array
    g_gprev: Array
    alpha: Array
    df: Array
    unit: Array

    @property
    def gs(self) -> Array:
        """gᵀs."""
        return self.alpha * self.gd

    @property
    def sy(self) -> Array:
        """sᵀy."""
        return self.alpha * self.dy

    @property
    def ss(self) -> Array:
        """sᵀs."""
        return self.alpha * (self.alpha * self.dd)


def all_products(value: Any) -> Products:
    return Products(**{field.name: value for field in dataclasses.fields(Products)})


class Terms(NamedTuple):
    """A direction, as the coefficients of `d₊ = g·g + d·d + y·y + s·s`.

    Attributes:
        g: The coefficient of the gradient.
        d: The coefficient of the last direction.
        y: The coefficient of the gradient's change.
        s: The coefficient of the last step.
    """

    g: ArrayLike = -1.0
    d: ArrayLike = 0.0
    y: ArrayLike = 0.0
    s: ArrayLike = 0.0


Rule = Callable[..., Terms]


class KeptProducts(NamedTuple):
    """Products with an earlier pair (dₖ, yₖ), for the two rules that keep one."""

    g_yk: Array
    y_yk: Array
    dk_yk: Array
    g_dk: Array
    y_dk: Array
    d_dk: Array
    dk_dk: Array


def with_secant_shift(rule: Callable[[Products], Terms], p: Products, shift: Any) -> Terms:
    """Run `rule` with `y + shift·s` in the place of y."""
    along_d = shift * p.alpha
    shifted = dataclasses.replace(
        p,
        gy=p.gy + along_d * p.gd,
        dy=p.dy + along_d * p.dd,
        yy=p.yy + along_d * (2 * p.dy + along_d * p.dd),
    )
    terms = rule(shifted)
    return terms._replace(s=terms.s + shift * terms.y)
