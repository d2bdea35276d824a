"""Checking a user's methods, problems and sizes, and sorting the runs into shared programs."""

import collections
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ttcg_jax import problems as catalogue
from ttcg_jax._compare.peers import is_peer
from ttcg_jax._core.method import Method
from ttcg_jax._solve.arguments.options import as_method
from ttcg_jax.problems import Problem

# Up to this length, padding costs less than another compilation would.
_CHEAP_LENGTH = 1024


class Case(NamedTuple):
    problem: Problem
    n: int


class Group(NamedTuple):
    """Cases that one program can solve, with x at one length."""

    length: int
    padded: bool
    cases: list[Case]


def label_methods(methods: Any) -> dict[str, Any]:
    """Each `Method`, or peer, by its label."""
    if isinstance(methods, Mapping):
        # NumPy's numbers in a tuple would show their types.
        with np.printoptions(legacy="1.25"):
            labels = [str(label) for label in methods]
        labelled = list(zip(labels, map(_as_method, methods.values()), strict=True))
    else:
        # An optax transformation is itself a tuple.
        chosen = [methods] if is_peer(methods) else [*map(_as_method, _as_list(methods))]
        names = collections.Counter(map(_name, chosen))
        labelled = [
            (repr(m) if isinstance(m, Method) and names[m.name] > 1 else _name(m), m)
            for m in chosen
        ]
    cure = 'Label them: methods={"first": ..., "second": ...}.'
    _check_names("method", [label for label, _ in labelled], cure)
    return dict(labelled)


def list_cases(problems: Any, sizes: Any) -> list[Case]:
    """Every problem at every size, rounded down to one that it takes."""
    chosen = [problem for entry in _as_list(problems) for problem in _as_problems(entry)]
    _check_names("problem", [problem.name for problem in chosen], "Drop or rename one.")
    sizes = [_as_size(size) for size in np.ravel(_as_list(sizes)).tolist()]
    if not sizes:
        raise ValueError("There is no size to compare at. Give at least one.")
    return [Case(p, n) for p in chosen for n in sorted({p.round_size(size) for size in sizes})]


def group_cases(cases: list[Case], pad: bool) -> list[Group]:
    groups: list[Group] = []
    for case in sorted(cases, key=lambda case: -case.n):
        padded = pad and case.problem.takes_size
        longest = max(2 * case.n, _CHEAP_LENGTH) if padded else case.n
        group = next((g for g in groups if g.padded == padded and g.length <= longest), None)
        if group is None:
            groups.append(group := Group(case.n, padded, []))
        group.cases.append(case)
    # The cheap runs first, which leaves an interrupted comparison the most rows.
    return groups[::-1]


def _as_method(entry: Any) -> Any:
    if is_peer(entry):
        return entry
    if not isinstance(entry, str | Method):
        raise TypeError(
            'A method is a name, such as "ttcg" or "scipy:CG"; what a function of ttcg_jax.methods '
            "returns, such as methods.from_rule(my_rule); or an optax transformation, such as "
            f"optax.lbfgs(). But got {entry!r}."
        )
    return as_method(entry)


def _name(method: Any) -> str:
    return method if isinstance(method, str) else getattr(method, "name", "optax")


def _as_list(entries: Any) -> list[Any]:
    is_several = isinstance(entries, Iterable) and getattr(entries, "ndim", 1) > 0
    return list(entries) if is_several and not isinstance(entries, str) else [entries]


def _as_problems(entry: Any) -> tuple[Problem, ...]:
    if isinstance(entry, Problem):
        return (entry,)
    if not isinstance(entry, str):
        raise TypeError(
            "A problem is a name, a suite's name or ttcg_jax.problems.Problem(name, fun, start), "
            f"but got {entry!r}."
        )
    return catalogue.suite(entry) if entry in catalogue.suite_names() else (catalogue.get(entry),)


def _as_size(size: Any) -> Any:
    return int(size) if isinstance(size, float) and size.is_integer() else size


def _check_names(kind: str, names: list[str], cure: str) -> None:
    if not names:
        raise ValueError(f"There is no {kind} to compare. Give at least one.")
    name, count = collections.Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} {kind}s are called {name!r}. {cure}")
