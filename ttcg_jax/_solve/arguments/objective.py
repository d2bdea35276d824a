"""A user's objective, and what it must return."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ttcg_jax import _checks
from ttcg_jax._solve.arguments import nnx
from ttcg_jax._solve.arguments.unknowns import FrozenLeaves


class Given(NamedTuple):
    """A function as the user gave it, and all that it is called with besides the unknowns."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    has_aux: bool = False
    jac: bool | Callable[..., Any] = False
    frozen: FrozenLeaves = FrozenLeaves({})
    # Examples of further arguments to trace it with, such as the data of one member of a batch.
    # `join(given, *own)` puts them in their places among the args.
    own: tuple[Any, ...] = ()
    join: Callable[..., "Given"] = lambda given: given


def check_objective(fun: Any, args: Any, has_aux: bool, jac: Any) -> Given:
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), but it is {fun!r}.")
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise ValueError(
            "jac must be None (autodiff), True (fun returns its value and gradient) or a function "
            f"jac(x, *args), but it is {jac!r}. For finite differences, see ttcg_jax.scipy_method."
        )
    # A named tuple is one argument, as any other pytree is.
    args = args if type(args) is tuple else (args,)
    return Given(fun, args, bool(has_aux), False if jac is None else jac)


def checked_call(given: Given, x: Any) -> Any:
    """`(value, aux)`; or `((value, aux), gradient)` if the user supplies the gradient."""
    fun, args, has_aux, jac, frozen, *_ = given
    returned = fun(frozen.onto(x), *args)
    if jac is False:
        return _checked(returned, has_aux)
    if callable(jac):
        gradient = jac(frozen.onto(x), *args)
    elif _is_pair(returned):
        returned, gradient = returned
    else:
        raise TypeError(
            "With jac=True, fun must return (value, gradient), or ((value, aux), gradient) "
            "with has_aux=True. Leave jac out to use autodiff."
        )
    outputs = _checked(returned, has_aux)
    gradient = frozen.off(nnx.as_gradient_of(x, gradient, frozen.ties))
    _checks.check_like("The gradient from jac", gradient, x)
    return outputs, gradient


def _is_pair(returned: Any) -> bool:
    return isinstance(returned, tuple | list) and len(returned) == 2


def _checked(returned: Any, has_aux: bool) -> tuple[Array, Any]:
    if has_aux and not _is_pair(returned):
        raise TypeError("With has_aux=True, fun must return a pair (value, aux). Drop has_aux.")
    value, aux = returned if has_aux else (returned, None)
    if isinstance(value, tuple | list):
        raise TypeError(
            f"fun must return one scalar, but it returned {len(value)} things. Pass has_aux=True "
            "if it returns (value, aux), or jac=True if it returns (value, gradient)."
        )
    if not (hasattr(value, "dtype") or isinstance(value, int | float | complex)):
        raise TypeError(f"fun must return a scalar, but it returned {value!r}. Return the loss.")
    value = value if isinstance(value, jax.Array) else jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"fun must return a scalar, but it returned an array of shape {value.shape}. Reduce "
            "it: jnp.sum(r**2) for residuals r. For many problems, use ttcg_jax.multistart."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"fun must return a real floating-point value, but it returned {value.dtype}. For a "
            "complex value, return jnp.real(value) or jnp.abs(value)**2."
        )
    value = value.reshape(()) if value.ndim else value
    return jax.lax.convert_element_type(value, value.dtype) if value.weak_type else value, aux
