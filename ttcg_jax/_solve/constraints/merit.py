"""The augmented Lagrangian, as an objective like any other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ttcg_jax._core import manual_axes
from ttcg_jax._core.curvature.linear import LinearMap
from ttcg_jax._core.curvature.operator import Oracle, Rows
from ttcg_jax._core.geometry import Product
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.state import State
from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling.hessian import oracle_in_a_solve, product_of_a_sum
from ttcg_jax._solve.compiling.objective import Objective
from ttcg_jax._solve.constraints.penalty import Penalty


class Parts(NamedTuple):
    """What the merit is made of. As its aux, the solver keeps them for the best point."""

    fun: Array
    jac: Any
    aux: Any
    values: Array  # of the rows


class Merit(NamedTuple):
    """share·f plus the penalty; but infinite wherever a row is violated by more than `farthest`.

    That is the bound which a filter method puts on the violation. It keeps x from running away
    while the penalty is too weak.
    """

    penalty: Penalty
    share: Any = 1  # 0 while the violation alone is minimized
    farthest: Any = np.inf

    def of(self, objective: Objective, options: Options, x: Any) -> Objective:
        """For points like x."""
        return self._of(objective, options.constraints.term, options.manifolds, x)

    def _of(self, objective: Objective, term: Objective, manifolds: Any, x: Any) -> Objective:
        term = term.given(manual_axes.varying(self.penalty, manual_axes.axes_of(x)))
        function = Partial(_merit, objective.function, term.function, self, manifolds)
        return Objective(function, product_of_a_sum([objective, term], [self.share, 1], x))

    def hessian_by_parts(
        self,
        objective: Objective,
        term: Objective,
        layout: Layout,
        x: Vector,
        oracle_of: Callable[..., Oracle] = oracle_in_a_solve,
    ) -> tuple[LinearMap, Rows]:
        """The Lagrangian's Hessian, and the factors of the JᵀWJ that the penalty adds to it."""
        penalty = self.penalty
        values, forward = jax.linearize(lambda x: term.given(penalty).evaluate(layout, x)[2].aux, x)
        backward = jax.linear_transpose(forward, x)
        weights = jnp.where(penalty.residuals(values)[1], penalty.weights, 0)
        # An estimate magnifies each row's passing error by its weight, so it is only a last resort.
        has_multiplier = (penalty.multipliers != 0) & (weights > 0)
        multipliers = jnp.where(has_multiplier, penalty.multipliers, penalty.estimates(values))
        lagrangian = Merit(Penalty.linear(multipliers), self.share)
        oracle = oracle_of(lagrangian._of(objective, term, None, layout.unpack(x)), layout, x, None)
        assert oracle.hessian is not None
        return oracle.hessian(x), Rows(forward, lambda y: backward(y)[0], weights)


def parts_of(state: State) -> Parts:
    return state.descent.best.extra.aux


def _merit(objective: Any, term: Any, merit: Merit, manifolds: Any, x: Any) -> Any:
    ((fun, aux), jac), ((added, values), pull) = objective(x), term(x)
    jac = jax.tree.map(lambda slope, x: jnp.asarray(slope, x.dtype), jac, x)
    # Even with a share of 0, a point outside the domain of f is refused.
    value = jnp.asarray(merit.share, added.dtype) * fun.astype(added.dtype) + added
    value = jnp.where(jnp.any(merit.penalty.violations(values) > merit.farthest), np.inf, value)
    gradient = jax.tree.map(lambda f, c: jnp.asarray(merit.share, f.dtype) * f + c, jac, pull)
    # x·log x is NaN on its bound. Given a finite value, the solver keeps just inside that bound.
    lacks_slope = ~jnp.isfinite(
        sum(jnp.sum(0 * abs(leaf)).astype(value.dtype) for leaf in jax.tree.leaves(gradient))
    )
    value = jnp.where(jnp.isnan(value) & lacks_slope, float(jnp.finfo(fun.dtype).max), value)
    if manifolds is not None:
        layout = Layout.of(x)
        tangent = Product(layout, manifolds).project(
            layout.pack(x), layout.pack(jac, conjugate=True)
        )
        jac = layout.unpack(tangent, conjugate=True)
    # The sum is as coarse as f is, which the solver must know.
    return (value.astype(fun.dtype), Parts(fun, jac, aux, values)), gradient
