"""The forms in which a user gives constraints: ours, and SciPy's."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ttcg_jax import _checks


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """`lower ≤ fun(x, *args) ≤ upper`, entry by entry. Equal limits make an equality.

    Attributes:
        fun: Returns a real scalar or array. It gets the same `args` as the objective.
        lower: A scalar, or an array that broadcasts to that. None is −∞. It may be traced.
        upper: Likewise. None is +∞.
    """

    fun: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    lower: Any = None
    upper: Any = None


def listed(constraints: Any) -> Any:
    """As a list, if they are in an iterable that is no pytree, such as a generator."""
    is_iterable = isinstance(constraints, Iterable) and getattr(constraints, "ndim", 1) > 0
    if not is_iterable or isinstance(constraints, str | Mapping | jax.Array):
        return constraints
    return list(constraints) if jax.tree_util.all_leaves([constraints]) else constraints


def named_constraints(constraints: Any) -> tuple[dict[str, Any], Any]:
    """Each constraint as it was given, under the name by which a user finds it; and their tree."""
    entries, tree = jax.tree.flatten_with_path(listed(constraints), _is_one)
    return {name_of(path): entry for path, entry in entries}, tree


def name_of(path: Any) -> str:
    return "constraints" + jax.tree_util.keystr(path)


def _is_one(node: Any) -> bool:
    return isinstance(node, Constraint) or is_scipys_dictionary(node)


def is_scipys_dictionary(node: Any) -> bool:
    if not isinstance(node, Mapping):
        return False
    return isinstance(node.get("type"), str) or callable(node.get("fun"))


def as_constraint(name: str, given: Any) -> Constraint:
    """SciPy's forms do not get the objective's args, and their `jac` gives way to autodiff."""
    if isinstance(given, Constraint):
        return dataclasses.replace(given, fun=_checked_function(name, given.fun))
    if is_scipys_dictionary(given):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(
                f'The type of {name} must be "eq" or "ineq", but it is {given.get("type")!r}.'
            )
        fun, own = _checked_function(name, given.get("fun")), given.get("args", ())
        return Constraint(lambda x, *_: fun(x, *own), 0.0, 0.0 if kind == "eq" else None)
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise TypeError(
            f"{name} must be a ttcg_jax.Constraint(fun, lower, upper), or SciPy's "
            f"LinearConstraint, NonlinearConstraint or dictionary; but it is {given!r}."
        )
    if np.any(given.keep_feasible):
        raise ValueError(
            f"{name} has keep_feasible=True, but only bounds hold at every point that is "
            "evaluated. Leave it out, or give bounds."
        )
    if hasattr(given, "A"):
        fun = functools.partial(_times, name, given.A)
    else:
        fun = _checked_function(name, given.fun)
    return Constraint(lambda x, *_: fun(x), *(_less_its_axis(end) for end in (given.lb, given.ub)))


def jacobian_of(given: Any) -> Callable[[Any], Any] | None:
    """The `jac` of one of SciPy's forms, as a function of x alone; None if it is no function."""
    if not is_scipys_dictionary(given):
        return given.jac if callable(getattr(given, "jac", None)) else None
    jac, own = given.get("jac"), given.get("args", ())
    return (lambda x: jac(x, *own)) if callable(jac) else None


def _less_its_axis(limit: Any) -> Any:
    """To SciPy, a vector of one entry is a scalar."""
    return limit[0] if np.shape(limit) == (1,) else limit


def _checked_function(name: str, fun: Any) -> Callable[..., Any]:
    if not callable(fun):
        raise TypeError(f"The fun of {name} must be a function fun(x, *args), but it is {fun!r}.")

    def checked(x: Any, *args: Any) -> Any:
        try:
            return fun(x, *args)
        except Exception as error:
            if not (_needs_numbers(error) and any(map(_checks.is_traced, jax.tree.leaves(x)))):
                raise
            raise TypeError(
                f"JAX cannot trace {name}, and minimize does not use a constraint's jac. Write it "
                "with jax.numpy, or solve with scipy.optimize.minimize(..., "
                "method=ttcg_jax.scipy_method), which takes NumPy's functions."
            ) from error

    return checked


def _needs_numbers(error: BaseException | None) -> bool:
    """NumPy may raise an error of its own from that of JAX."""
    if error is None:
        return False
    refusals = jax.errors.JAXTypeError, jax.errors.JAXIndexError
    return isinstance(error, refusals) or _needs_numbers(error.__cause__)


def _times(name: str, matrix: Any, x: Any) -> Any:
    if getattr(x, "shape", None) != matrix.shape[1:]:
        raise ValueError(
            f"The matrix of {name} has {matrix.shape[1]} columns, so x0 must be a vector of that "
            f"length, but it has shape {jax.tree.map(jnp.shape, x)}."
        )
    if isinstance(x, np.ndarray):
        return matrix @ x
    if not hasattr(matrix, "tocoo"):
        return jnp.asarray(np.asarray(matrix), x.dtype) @ x
    sparse = matrix.tocoo()
    terms = jnp.asarray(sparse.data, x.dtype) * x[sparse.col]
    return jax.ops.segment_sum(terms, sparse.row, matrix.shape[0])
