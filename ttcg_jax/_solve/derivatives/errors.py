"""Error bars at a solution: what is asked for, and the true Hessian for `hess_inv=True`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ttcg_jax._core.curvature import BasePoint, differences
from ttcg_jax._core.curvature.operator import Operator
from ttcg_jax._core.fields import static
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.status import Status
from ttcg_jax._core.vector import flat, shaped
from ttcg_jax._solve.arguments.objective import Given
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling.capture import traced_with_args
from ttcg_jax._solve.compiling.fingerprint import FOREIGN_RULE
from ttcg_jax._solve.compiling.hessian import oracle_for_errors
from ttcg_jax._solve.compiling.objective import Objective, with_last
from ttcg_jax._solve.compiling.programs import compile_once, run_traced
from ttcg_jax._solve.compiling.tracing import is_function, trace, without_derivatives
from ttcg_jax._solve.derivatives import outputs
from ttcg_jax._solve.derivatives.base_point import base_point_at, held
from ttcg_jax._solve.derivatives.inverse import Uncertainty, check_fits, invert
from ttcg_jax._solve.results.result import Result


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Wanted:
    """The errors that a user asks for."""

    inverse: bool = static(False)
    function: Any = None  # of the solution

    def __bool__(self) -> bool:
        return self.inverse or self.function is not None

    def given(self, own: Any) -> "Wanted":
        """For one member of a batch."""
        return Wanted(self.inverse, self.function and Partial(with_last, self.function, own))

    def captured(self, given: Given, x: Any) -> "Wanted":
        if self.function is None:
            return self
        given = given._replace(fun=self.function, args=(None,) * len(given.args))
        return Wanted(self.inverse, traced_with_args(_checked_outputs, given, x))


def check_wanted(hess_inv: Any, errors_of: Any, x0: Any) -> Wanted:
    if errors_of is not None and not callable(errors_of):
        raise TypeError(
            f"errors_of must be a function of x, such as lambda x: x[:5], but it is {errors_of!r}."
        )
    return Wanted(check_request(hess_inv, x0), errors_of)


def _checked_outputs(given: Given, x: Any) -> Any:
    found = given.fun(given.frozen.onto(x))
    leaves = jax.tree.leaves(found)
    is_real = (jnp.issubdtype(getattr(a, "dtype", type(a)), jnp.floating) for a in leaves)
    if not all(is_real) or not any(map(np.size, leaves)):
        raise TypeError(
            f"errors_of must return real arrays, or a pytree of them, but it returned {found!r}. "
            "For a complex number, return its real and imaginary parts, or its modulus."
        )
    return jax.tree.map(jnp.asarray, found)


def check_request(hess_inv: Any, x0: Any, count: int = 1) -> bool:
    """Whether errors are wanted, once it is known that `count` solves from x0 can have them."""
    if not isinstance(hess_inv, bool | np.bool_ | None):
        raise TypeError(
            f"hess_inv must be True or False, but it is {hess_inv!r}. To start from a known "
            "inverse Hessian, pass preconditioner=lambda v: matrix @ v."
        )
    if not hess_inv:
        return False
    leaves = jax.tree.leaves(x0)
    if any(leaf.dtype.kind == "c" for leaf in leaves):
        raise TypeError(
            "hess_inv=True needs a real x0, since a complex number has two errors. Ask for "
            "real functions of it with errors_of, or optimize its real and imaginary parts."
        )
    widest = max((leaf.dtype for leaf in leaves), key=lambda dtype: dtype.itemsize)
    check_fits(sum(leaf.size for leaf in leaves), widest, count)
    return True


def run_on(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, compiled, where it takes derivatives of the user's functions."""
    functions = filter(is_function, jax.tree.leaves(arguments, is_function))
    if any(FOREIGN_RULE in found.features for found in functions):
        return run_traced(without_derivatives(trace(lambda: function(*arguments))), is_final=True)
    return compile_once(function)(*without_derivatives(arguments))


def with_its_derivative(result: Result, wanted: Wanted) -> Result:
    """The function of the solution follows x, once that has a derivative."""
    if result.errors is None:
        return result
    errors = dataclasses.replace(result.errors, value=wanted.function(result.x))
    return dataclasses.replace(result, errors=errors)


def errors_at(
    objective: Objective, options: Options, result: Result, wanted: Wanted, live: Any = True
) -> dict[str, Any]:
    """The fields that hold the errors of one result. `live` masks out any padding."""
    layout, fields = Layout.of(result.x, join=False), {}
    base = base_point_at(layout, result, options)
    oracle = oracle_for_errors(objective, layout, base.x, base.geometry.manifold)
    operator = Operator.at(oracle, base)
    # Far from a minimum, a curvature that changes is no sign of a valley.
    is_near = result.success | (result.status == int(Status.UNVERIFIED))
    if wanted.inverse:
        found = _from_the_hessian(operator, is_near, live)
        undetermined = layout.unpack(shaped(found.undetermined, base.x))
        fields = {
            "hess_inv": found.hess_inv,
            "stderr": layout.unpack(shaped(found.stderr, base.x)),
            "undetermined": jax.tree.map(lambda leaf: leaf != 0, undetermined),
            "_hessian_flaw": found.flaw,
        }
    if wanted.function is not None:
        fields["errors"] = outputs.errors_of(wanted.function, operator, options, layout, is_near)
    return fields


def _from_the_hessian(operator: Operator, is_near: Array, live: Any) -> Uncertainty:
    base = operator.base
    x, geometry = flat(base.x), base.geometry

    def tangent(matrix: Array, x: Array = x) -> Array:
        face = geometry.tangent(shaped(x, base.x))
        return jax.vmap(lambda column: flat(face(shaped(column, base.x))), 1, 1)(matrix)

    def on_the_manifold(hessian: Array, x: Array) -> Array:
        return hessian if geometry.manifold is None else tangent(tangent(hessian, x).T, x)

    # JAX may have no second derivative: a gradient may come from the host.
    hessian = operator.matrix() if base.is_exact else _by_differences(operator)
    whole = hessian = on_the_manifold(hessian, x)
    if geometry.manifold is not None:
        # The normal directions get a like curvature, and are projected out of the inverse.
        sizes = flat(geometry.shared(shaped(jnp.abs(jnp.diagonal(hessian)), base.x)))
        filler = jnp.diag(jnp.where(sizes > 0, sizes, 1))
        whole += filler - tangent(filler)
    free = free_at(base, whole) & live

    def change_nearby(inverse: Array) -> Array:
        step = -jnp.sum(inverse * jnp.where(free, flat(base.g), 0)[None, :], axis=1)
        there = geometry.moved(base.x, shaped(step, base.x))
        moved = Operator.at(operator.oracle, base._replace(x=there)).matrix()
        return jnp.where(is_near, on_the_manifold(moved, flat(there)) - hessian, 0)

    eps, nearby = (base.eps, change_nearby) if base.is_exact else (base.eps ** (2 / 3), None)
    if geometry.manifold is not None:
        return invert(whole, free, eps, nearby, tangent)
    return invert(whole, free, eps, nearby, operator=operator if base.is_exact else None)


def free_at(base: BasePoint, hessian: Array) -> Array:
    if base.geometry.box is None:
        return jnp.ones(len(hessian), bool)
    at_lower, at_upper = held(base, shaped(1 / jnp.abs(jnp.diagonal(hessian)), base.x))
    return ~(flat(at_lower) | flat(at_upper))


def _by_differences(operator: Operator) -> Array:
    """Central differences within the bounds, made twice: the first finds each variable's unit."""
    base, x = operator.base, flat(operator.base.x)

    def gradients(points: Array) -> Array:
        return lax.map(lambda x: flat(operator.oracle.evaluate(shaped(x, base.x))[1]), points)

    def refine(ends: Array, _: None) -> tuple[Array, Array]:
        axes = jnp.arange(x.size, dtype=jnp.int32)
        hessian = lax.map(lambda axis: differences.central_column(gradients, x, ends, axis), axes)
        return differences.central_ends(base, hessian), hessian

    return lax.scan(refine, differences.central_ends(base, None), length=2)[1][1]
