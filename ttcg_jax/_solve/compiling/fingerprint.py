"""Telling jaxprs apart, without knowing what their operations mean.

Whatever is not understood counts by its identity, so a doubt costs a compilation and never gives a
stale program.
"""

import contextlib
import math
import weakref
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from ttcg_jax import _checks
from ttcg_jax._solve.compiling import rules

# The primitives that call Python on the host.
CALLBACKS = frozenset({"pure_callback", "io_callback", "debug_callback"})
# The feature of a jaxpr with a custom derivative rule that we do not know; see `rules.py`.
FOREIGN_RULE = "foreign rule"
# The feature of a jaxpr with a float32 matrix product that an accelerator may round.
ROUNDED_PRODUCT = "rounded product"
# The feature of a jaxpr with a large matrix product at the highest precision.
LARGE_PRODUCT = "large product"

# A constant of up to this many entries is compared by value. A larger one is compared by identity,
# since reading it at every call would be slow.
_MOST_ENTRIES_COMPARED = 2**14
# A product is large if a factor has this many entries. Below that, any way to compute it is fast.
_LARGE_FACTOR = 1000
# The values of `precision` at which no accelerator rounds a float32 matrix product.
_FULL_PRECISIONS = ((lax.Precision.HIGHEST,) * 2, lax.DotAlgorithmPreset.F32_F32_F32)
_keys: "weakref.WeakKeyDictionary[Any, Key]" = weakref.WeakKeyDictionary()
_features: "weakref.WeakKeyDictionary[Any, frozenset[str]]" = weakref.WeakKeyDictionary()


class Key:
    """A cache key that is hashed once, and keeps alive whatever it names by `id`."""

    __slots__ = ("_hash", "_parts", "_pinned")

    def __init__(self, parts: Any, pinned: Any = None) -> None:
        self._parts, self._pinned, self._hash = parts, pinned, hash(parts)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Key) or self._hash != other._hash:
            return False
        return self is other or self._parts == other._parts

    def __hash__(self) -> int:
        return self._hash


def of_value(value: Any) -> Any:
    """A hashable key, which is equal for two values only if they mean the same."""
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, tuple | list):
        return tuple(map(of_value, value))
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if (known := _keys.get(value)) is None:
            known = _keys[value] = of_jaxpr(value)
        return known
    if isinstance(value, np.ndarray | np.generic | float | complex):
        return np.shape(value), np.asarray(value).dtype, np.asarray(value).tobytes()
    try:
        hash(value)
    except TypeError:
        return Key(id(value), value)
    return value


def of_jaxpr(function: Any) -> Key:
    """A jaxpr's key. It omits derivative rules, so differentiate first if any is foreign."""
    jaxpr, constants = getattr(function, "jaxpr", function), getattr(function, "consts", ())
    if getattr(jaxpr, "is_high", False) and not jaxpr.constvars:
        with contextlib.suppress(Exception):
            return of_jaxpr(_expanded(jaxpr))
    places: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return atom.aval, of_value(atom.val)
        return places.setdefault(atom, len(places))

    def equation(eqn: Any) -> tuple[Any, ...]:
        params = tuple([(key, of_value(p)) for key, p in rules.with_rules_named(eqn).items()])
        return eqn.primitive, params, eqn.ctx, *map(name, (*eqn.invars, *eqn.outvars))

    inputs = tuple((name(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars))
    equations = tuple(map(equation, jaxpr.eqns))
    held = tuple(map(_of_constant, constants))
    return Key((inputs, held, equations, tuple(map(name, jaxpr.outvars))))


def _of_constant(constant: Any) -> Any:
    """A small constant counts by value: an ODE solver, say, makes its tables anew in each trace."""
    is_array = isinstance(constant, jax.Array | np.ndarray) and not _checks.is_traced(constant)
    is_small = is_array and constant.size <= _MOST_ENTRIES_COMPARED
    if is_small and isinstance(constant.dtype, np.dtype):
        with contextlib.suppress(RuntimeError):  # it is on another host
            return of_value(np.asarray(jax.device_get(constant)))
    return Key(id(constant), constant)


def _expanded(jaxpr: Any) -> Any:
    """The jaxpr, with each operation of `jax.experimental.hijax` expanded into plain ones."""
    function = jax.jit(lambda *inputs: jax.core.eval_jaxpr(jaxpr, [], *inputs))
    return function.trace(*(v.aval for v in jaxpr.invars)).lojax.jaxpr


def features(jaxpr: Any) -> frozenset[str]:
    """The names of a jaxpr's primitives at any depth, and the features that are named above."""
    if (known := _features.get(jaxpr)) is None:
        names = {eqn.primitive.name for eqn in jaxpr.eqns}
        names |= {FOREIGN_RULE} if any(map(rules.is_foreign, jaxpr.eqns)) else set()
        names |= {ROUNDED_PRODUCT} if any(map(_may_be_rounded, jaxpr.eqns)) else set()
        names |= {LARGE_PRODUCT} if any(map(is_a_large_product, jaxpr.eqns)) else set()
        known = _features[jaxpr] = frozenset(names.union(*map(features, core.subjaxprs(jaxpr))))
    return known


def is_a_large_product(eqn: Any) -> bool:
    if eqn.primitive is not lax.dot_general_p or eqn.params["precision"] != _FULL_PRECISIONS[0]:
        return False
    factors = zip(eqn.invars, eqn.params["dimension_numbers"][1], strict=True)
    sizes = (
        math.prod(length for axis, length in enumerate(factor.aval.shape) if axis not in batch)
        for factor, batch in factors
    )
    return any(isinstance(size, int) and size >= _LARGE_FACTOR for size in sizes)


def _may_be_rounded(eqn: Any) -> bool:
    if eqn.primitive not in (lax.dot_general_p, lax.conv_general_dilated_p):
        return False
    is_single = any(atom.aval.dtype in (np.float32, np.complex64) for atom in eqn.invars)
    return is_single and eqn.params.get("precision") not in _FULL_PRECISIONS
