"""The numbers of a method that a sweep can vary: finding, checking and setting them."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ttcg_jax import _checks, line_searches, restarts
from ttcg_jax._core.method import Method
from ttcg_jax._core.method.restart import AnyOf, Restart
from ttcg_jax._names import look_up, parameters_of

# Which part of a method holds a number, and the number's name there.
Place = tuple[str, str]
# Its numbers, and the scalars of its result.
BYTES_A_CELL = 40


def check_grid(grid: Any, method: Method) -> dict[str, Any]:
    """The grid with a vector of floats for each name, once every value is known to be allowed."""
    places = _places(method)
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(
            f"grid must map at least one parameter to its values, but it is {grid!r}. "
            f"The parameters of {method.name!r} are {', '.join(places)}."
        )
    if "memory" in grid and "memory" not in places:
        raise ValueError("memory sets the shapes of arrays, so it cannot be swept. Loop over it.")
    chosen = [look_up(f"parameter of {method.name}", name, places) for name in grid]
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"The grid names one parameter twice, among {', '.join(grid)}. Drop one.")
    axes = {name: _as_axis(name, values) for name, values in grid.items()}
    count = math.prod(map(len, axes.values()))
    _checks.check_fits(f"A grid of {count} cells", count * BYTES_A_CELL, "Take a coarser one.")
    known = {places[name]: axis for name, axis in axes.items() if not _checks.is_traced(axis)}
    for part, check, constants in _checkers(method):
        swept = {name: known[part, name] for name in constants if (part, name) in known}
        # A constant that is swept over traced values must not be judged by its old value.
        if all(place in known for place in chosen if place[0] == part):
            for values in itertools.product(*swept.values()):
                check(**constants | dict(zip(swept, values, strict=True)))
    return axes


def cells(axes: Mapping[str, Any], method: Method) -> dict[Place, Any]:
    """Each swept number's value in every cell, with the last axis varying fastest."""
    places = _places(method)
    xp: Any = jnp if any(map(_checks.is_traced, axes.values())) else np
    columns = xp.meshgrid(*axes.values(), indexing="ij")
    return {places[name]: column.ravel() for name, column in zip(axes, columns, strict=True)}


def with_numbers(method: Method, numbers: Mapping[Place, Any]) -> Method:
    def of(part: str) -> dict[str, Any]:
        return {name: value for (where, name), value in numbers.items() if where == part}

    def set_in(test: Restart) -> Restart:
        if isinstance(test, AnyOf):
            return AnyOf(tuple(map(set_in, test.tests)))
        own = {name: value for name, value in of("restart").items() if hasattr(test, name)}
        return dataclasses.replace(test, **own)

    return dataclasses.replace(
        method,
        parameters=method.parameters | of("method"),
        line_search=dataclasses.replace(method.line_search, **of("line_search")),
        restart=set_in(method.restart),
    )


def _places(method: Method) -> dict[str, Place]:
    """A bare name means the first part that has it; `part.name` is never in doubt."""
    found = [("method", name) for name in method.parameters]
    found += [(part, name) for part, _, constants in _checkers(method) for name in constants]
    places: dict[str, Place] = {}
    for place in found:
        places.setdefault(place[1], place)
    return places | {".".join(place): place for place in found if place[0] != "method"}


def _checkers(method: Method) -> list[tuple[str, Callable[..., Any], dict[str, Any]]]:
    """The line search and each restart test: the function that checks it, and its constants."""

    def tests(test: Restart) -> list[Restart]:
        return (
            [t for inner in test.tests for t in tests(inner)] if isinstance(test, AnyOf) else [test]
        )

    search = method.line_search
    check_search = functools.partial(line_searches._with_constants, search)
    parts: list[Any] = [("line_search", check_search, line_searches._constants(search))]
    for test in tests(method.restart):
        if make := restarts._BY_NAME.get(type(test).__name__.lower()):
            names = parameters_of(make)
            parts.append(("restart", make, {name: getattr(test, name) for name in names}))
    return parts


def _as_axis(name: str, values: Any) -> Any:
    is_traced = any(map(_checks.is_traced, jax.tree.leaves(values)))
    axis = jnp.asarray(values) if is_traced else np.asarray(values)
    if axis.ndim != 1 or not axis.size or axis.dtype.kind not in "iuf":
        raise ValueError(
            f"The grid's {name} must be a list or a vector of at least one real number, but it is "
            f"{values!r}."
        )
    if not is_traced and not np.isfinite(np.asarray(axis)).all():
        raise ValueError(f"The grid's {name} must be finite, but it is {values!r}.")
    return axis.astype(float)
