"""What a user's traced functions do, where that limits how they may be run or trusted."""

import re
import weakref
from typing import Any

import jax

from ttcg_jax._solve.compiling.fingerprint import CALLBACKS, features
from ttcg_jax._solve.compiling.tracing import Recording, is_function

_call_back: "weakref.WeakKeyDictionary[Recording, bool]" = weakref.WeakKeyDictionary()


def recordings_in(tree: Any) -> list[Recording]:
    return [f.recording for f in jax.tree.leaves(tree, is_leaf=is_function) if is_function(f)]


def has_effects(jaxpr: Any) -> bool:
    """A callback counts, since a function on the host may keep a work space."""
    return bool(jaxpr.effects or CALLBACKS & features(jaxpr))


def reaches_the_host(recording: Recording) -> bool:
    """Also by an operation that becomes a callback only when it is lowered for a CPU."""
    if has_effects(recording.jaxpr):
        return True
    if recording not in _call_back:
        jaxpr = recording.jaxpr
        function = jax.jit(lambda *inputs: jax.core.eval_jaxpr(jaxpr, [], *inputs))
        try:
            text = function.lower(*(v.aval for v in jaxpr.invars)).as_text()
            _call_back[recording] = bool(re.search(r"custom_call @\w*callback", text))
        except Exception:
            _call_back[recording] = True
    return _call_back[recording]
