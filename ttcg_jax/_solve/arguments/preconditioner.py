"""A user's preconditioner that is rebuilt as x moves."""

import dataclasses
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True)
class Preconditioner:
    """A preconditioner that is built at the start, and again after 4, 8, 16, … iterations.

    Args:
        apply: `apply(state, v)` approximates H⁻¹v. It is linear and positive definite in v, a
            pytree like x0.
        setup: `setup(x, *args)` gives the state, any pytree.
    """

    apply: Callable[[Any, Any], Any]
    setup: Callable[..., Any]

    def __post_init__(self) -> None:
        if not (callable(self.apply) and callable(self.setup)):
            raise TypeError(
                "Preconditioner takes two functions, apply(state, v) and setup(x, *args), but got "
                f"{self.apply!r} and {self.setup!r}."
            )
