"""What each solver's status claims about a constrained problem, in common words."""

from typing import Any

from benchmarks.problems.drawn.parts import INFEASIBLE, SUCCESS, UNBOUNDED
from ttcg_jax import Status


def ending_of_ttcg(success: Any, status: Any) -> str:
    return SUCCESS if success else Status(int(status)).name


def ending_of_slsqp(code: int) -> str:
    """Code 4 reads "Inequality constraints incompatible". It has none for an unbounded problem."""
    return {0: SUCCESS, 4: INFEASIBLE}.get(code, f"code {code}")


def ending_of_ipopt(code: int) -> str:
    """Code 1 is a success at its looser, "acceptable" tolerances."""
    return {0: SUCCESS, 1: SUCCESS, 2: INFEASIBLE, 4: UNBOUNDED}.get(code, f"code {code}")
