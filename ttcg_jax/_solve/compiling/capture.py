"""Tracing a user's functions as they are at this call."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ttcg_jax._core import manual_axes
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.arguments import tables
from ttcg_jax._solve.arguments.objective import Given, checked_call
from ttcg_jax._solve.compiling.fingerprint import FOREIGN_RULE
from ttcg_jax._solve.compiling.hessian import early_product, traced_jvp
from ttcg_jax._solve.compiling.objective import Objective, with_gradient
from ttcg_jax._solve.compiling.programs import is_data, partition
from ttcg_jax._solve.compiling.tracing import Traced, is_transformed, trace

# A gradient in forward mode takes a pass for each unknown. Beyond this many, the user must opt in.
_MOST_UNKNOWNS_IN_FORWARD_MODE = 1000
# The type of a jitted function, which JAX does not export.
_JITTED = type(jax.jit(abs))

_of_jitted: "weakref.WeakKeyDictionary[Any, dict[Any, Objective]]" = weakref.WeakKeyDictionary()


def capture(given: Given, x: Any) -> Objective:
    """The objective as a traced function of `(x, *given.own)`."""
    is_as_given = not (jax.tree.leaves(given.own) or given.frozen.leaves)
    if is_as_given and (objective := _of_a_jitted(given, x)) is not None:
        return objective
    function = traced_with_args(checked_call, given, x)
    return _differentiable(function, given.jac is not False, x, given.own)


def traced_with_args(call: Callable[[Given, Any], Any], given: Given, x: Any) -> Traced:
    """`call(given, x)`, as a traced function of `(x, *given.own)`."""

    def traced_with(args: tuple[Any, ...], is_traced: Callable[[Any], bool]) -> Traced:
        chosen, filled = partition(args, lambda leaf: is_data(leaf) and is_traced(leaf))

        def function(traced: list[Any], x: Any, *own: Any) -> Any:
            args = jax.tree.map(_read_only, filled(traced))
            return call(given.join(given._replace(args=args), *own), x)

        return trace(function, chosen, x, *given.own).given(chosen)

    try:
        return traced_with(given.args, lambda leaf: False)
    except Exception:
        for args, is_traced in _other_readings(given.args):
            with contextlib.suppress(Exception):
                return traced_with(args, is_traced)
        raise


def can_trace(given: Given, x: Any) -> bool:
    with contextlib.suppress(Exception):
        traced_with_args(checked_call, given, x)
        return True
    return False


def _other_readings(
    args: tuple[Any, ...],
) -> Iterator[tuple[tuple[Any, ...], Callable[[Any], bool]]]:
    """Other forms of the args to try, each with a test for which of its leaves to trace.

    Args are first passed as they are. If that fails, the objective may need what only JAX's arrays
    can do, such as taking a traced index.
    """
    # Each traces more than the last: NumPy's arrays, then floats too, then integers too.
    kinds: list[Any] = [np.ndarray, np.ndarray | float | complex | np.inexact, object]
    for form in tables.forms_of(args):
        on_host = [a for a in jax.tree.leaves(form) if is_data(a) and not isinstance(a, jax.Array)]
        tried = 0
        for kind in kinds:
            if (count := sum(isinstance(leaf, kind) for leaf in on_host)) > tried:
                tried = count
                yield form, lambda leaf, kind=kind: isinstance(leaf, kind)  # type: ignore[misc]


def _of_a_jitted(given: Given, x: Any) -> Objective | None:
    """JAX itself keeps the trace of a jitted function, so a repeated call need not trace at all."""
    # Under a transformation, what the function closes over may be among the trace's inputs.
    if not _is_jitted(given.fun) or callable(given.jac) or is_transformed():
        return None
    values = jax.tree.leaves(given.args)
    try:
        traced = given.fun.trace(x, *given.args)
    except Exception:
        return None
    closed = traced.jaxpr
    structure: Any = jax.tree.structure(((x, *given.args), {}))
    known, key = _of_jitted.setdefault(closed, {}), (given.has_aux, given.jac, structure)
    if key in known:
        return known[key].given(values)
    if structure != traced.in_tree:  # some are static
        return None

    def opened(x: Any, values: list[Any]) -> Any:
        outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(x), *values)
        return jax.tree.unflatten(traced.out_tree, outputs)

    def function(x: Any, values: list[Any]) -> Any:
        return checked_call(given._replace(fun=opened, args=(values,)), x)

    known[key] = _differentiable(trace(function, x, values), bool(given.jac), x, (values,))
    return known[key].given(values)


def _is_jitted(fun: Any) -> TypeGuard[jax.stages.Wrapped]:
    """Whether `jax.jit` itself made it. A library's wrapper may look the same, but do more."""
    return type(fun) is _JITTED


def _read_only(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        leaf = leaf.view()
        leaf.flags.writeable = False
    return leaf


def _differentiable(
    function: Traced, has_gradient: bool, x: Any, own: tuple[Any, ...]
) -> Objective:
    """The objective with its gradient.

    That is traced now if a custom rule may read values that change, or if reverse mode may fail.
    Otherwise it is left until a program is compiled.
    """
    features = function.features
    if not has_gradient and {FOREIGN_RULE, "while"} & features:
        function, has_gradient = _differentiated(function, x, own), True
    both = function if has_gradient else Partial(with_gradient, function)
    return Objective(both, early_product(function, features, x, *own))


def _differentiated(fun: Traced, x: Any, own: tuple[Any, ...]) -> Traced:
    try:
        return trace(jax.value_and_grad(fun, has_aux=True), x, *own)
    except ValueError:
        # JAX has no special exception for this. If forward mode works, a while loop is the cause.
        if "while" not in fun.features or not traced_jvp(lambda *a: fun(*a)[0], x, *own):
            raise
    return trace(lambda x, *own: _in_forward_mode(lambda x: fun(x, *own), x), x, *own)


def _in_forward_mode(fun: Callable[[Any], tuple[Array, Any]], x: Any) -> Any:
    """What `jax.value_and_grad` gives, from a derivative along each unknown."""
    layout = Layout.of(x)
    if isinstance(layout.size, int) and layout.size > _MOST_UNKNOWNS_IN_FORWARD_MODE:
        raise ValueError(
            "fun has a lax.while_loop, or a fori_loop of traced length, which reverse mode cannot "
            f"differentiate; and forward mode would repeat it for each of {layout.size} unknowns. "
            "Use lax.scan or a fixed length, give the loop a rule with lax.custom_root or "
            "jax.custom_vjp, or pass jac=jax.jacfwd(fun) to accept the cost."
        )

    def value_twice(v: Vector) -> tuple[Array, tuple[Array, Any]]:
        value, aux = fun(layout.unpack(v))
        return jnp.asarray(value, layout.dtype), (value, aux)

    gradient, outputs = jax.jacfwd(value_twice, has_aux=True)(layout.pack(x))
    return outputs, layout.unpack(gradient, conjugate=True)


def missing_axes(x0: Any, objective: Objective, settings: Any) -> manual_axes.Axes:
    """Inside `shard_map`: the axes along which the solution varies, if some leaf of x0 does not."""
    if not manual_axes.are_in_use():
        return manual_axes.Axes()
    value = objective.traced.recording.jaxpr.outvars[0]
    of_value, of_start = value.aval.manual_axis_type.varying, manual_axes.axes_of(x0)
    if shared := of_start - of_value:
        raise ValueError(
            f"Inside shard_map, x0 is split along {sorted(shared)} but fun's value is not, so the "
            "devices would share one problem. For that, call minimize outside shard_map, on a "
            "sharded x0; fun may use shard_map inside."
        )
    axes = of_value | manual_axes.axes_of(settings)
    is_short = any(manual_axes.axes_of(leaf) != axes for leaf in jax.tree.leaves(x0))
    return axes if is_short else manual_axes.Axes()
