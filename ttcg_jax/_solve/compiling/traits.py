"""What a user's traced functions do, where that limits how they may be run."""

import functools
import re
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from ttcg_jax._solve.compiling.fingerprint import CALLBACKS, features
from ttcg_jax._solve.compiling.tracing import Recording, Traced, is_function


def functions_in(tree: Any) -> list[Traced]:
    return list(filter(is_function, jax.tree.leaves(tree, is_leaf=is_function)))


def has_effects(jaxpr: Any) -> bool:
    """A callback counts, since a function on the host may keep a work space."""
    return bool(jaxpr.effects or CALLBACKS & features(jaxpr))


def _remembered(question: Callable[[Traced], bool]) -> Callable[[Traced], bool]:
    """For as long as a kept program holds the recording."""
    answers: weakref.WeakKeyDictionary[Recording, bool] = weakref.WeakKeyDictionary()

    @functools.wraps(question)
    def ask(function: Traced) -> bool:
        if (answer := answers.get(function.recording)) is None:
            answer = answers[function.recording] = question(function)
        return answer

    return ask


@_remembered
def reaches_the_host(function: Traced) -> bool:
    """Also by an operation that becomes a callback only when it is lowered."""
    if has_effects(jaxpr := function.recording.jaxpr):
        return True
    program = jax.jit(lambda *inputs: jax.core.eval_jaxpr(jaxpr, [], *inputs))
    try:
        text = program.lower(*(v.aval for v in jaxpr.invars)).as_text()
    except Exception:
        return True
    return bool(re.search(r"custom_call @\w*callback", text))


@_remembered
def can_be_mapped(function: Traced) -> bool:
    """Whether `vmap` has a rule for all that the function does with its arguments."""
    recording = function.recording
    held = len(recording.places) + len(recording.fixed) + len(function.constants)

    def mapped(function: Traced, *arguments: Any) -> Any:
        def member(flag: Any) -> Any:
            return function(*(lax.select(flag, leaf, leaf) for leaf in arguments))

        return jax.vmap(member)(np.ones(2, bool))

    try:
        jax.eval_shape(mapped, function, *(v.aval for v in recording.jaxpr.invars[held:]))
    except Exception:  # each operation refuses in its own way
        return False
    return True
