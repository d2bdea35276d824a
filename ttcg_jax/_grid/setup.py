"""The grid preconditioner as the core builds it, from the curvature operator."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ttcg_jax._core import manual_axes
from ttcg_jax._core.curvature.operator import Operator, Rows
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.solver import Setup
from ttcg_jax._core.vector import Vector
from ttcg_jax._grid.preconditioner import Grid, GridState

# The smoothest move is taken to change within this share of the grid, as a trajectory does.
_SMOOTHEST = 0.1


def setup_of(grid: Grid, layout: Layout) -> Setup:
    like = layout.treedef.unflatten(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))
    return Setup(functools.partial(_built, grid, layout), grid.products(like))


def roughness(grid: Grid, layout: Layout, x: Vector, rows: Rows) -> Array:
    """The square of a typical row's change under a random move, over that under a smooth one.

    It is 1 for a limit on each point, and grows as the square of their number for a difference.
    """
    *moves, length = grid.rough_and_smooth(layout.unpack(x))
    moves = manual_axes.varying(list(map(layout.pack, moves)), manual_axes.axes_of(x))
    rough, smooth = (abs(rows.forward(move)) for move in moves)
    ratios = jnp.fmin(jnp.fmax(rough / smooth, 1), max(_SMOOTHEST * length, 1))
    return jnp.exp(2 * jnp.log(ratios).sum() / max(ratios.size, 1))


def _built(grid: Grid, layout: Layout, operator: Operator) -> GridState:
    oracle, base, rows = operator.oracle, operator.base, None
    multiply: Any = operator.multiply
    unit: Any = 1  # the factor that `multiply` still lacks
    if oracle.parts is not None:
        (multiply, parts), unit = oracle.parts(base.x), base.unit
        rows = Rows(
            lambda v: parts.forward(layout.pack(v)),
            lambda y: layout.unpack(parts.backward(y)),
            parts.weights * unit,
        )
    elif base.geometry.manifold is not None:
        # A projection would make the operator dense or singular, and the solver projects anyway.
        ambient = oracle.ambient and oracle.ambient().hessian
        if ambient is None:
            raise ValueError(
                "On a manifold the grid preconditioner needs the objective's second derivatives, "
                "which JAX cannot give here. Write any custom_vjp as a custom_jvp, or give a "
                "function v -> M⁻¹v as the preconditioner."
            )
        multiply, unit = ambient(base.x), base.unit
    free = base.face.free
    if free is not None:
        free = layout.unpack(free.map(lambda block: block.astype(layout.dtype)))
        free = jax.tree.map(lambda leaf: jnp.real(leaf) != 0, free)

    def product(v: Any) -> Any:
        return layout.unpack(multiply(layout.pack(v)) * unit)

    # A penalty's pull on a variable can be far beyond its own curvature, and still be right.
    gradient = layout.unpack(base.free_g) if rows is None else None
    return grid.build(product, layout.unpack(base.x), free, rows, gradient)
