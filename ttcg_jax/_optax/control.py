"""Control flow that is JAX's when traced, and Python's when not.

Outside `jit`, `lax.while_loop` would compile the search anew for each new `value_fn`, and a Python
training loop often makes one at every step.
"""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

from ttcg_jax._checks import is_traced
from ttcg_jax._core.control import any_member, while_loop

T = TypeVar("T")


def while_any(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """Repeat `body` while any member of a batch goes on. The others must stay put by themselves."""
    while not is_traced(flag := goes_on(carry)):
        if not flag:
            return carry
        carry = body(carry)
    return while_loop(lambda c: any_member(goes_on(c)), lambda c: (body(c),), carry)[0]


def if_any(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` for the whole batch, if any member needs it."""
    if is_traced(needed):
        return lax.cond(any_member(needed), compute, lambda: otherwise)
    return compute() if needed else otherwise
