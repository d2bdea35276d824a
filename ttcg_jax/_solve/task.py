"""A solve as it was asked for, once its arguments are checked."""

import dataclasses
from typing import Any, NamedTuple

import jax

from ttcg_jax._core.fields import static
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling.objective import Objective
from ttcg_jax._solve.results.result import Result


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Watching:
    """What a user asked to see."""

    ticket: Any = None  # identifies the listener on the host, if one is needed
    rows: int = static(0)
    calls_back: bool = static(False)
    shows_progress: bool = static(False)


class Task(NamedTuple):
    """One solve. It is a pytree, whose leaves are all the data that the solve reads."""

    objective: Objective
    x0: Any
    options: Options
    watching: Watching
    earlier: Result | None = None  # the result to continue from
    size: Any = None  # if x0 is padded, the number of its entries that are real unknowns
