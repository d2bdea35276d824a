"""Making methods out of rules."""

import dataclasses
from typing import Any

from jax.typing import ArrayLike

from ttcg_jax import _checks, line_searches, restarts
from ttcg_jax._core.method import Method
from ttcg_jax._core.method.restart import Restart
from ttcg_jax._core.method.rule import Rule
from ttcg_jax._core.method.search import LineSearch
from ttcg_jax._names import look_up


def as_line_search(choice: Any) -> LineSearch:
    return _as_part("line search", choice, LineSearch, line_searches._BY_NAME, "line_searches")


def as_restart(choice: Any) -> Restart:
    return _as_part("restart", choice, Restart, restarts._BY_NAME, "restarts")


def _as_part(kind: str, choice: Any, part: type, table: Any, module: str) -> Any:
    if isinstance(choice, str):
        return look_up(kind, choice, table)()
    if not isinstance(choice, part):
        raise TypeError(
            f"A {kind} is a name, or what a function of ttcg_jax.{module} returns, such as "
            f"ttcg_jax.{module}.{next(iter(table))}(); but got {choice!r}."
        )
    return choice


def from_rule(
    rule: Rule,
    *,
    name: str | None = None,
    line_search: str | LineSearch = "strong_wolfe",
    restart: str | Restart = "powell",
    **parameters: ArrayLike,
) -> Method:
    """Make a method of your own direction rule.

    ```python
    def damped_prp(p, weight):
        return Terms(g=-1, d=weight * p.gy / p.gg_prev, y=-weight * p.gd / p.gg_prev)

    method = from_rule(damped_prp, weight=0.9)
    ```

    Args:
        rule: `rule(p, **parameters)` maps `Products` to `Terms`. It needs no guard against a zero
            denominator: a direction that is not finite or not downhill gives way to −g.
        name: The method's name; by default the rule's.
        line_search: The method's own line search.
        restart: The method's own restart test.
        **parameters: The rule's numbers. They may be traced, and swept.
    """
    if not callable(rule):
        raise TypeError(f"rule must be a function from Products to Terms, but it is {rule!r}.")
    for key, value in parameters.items():
        _checks.check_number(key, value)
    return Method(
        name=name or getattr(rule, "__name__", "custom"),
        parameters=parameters,
        line_search=as_line_search(line_search),
        restart=as_restart(restart),
        _rule=rule,
    )


def modified_secant(method: Method, rho: ArrayLike = 1.0, *, positive: bool = True) -> Method:
    """`method` with `y + ρ·θ/‖s‖²·s` for y, where `θ = 6(f₋ − f) + 3(g₋ + g)ᵀs`.

    The modified secant condition of Zhang, Deng and Chen (1999) and of Yabe and Takano (2004). It
    brings the values of f into the curvature estimate, and changes nothing on a quadratic.

    Args:
        method: A method whose rule uses y. Beale's and Nazareth's rules, and memory, keep earlier
            pairs and are not offered.
        rho: ρ; it becomes a parameter of the method.
        positive: Use max(θ, 0), which keeps sᵀy positive.
    """
    if not isinstance(method, Method):
        raise TypeError(f"method must be a Method, such as methods.hs(), but it is {method!r}.")
    if method._keeps or method._memory or "rho" in method.parameters:
        raise ValueError(
            f"{method!r} keeps earlier pairs or has a parameter rho already, so it cannot take the "
            "modified secant condition. Use a rule on one pair, such as methods.tt_hs()."
        )
    _checks.check_not_negative("rho", rho)
    return dataclasses.replace(
        method,
        name=f"modified_secant_{method.name}",
        parameters={**method.parameters, "rho": rho},
        _secant="positive" if positive else "signed",
        _memory=0,
    )
