"""Turning the arrays that a jaxpr closes over into inputs, so that new values compile nothing.

JAX already hoists those of `scan`, `cond` and the like, but an inner `jit` keeps its own. If one
cannot be hoisted, new values cost a compilation, but the result is still right.
"""

import weakref
from typing import Any, NamedTuple

import jax
from jax.extend import core

from ttcg_jax import _checks

# These parameters may differ from a plain jit's without changing what is computed, or where.
_INCIDENTAL = {"jaxpr", "name", "inline", "keep_unused", "donated_invars"}


class _Opened(NamedTuple):
    """A plain jit that takes its constants as its first arguments."""

    call: Any
    constants: list[Any]


_known: "weakref.WeakKeyDictionary[Any, _Opened | None]" = weakref.WeakKeyDictionary()


def as_inputs(closed: Any) -> tuple[Any, list[Any]]:
    """A jaxpr whose first inputs are the constants of `closed`, and their values."""
    jaxpr = closed.jaxpr
    if jaxpr.constvars:
        # A jaxpr of newer JAX holds its constants, and would keep tracers beyond their trace.
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return jaxpr, list(closed.consts)


def with_those_of_jits(jaxpr: Any, constants: list[Any]) -> tuple[Any, list[Any]]:
    """As `as_inputs`, for the constants of inner jits. One that is used often is one input."""
    found: dict[int, tuple[Any, Any]] = {}

    def rewritten(equation: Any) -> Any:
        if equation.primitive.name != "jit" or equation.effects:
            return equation
        inner = equation.params["jaxpr"]
        if inner not in _known:
            _known[inner] = _open(inner)
        if (new := _known[inner]) is None or not _is_plain(equation.params, new.call.params):
            return equation
        inputs = [
            found.setdefault(id(constant), (core.Var(variable.aval), constant))[0]
            for constant, variable in zip(new.constants, new.call.invars, strict=False)
        ]
        return equation.replace(params=new.call.params, invars=[*inputs, *equation.invars])

    equations = list(map(rewritten, jaxpr.eqns))
    if not found:
        return jaxpr, constants
    variables, more = zip(*found.values(), strict=True)
    return jaxpr.replace(invars=[*variables, *jaxpr.invars], eqns=equations), [*more, *constants]


def _open(closed: Any) -> _Opened | None:
    jaxpr, constants = with_those_of_jits(*as_inputs(closed))
    if not constants or not all(map(can_be_passed, constants)):
        return None
    function = jax.jit(lambda *inputs: jax.core.eval_jaxpr(jaxpr, [], *inputs))
    outer = jax.make_jaxpr(function)(*(variable.aval for variable in jaxpr.invars)).jaxpr
    # JAX may leave out of the call an input that is only handed back.
    ends = [(list(call.invars), list(call.outvars)) for call in outer.eqns]
    is_one_call = ends == [(list(outer.invars), list(outer.outvars))]
    return _Opened(outer.eqns[0], constants) if is_one_call else None


def _is_plain(params: dict[str, Any], plain: dict[str, Any]) -> bool:
    return all(
        set(value) <= set(plain[name]) if isinstance(value, tuple) else value == plain[name]
        for name, value in params.items()
        if name not in _INCIDENTAL
    )


def can_be_passed(value: Any) -> bool:
    """Whether it keeps its dtype as an argument. A function may turn on 64 bits only locally."""
    return _checks.is_traced(value) or value.dtype == jax.dtypes.canonicalize_dtype(
        value.dtype, allow_extended_dtype=True
    )
