"""Running a traced program so that its callbacks are plain calls in the caller's thread.

XLA would make them from its own threads, which lack the caller's settings and hide an exception's
type. So each loop or branch that holds a callback runs in Python, and the rest is compiled.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from ttcg_jax._scipy.loop import in_float64
from ttcg_jax._solve.compiling.fingerprint import features

_CALLBACKS = frozenset({"pure_callback", "io_callback"})


class _Step(NamedTuple):
    run: Callable[..., Any]
    inputs: list[Any]
    outputs: list[Any]


class Program:
    """A closed jaxpr, as a function of its inputs. Each piece compiles when it is first reached."""

    def __init__(self, closed: Any) -> None:
        jaxpr = self._jaxpr = getattr(closed, "jaxpr", closed)
        self._constants = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        self._steps: list[_Step] = []
        # Going backwards shows what later steps read, so a piece returns no more than that.
        needed = dict.fromkeys(_variables(jaxpr.outvars))
        for calls_back, group in itertools.groupby(reversed(jaxpr.eqns), _calls_back):
            later, kept = set(needed), []
            for equation in group:
                if equation.effects or not needed.keys().isdisjoint(equation.outvars):
                    needed |= dict.fromkeys(_variables(equation.invars))
                    kept.append(equation)
            if calls_back:
                self._steps += [_Step(_in_python(e), e.invars, e.outvars) for e in kept]
            elif kept:
                self._steps.append(_compiled(jaxpr, kept[::-1], later))
        self._steps.reverse()

    def __call__(self, *inputs: Any) -> list[Any]:
        known = self._constants | dict(zip(self._jaxpr.invars, inputs, strict=True))

        def read(atoms: list[Any]) -> list[Any]:
            return [_value_of(a) if isinstance(a, core.Literal) else known[a] for a in atoms]

        for step in self._steps:
            known.update(zip(step.outputs, step.run(*read(step.inputs)), strict=True))
        return read(self._jaxpr.outvars)


def _value_of(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _calls_back(equation: Any) -> bool:
    inner = map(features, core.jaxprs_in_params(equation.params))
    return not _CALLBACKS.isdisjoint({equation.primitive.name}.union(*inner))


def _compiled(jaxpr: Any, equations: list[Any], later: set[Any]) -> _Step:
    made = dict.fromkeys(v for equation in equations for v in equation.outvars)
    read = dict.fromkeys(v for equation in equations for v in _variables(equation.invars))
    inputs, outputs = [v for v in read if v not in made], [v for v in made if v in later]
    closed = core.Jaxpr([], inputs, outputs, equations, debug_info=_without_names(jaxpr.debug_info))

    @jax.jit
    def piece(*values: Any) -> list[Any]:
        return jax.core.eval_jaxpr(closed, [], *values)

    return _Step(in_float64()(piece), inputs, outputs)


def _without_names(debug_info: Any) -> Any:
    return debug_info._replace(arg_names=None, result_paths=None)


def _in_python(equation: Any) -> Callable[..., Any]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLBACKS:
        return lambda *values: params["callback"](*[np.array(value) for value in values])
    if name == "while":
        programs = Program(params["cond_jaxpr"]), Program(params["body_jaxpr"])
        return functools.partial(_while, *programs, params["cond_nconsts"], params["body_nconsts"])
    if name == "cond":
        branches = list(map(Program, params["branches"]))
        return lambda index, *values: branches[int(index)](*values)
    if name == "scan":
        return functools.partial(_scan, equation, Program(params["jaxpr"]))
    # Any other primitive that holds a jaxpr calls it once, as `jit` does.
    return Program(params.get("jaxpr") or params["call_jaxpr"])


def _while(goes_on: Program, body: Program, for_test: int, for_body: int, *values: Any) -> Any:
    split = for_test + for_body
    carry: Any = values[split:]
    while np.asarray(goes_on(*values[:for_test], *carry)[0]):
        carry = body(*values[for_test:split], *carry)
    return carry


def _scan(equation: Any, body: Program, *values: Any) -> list[Any]:
    """Versions of JAX name its parts differently, but only the stacked ones have an extra axis."""

    def unstacked(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    closed, length = equation.params["jaxpr"], equation.params["length"]
    carried = unstacked(equation.outvars, closed.out_avals)
    end = unstacked(equation.invars, closed.in_avals)
    constants, carry = values[: end - carried], list(values[end - carried : end])
    xs = [np.asarray(stack) for stack in values[end:]]
    ys = [np.zeros(v.aval.shape, v.aval.dtype) for v in equation.outvars[carried:]]
    for i in range(length)[:: -1 if equation.params["reverse"] else 1]:
        outputs = body(*constants, *carry, *[stack[i] for stack in xs])
        carry = outputs[:carried]
        for stack, row in zip(ys, outputs[carried:], strict=True):
            stack[i] = row
    return carry + ys
