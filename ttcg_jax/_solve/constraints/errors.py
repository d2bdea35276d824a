"""Error bars that keep the active constraints.

The covariance is Z·(ZᵀWZ)⁻¹·Zᵀ, where W is the Lagrangian's Hessian and Z spans the moves that keep
the active rows. Along those, W is also the merit's Hessian.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ttcg_jax._core import manual_axes
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.vector import flat, flattened, shaped, times
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling.objective import Objective
from ttcg_jax._solve.constraints import derivatives
from ttcg_jax._solve.constraints.merit import Merit
from ttcg_jax._solve.constraints.penalty import Penalty
from ttcg_jax._solve.derivatives import errors
from ttcg_jax._solve.derivatives.errors import Wanted
from ttcg_jax._solve.derivatives.outputs import as_errors
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.results.uncertainty import Errors, Flaw, masked

# Of the largest: a combination of active rows that is weaker than so many roundings is redundant.
_ROUNDINGS = 100


def errors_at(
    objective: Objective, options: Options, result: Result, wanted: Wanted
) -> dict[str, Any]:
    fields = _from_the_hessian(objective, options, result) if wanted.inverse else {}
    if wanted.function is not None:
        fields["errors"] = _errors_of(wanted.function, objective, options, result)
    return fields


def _from_the_hessian(objective: Objective, options: Options, result: Result) -> dict[str, Any]:
    stack, layout = options.constraints, Layout.of(result.x, join=False)
    penalty, is_active = derivatives.frozen_penalty(stack, result)
    merit = Merit(penalty).of(objective, options, result.x)
    of_merit = dataclasses.replace(
        result, jac=derivatives.lagrangian_gradient(stack, penalty, result)
    )
    loose = errors.errors_at(merit, options, of_merit, Wanted(inverse=True))

    # A factor of its inverse. A variable that a bound holds has a row of zeros.
    x, units = layout.pack(result.x), flat(layout.pack(loose["stderr"]))
    is_free, identity = jnp.isfinite(units), jnp.eye(len(units), dtype=units.dtype)
    both = jnp.outer(units, units)
    values, axes = jnp.linalg.eigh(jnp.where(both > 0, loose["hess_inv"] / both, identity))
    # The normals of a manifold have no variance, whatever their rounding.
    lengths = jnp.sqrt(jnp.where(values > stack.eps * values[-1], values, 0))
    factor = jnp.where(is_free, units, 0)[:, None] * axes * lengths[None, :]
    order = jnp.argsort(~is_active).astype(np.int32)

    def add_row(place: Array, normals: Array) -> Array:
        mix = (lax.iota(np.int32, stack.size) == order[place]).astype(units.dtype)
        mix = manual_axes.varying(mix, manual_axes.axes_of(x))
        gradient = flat(stack.term.given(Penalty.linear(mix)).evaluate(layout, x)[1])
        normal = times(jnp.where(is_free, gradient, 0), factor)
        normal = jnp.nan_to_num(normal / jnp.max(jnp.abs(normal)))
        return normals + jnp.outer(normal, normal)

    count = jnp.sum(is_active, dtype=np.int32)
    none = manual_axes.varying(0 * identity, manual_axes.axes_of(x))
    values, axes = jnp.linalg.eigh(lax.fori_loop(np.int32(0), count, add_row, none))
    kept = times(factor, jnp.where((values <= _ROUNDINGS * stack.eps * values[-1])[None], axes, 0))
    # A row may tie any variable to one that is undetermined.
    is_sound = is_free & (loose["_hessian_flaw"] == int(Flaw.NONE))
    stderr = jnp.where(is_sound, jnp.linalg.norm(kept, axis=1), jnp.nan)
    hess_inv = masked(times(kept, kept.T), is_sound)
    return loose | {"hess_inv": hess_inv, "stderr": layout.unpack(shaped(stderr, x))}


def _errors_of(function: Any, objective: Objective, options: Options, result: Result) -> Errors:
    """Adding t·g to f moves g by −t times its covariance."""
    value, dtype = function(result.x), Layout.of(result.x).dtype
    bare = derivatives.softened(dataclasses.replace(result, aux=None), objective, options)

    def moved(tilt: Array) -> Array:
        tilted = Objective(Partial(_tilted, objective.function, function, tilt))
        return flattened(function(derivatives.differentiable(bare, tilted, options, []).x), dtype)

    rows = -jax.jacrev(moved)(jnp.zeros_like(flattened(value, dtype)))
    is_sound = jnp.isfinite(jnp.diagonal(rows))
    return as_errors(value, rows, jnp.where(is_sound, int(Flaw.NONE), int(Flaw.UNSOLVED)))


def _tilted(objective: Any, function: Any, tilt: Array, x: Any) -> Any:
    (value, _), gradient = objective(x)
    push = jax.grad(lambda x: jnp.sum(tilt * flattened(function(x), tilt.dtype)))(x)
    return (value, None), jax.tree.map(jnp.add, gradient, push)
