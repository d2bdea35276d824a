"""How a kept program reaches the host functions of the objective that it is running now.

A function for `jax.pure_callback` and its kin is often a new closure in every trace. So a program
calls a relay in its place, which one call at a time fills with its own functions.
"""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core

from ttcg_jax._solve.compiling.fingerprint import CALLBACKS, features
from ttcg_jax._solve.compiling.tracing import is_function


@dataclasses.dataclass(eq=False)
class _Relay:
    functions: list[Callable[..., Any]] = dataclasses.field(default_factory=list)
    interrupt: KeyboardInterrupt | None = None


@dataclasses.dataclass(frozen=True)
class _Relayed:
    relay: _Relay
    position: int

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.relay.functions[self.position](*arguments)
        except KeyboardInterrupt as interrupt:  # XLA would hide its type
            self.relay.interrupt = interrupt
            raise


_idle: list[_Relay] = []
_lock = threading.Lock()


@contextlib.contextmanager
def relayed(tree: Any) -> Iterator[Any]:
    """The tree, with its traced functions calling a relay. They must finish within the block."""
    with _lock:
        relay = _idle.pop() if _idle else _Relay()

    def through_relay(node: Any) -> Any:
        if not is_function(node):
            return node
        recording = dataclasses.replace(node.recording, jaxpr=_rewired(node.recording.jaxpr, relay))
        return dataclasses.replace(node, recording=recording)

    try:
        yield jax.tree.map(through_relay, tree, is_leaf=is_function)
    except Exception:
        if relay.interrupt is not None:
            raise relay.interrupt from None
        raise
    finally:
        relay.functions, relay.interrupt = [], None
        with _lock:
            _idle.append(relay)


def _rewired(value: Any, relay: _Relay) -> Any:
    if type(value) in (tuple, list):
        return type(value)(_rewired(item, relay) for item in value)
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value
    jaxpr = getattr(value, "jaxpr", value)
    if CALLBACKS.isdisjoint(features(jaxpr)):
        return value

    def equation(eqn: Any) -> Any:
        params = {name: _rewired(param, relay) for name, param in eqn.params.items()}
        if eqn.primitive.name in CALLBACKS and callable(params.get("callback")):
            relay.functions.append(params["callback"])
            params["callback"] = _Relayed(relay, len(relay.functions) - 1)
        return eqn.replace(params=params)

    rewired = jaxpr.replace(eqns=list(map(equation, jaxpr.eqns)))
    return rewired if isinstance(value, core.Jaxpr) else core.ClosedJaxpr(rewired, value.consts)
