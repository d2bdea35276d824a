"""Look-up by name, with an error that lists the near misses; and the names of parameters."""

import difflib
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_NAMES_TO_LIST = 30


def look_up(kind: str, name: str, table: Mapping[str, T]) -> T:
    """Return `table[name]`, or raise a ValueError that suggests what was meant."""
    if name in table:
        return table[name]
    message = f"Unknown {kind} {name!r}."
    if near := difflib.get_close_matches(str(name).lower(), table, n=4, cutoff=0.5):
        message += f" Did you mean {' or '.join(map(repr, near))}?"
    if len(table) <= _MOST_NAMES_TO_LIST:
        message += f" Choose from: {', '.join(table)}."
    else:
        message += " `ttcg list` shows them all."
    raise ValueError(message)


@functools.cache
def parameters_of(function: Callable[..., Any]) -> tuple[str, ...]:
    """Reading a signature takes as long as a small solve."""
    return tuple(inspect.signature(function).parameters)
