"""How a cached program reaches the host callbacks of the objective that it is running now.

A function for `jax.pure_callback` and its kin is often a new closure in every trace. So a program
calls a relay in its place, and each solve fills that relay with its own functions while it runs.
"""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any

from ttcg_jax._solve.compiling.editing import edited
from ttcg_jax._solve.compiling.fingerprint import CALLBACKS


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

    def through_relay(equation: Any, name: str, value: Any) -> Any:
        if equation.primitive.name not in CALLBACKS or name != "callback":
            return value
        relay.functions.append(value)
        return _Relayed(relay, len(relay.functions) - 1)

    try:
        yield edited(tree, CALLBACKS, through_relay)
    except Exception:
        if relay.interrupt is not None:
            raise relay.interrupt from None
        raise
    finally:
        relay.functions, relay.interrupt = [], None
        with _lock:
            _idle.append(relay)
