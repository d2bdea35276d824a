"""A state's entries by name, as results and optax states store them, in each format."""

import functools
from typing import Any, TypeVar

import jax

from ttcg_jax._core.vector import Vector

T = TypeVar("T")

# Raise it when an entry comes or goes. A name must keep its meaning for ever: a state of an earlier
# format then goes on from the entries that it has, and the others start as in a new state.
FORMAT_VERSION = 3

# The beginnings of names in formats 1 and 2, and what stands for them now.
_RENAMED = {
    "origin_x": "x",
    "heading_preconditioned_gradient": "metric_origin_image",
    "heading_diagonal_weights": "metric_weights",
    "heading_diagonal_evidence": "metric_evidence_mean",
    "heading_diagonal_": "metric_evidence_",
    "heading_memory_": "metric_memory_",
    "heading_kept_": "kept_",
    "next_step": "bracket_step",
    "evaluations": "nfev",
    "progress_start_": "start_",
    "metric_image": "metric_way",
}
_RENAMED_EXACTLY = {"origin_gradient": "g", "heading_d": "d"}
_PREFIXES = ("descent_", "scalars_", "brief_")


def upgraded(entries: dict[str, Any]) -> dict[str, Any]:
    """Entries of any format, under today's names."""

    def renamed(name: str) -> str:
        old = next((old for old in _RENAMED if name.startswith(old)), None)
        return _RENAMED[old] + name[len(old) :] if old else _RENAMED_EXACTLY.get(name, name)

    return {renamed(name): entry for name, entry in entries.items()}


def named(parts: Any) -> dict[str, Any]:
    """Each scalar, array or vector, under a name made of its path."""
    return {_name(path): part for path, part in jax.tree.leaves_with_path(parts, is_vector)}


def filled(like: T, entries: dict[str, Any]) -> T:
    """`like`, with the entries in the places that they name."""
    return jax.tree.map_with_path(
        lambda path, part: entries.get(_name(path), part), like, is_leaf=is_vector
    )


def is_vector(part: Any) -> bool:
    return isinstance(part, Vector)


def _name(path: Any) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator="_")
    return functools.reduce(str.removeprefix, _PREFIXES, name).replace("_base_", "_")
