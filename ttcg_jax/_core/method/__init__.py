"""A method: a direction rule with the parts that it runs with by default."""

import dataclasses
from typing import Any, Literal

import jax

from ttcg_jax._core.fields import static
from ttcg_jax._core.method.restart import Restart
from ttcg_jax._core.method.search import LineSearch


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Method:
    """A direction rule, with its numbers, line search and restart.

    Make one with the functions of `ttcg_jax.methods`. It is a pytree whose leaves are its numbers.

    Attributes:
        name: The method's name.
        parameters: The rule's numbers, by name. They may be traced.
        line_search: The method's own line search.
        restart: The method's own restart test.
    """

    name: str = static("")
    parameters: dict[str, Any]
    line_search: LineSearch
    restart: Restart
    _rule: Any = static(None)
    _choices: tuple[tuple[str, Any], ...] = static(())  # the rule's non-numeric arguments
    _secant: Literal["signed", "positive"] | None = static(None)
    # The first trial step. "curvature" is the minimiser if the line curves as the last one did,
    # "secant" is sᵀy/yᵀy, and "one" is 1.
    _first_step: Literal["curvature", "secant", "one"] = static("curvature")
    # The earlier pair (d, y) that the rule also uses: that of the last restart, or the last step.
    _keeps: Literal["restart", "previous"] | None = static(None)
    _preconditioner: str = static("identity")
    _memory: int | str | None = static(0)

    def __repr__(self) -> str:
        choices = [*self._choices, *[("memory", self._memory)] * (self._memory != 0)]
        # `str` shows an array's number without its type.
        arguments = [f"{name}={number!s}" for name, number in self.parameters.items()]
        arguments += [f"{name}={choice!r}" for name, choice in choices]
        return f"{self.name}({', '.join(arguments)})"
