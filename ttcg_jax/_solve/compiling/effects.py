"""Whether a user's traced functions do more than compute, which limits how they may be run."""

import re
import weakref
from typing import Any

import jax

from ttcg_jax._solve.compiling.fingerprint import CALLBACKS, features
from ttcg_jax._solve.compiling.tracing import Recording, Traced, is_function

_reach_the_host: "weakref.WeakKeyDictionary[Recording, bool]" = weakref.WeakKeyDictionary()


def functions_in(tree: Any) -> list[Traced]:
    return list(filter(is_function, jax.tree.leaves(tree, is_leaf=is_function)))


def has_effects(jaxpr: Any) -> bool:
    """A callback counts, since a function on the host may keep a work space."""
    return bool(jaxpr.effects or CALLBACKS & features(jaxpr))


def reaches_the_host(function: Traced) -> bool:
    """Whether it has an effect, or an operation that becomes a callback when it is lowered."""
    recording = function.recording
    if (answer := _reach_the_host.get(recording)) is None:
        answer = has_effects(recording.jaxpr) or _is_lowered_to_a_callback(recording.jaxpr)
        _reach_the_host[recording] = answer
    return answer


def _is_lowered_to_a_callback(jaxpr: Any) -> bool:
    program = jax.jit(lambda *inputs: jax.core.eval_jaxpr(jaxpr, [], *inputs))
    try:
        text = program.lower(*(v.aval for v in jaxpr.invars)).as_text()
    except Exception:
        return True
    return bool(re.search(r"custom_call @\w*callback", text))
