"""Turning a jaxpr's literals, which are Python's numbers, into inputs.

Those inside loops and branches are hoisted too. One in an inner `jit` or in an equation of an
unknown form stays a literal. A new value for it costs a compilation, but the result is still right.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from ttcg_jax._solve.compiling.constants import can_be_passed

# XLA turns these powers into products and roots, which are many times quicker.
_CHEAP_EXPONENTS = (-1, -0.5, 0.5, 1, 2, 3)
# Beyond this many literals, as in an unrolled loop, equal ones share an input, to limit the inputs.
_MOST_SEPARATE_NUMBERS = 256


def with_numbers_as_inputs(jaxpr: Any, kinds: str = "fiuc") -> tuple[Any, list[Any]]:
    """A jaxpr whose first inputs are its literals of these dtype kinds, and the literals."""
    found: dict[Any, tuple[Any, Any]] = {}

    def as_input(atom: Any) -> Any:
        aval: Any = atom.aval
        if not isinstance(atom, core.Literal) or aval.shape or aval.dtype.kind not in kinds:
            return atom
        if not can_be_passed(aval):
            return atom
        is_shared = len(found) >= _MOST_SEPARATE_NUMBERS
        key = (aval, np.asarray(atom.val).tobytes()) if is_shared else len(found)
        return found.setdefault(key, (core.Var(aval), atom))[0]

    def rewritten(equation: Any) -> Any:
        if (opened := _OPENERS.get(equation.primitive.name)) and not equation.effects:
            equation = opened(equation)
        operands = equation.invars
        if not any(isinstance(atom, core.Literal) for atom in operands):
            return equation
        is_power = equation.primitive is lax.pow_p
        if is_power and getattr(operands[1], "val", None) in _CHEAP_EXPONENTS:
            return equation
        return equation.replace(invars=list(map(as_input, operands)))

    equations, outputs = list(map(rewritten, jaxpr.eqns)), list(map(as_input, jaxpr.outvars))
    if not found:
        return jaxpr, []
    variables, literals = map(list, zip(*found.values(), strict=True))
    return _taking(variables, jaxpr, eqns=equations, outvars=outputs), literals


def _taking(variables: list[Any], jaxpr: Any, **changes: Any) -> Any:
    nameless = jaxpr.debug_info._replace(arg_names=None)
    return jaxpr.replace(invars=[*variables, *jaxpr.invars], debug_info=nameless, **changes)


def _of_bodies(*bodies: Any) -> tuple[list[Any], list[Any]]:
    """Bodies that each take the float literals of all of them as first inputs, and those literals.

    Integers stay, since XLA finds a loop's length from them.
    """
    jaxprs = [getattr(body, "jaxpr", body) for body in bodies]
    if any(jaxpr.constvars for jaxpr in jaxprs):
        return list(bodies), []
    opened = [with_numbers_as_inputs(jaxpr, "fc") for jaxpr in jaxprs]
    literals = [literal for _, own in opened for literal in own]
    changed, start = [], 0
    for body, (jaxpr, own) in zip(bodies, opened, strict=True):
        if len(own) < len(literals):
            variables = [core.Var(literal.aval) for literal in literals]
            variables[start : start + len(own)] = jaxpr.invars[: len(own)]
            jaxpr = _taking(variables, jaxpr.replace(invars=jaxpr.invars[len(own) :]))
        changed.append(jaxpr if isinstance(body, core.Jaxpr) else core.ClosedJaxpr(jaxpr, []))
        start += len(own)
    return changed, literals


def _given(equation: Any, place: int, literals: list[Any], **params: Any) -> Any:
    if not literals:
        return equation
    operands = [*equation.invars[:place], *literals, *equation.invars[place:]]
    return equation.replace(invars=operands, params=equation.params | params)


def _open_cond(equation: Any) -> Any:
    branches, literals = _of_bodies(*equation.params["branches"])
    return _given(equation, 1, literals, branches=tuple(branches))


def _open_while(equation: Any) -> Any:
    for part, place in ("body", equation.params["cond_nconsts"]), ("cond", 0):
        (jaxpr,), literals = _of_bodies(equation.params[f"{part}_jaxpr"])
        count = equation.params[f"{part}_nconsts"] + len(literals)
        changes = {f"{part}_jaxpr": jaxpr, f"{part}_nconsts": count}
        equation = _given(equation, place, literals, **changes)
    return equation


def _open_checkpoint(equation: Any) -> Any:
    if not isinstance(equation.params["prevent_cse"], bool):  # it is given for each input
        return equation
    (jaxpr,), literals = _of_bodies(equation.params["jaxpr"])
    return _given(equation, 0, literals, jaxpr=jaxpr)


def _open_scan(equation: Any) -> Any:
    """Versions of JAX count a scan's operands differently, so two small scans show how."""
    (body,), literals = _of_bodies(before := equation.params["jaxpr"])
    if not literals:
        return equation

    def of_equal_rank(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=False))

    whole = of_equal_rank(equation.invars, before.in_avals)
    carried, sliced = (
        of_equal_rank(equation.outvars, before.out_avals),
        len(before.in_avals) - whole,
    )
    old, new = (
        _scan_params(whole - carried + more, carried, sliced) for more in (0, len(literals))
    )
    counts = {name: value for name, value in new.items() if value != old[name]}
    if not counts or any(equation.params[name] != old[name] for name in counts):
        return equation
    return _given(equation, 0, literals, jaxpr=body, **counts)


@functools.cache
def _scan_params(constants: int, carried: int, sliced: int) -> dict[str, Any]:
    def scan(constants: list[Any], carry: list[Any], rows: list[Any]) -> Any:
        def step(carry: list[Any], row: list[Any]) -> Any:
            total = jnp.stack([np.float32(0), *constants, *carry, *row]).sum()
            return [-total for _ in carry], total

        return lax.scan(step, carry, rows, length=2)

    scalar, vector = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((), (2,)))
    jaxpr = jax.make_jaxpr(scan)([scalar] * constants, [scalar] * carried, [vector] * sliced)
    return {name: value for name, value in jaxpr.eqns[-1].params.items() if name != "jaxpr"}


# For each primitive with a body, the function that hoists the literals out of that body.
_OPENERS = {
    "cond": _open_cond,
    "while": _open_while,
    "remat2": _open_checkpoint,
    "scan": _open_scan,
}
