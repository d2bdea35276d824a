"""The augmented Lagrangian, as an objective like any other."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ttcg_jax._core.geometry import Product
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.state import State
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling.hessian import product_of_a_sum
from ttcg_jax._solve.compiling.objective import Objective
from ttcg_jax._solve.constraints.penalty import Penalty


class Parts(NamedTuple):
    """What the merit is made of. As its aux, the solver keeps them for the best point."""

    fun: Array
    jac: Any
    aux: Any
    values: Array  # of the rows


def parts_of(state: State) -> Parts:
    return state.descent.best.extra.aux


def merit_of(objective: Objective, options: Options, penalty: Penalty, x: Any) -> Objective:
    """For points like x."""
    terms = objective, options.constraints.term.given(penalty)
    merit = Partial(_merit, *(term.function for term in terms), options.manifolds)
    return Objective(merit, product_of_a_sum(list(terms), x))


def _merit(objective: Any, term: Any, manifolds: Any, x: Any) -> Any:
    ((fun, aux), jac), ((added, values), pull) = objective(x), term(x)
    jac = jax.tree.map(lambda slope, x: jnp.asarray(slope, x.dtype), jac, x)
    # The sum is as coarse as f is, which the solver must know.
    value = (fun.astype(added.dtype) + added).astype(fun.dtype)
    gradient = jax.tree.map(jnp.add, jac, pull)
    if manifolds is not None:
        layout = Layout.of(x)
        tangent = Product(layout, manifolds).project(
            layout.pack(x), layout.pack(jac, conjugate=True)
        )
        jac = layout.unpack(tangent, conjugate=True)
    return (value, Parts(fun, jac, aux, values)), gradient
