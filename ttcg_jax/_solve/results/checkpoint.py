"""What a result keeps so that its solve can go on."""

import dataclasses
import re
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ttcg_jax._core import warm
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State
from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.results import stored

FORMAT_VERSION = 4
_SHELVES = ("reals", "integers", "arrays")
# The beginnings of the names that a result may lack, which start as in a new state. The first are
# those of options that a continued solve may add: bounds, `x_scale`, or no tolerance.
_MAY_LACK: dict[int, tuple[str, ...]] = {
    FORMAT_VERSION: (
        "shy",
        "metric_face_",
        "measurement_",
        "opening_outset_",
        "opening_forecast_",
        "trust_",
    )
}
_MAY_LACK[3] = _MAY_LACK[4]
_MAY_LACK[2] = (
    *_MAY_LACK[3],
    *("opening_", "ending", "budget", "most_growth", "nhev", "progress_wait", "held"),
    *("origin_unevaluated", "metric_evidence_longest"),
)
_MAY_LACK[1] = (
    *_MAY_LACK[2],
    *("best_", "heading_calm_", "metric_trial_image"),
    *("metric_evidence_next_look", "metric_evidence_dropped_at"),
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A state less its best point, which the result holds.

    Its scalars are stacked, since every array that a call returns costs time.
    """

    reals: Array
    integers: Array
    arrays: list[Array]
    made_by: str = dataclasses.field(metadata={"static": True})
    version: int = dataclasses.field(metadata={"static": True})
    # Format 1 lacks these. A name is "shelf:entry", and repeats for each block of a vector.
    names: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    verifies: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def memory(self) -> int | str:
        found = re.findall(r", memory (\w+), line search ", self.made_by)[-1]
        return int(found) if found.isdigit() else found


def _describe(solver: Solver) -> str:
    kind = "diagonal" if solver.learns_diagonal else "identity"
    search = solver.method.line_search
    return (
        f"method {solver.method.name!r}, memory {solver.memory}, line search {search.name!r}"
        f"{' (accelerated)' if search.accelerate else ''} and preconditioner "
        f"{'a function' if solver.precondition else repr(kind)}"
        f"{', on a manifold' if solver.geometry.manifold else ''}"
    )


def save(solver: Solver, state: State) -> Checkpoint:
    shelves: dict[str, list[Array]] = {shelf: [] for shelf in _SHELVES}
    names = []
    for name, entry in stored.named(state.to_store()).items():
        for leaf in jax.tree.leaves(entry):
            shelf = "reals" if jnp.issubdtype(leaf.dtype, jnp.floating) else "integers"
            shelf = "arrays" if leaf.ndim or stored.is_vector(entry) else shelf
            shelves[shelf].append(leaf)
            names.append(f"{shelf}:{name}")
    integers = jnp.stack([leaf.astype(jnp.int32) for leaf in shelves["integers"]])
    about = _describe(solver), FORMAT_VERSION, tuple(names), not solver.has_tolerance
    return Checkpoint(jnp.stack(shelves["reals"]), integers, shelves["arrays"], *about)


def _names_in_format_1(solver: Solver, x: Vector) -> list[str]:
    """Format 1 kept the leaves of its state in order, without names."""

    def reals(prefix: str, names: str) -> list[str]:
        return [f"reals:{prefix}{name}" for name in names.split()]

    def integers(prefix: str, names: str) -> list[str]:
        return [f"integers:{prefix}{name}" for name in names.split()]

    def vectors(names: str) -> list[str]:
        shelves = ["arrays" if block.ndim else "reals" for block in x.blocks]
        return [f"{shelf}:{name}" for name in names.split() for shelf in shelves]

    method, search = solver.method, solver.method.line_search
    names = vectors("x") + reals("origin_", "value") + vectors("g")
    names += integers("origin_", "interpolated") + reals("origin_", "value_error gradient_error")
    names += vectors("d") + reals("heading_", "slope length_squared secant_step")
    names += integers("heading_", "steps")
    if type(method.restart).__name__ == "Settled" and search.interpolate and not solver.memory:
        names += integers("heading_calm_", "lines needed")
    if solver.learns_diagonal:
        names += vectors("metric_weights") + reals("metric_evidence_", "mean gain pause wait ban")
    if solver.memory:
        stacks = ["directions"] * len(x.blocks) + ["changes"] * len(x.blocks)
        names += [f"arrays:metric_memory_{name}" for name in (*stacks, "steps", "inverse")]
        names += integers("metric_memory_", "pushes stale")
    names += vectors("metric_origin_image" * (solver.precondition is not None))
    names += vectors("kept_0 kept_1" * bool(method._keeps)) + reals("bracket_", "step")
    names += reals("bracket_low_", "step value slope") + reals("bracket_high_", "step value slope")
    names += integers("bracket_", "trials")
    if search.accelerate:  # A held trial lacked its products, so it is let go.
        names += reals("released_", "step value slope") + vectors("released")
    names += reals("progress_", "start_value start_norm value norm idle noise failures promise")
    return names + reals("", "unit") + integers("", "anchoring closing status nit nfev")


def load(solver: Solver, checkpoint: Checkpoint, fresh: State) -> tuple[State, Any]:
    """The saved state, with whatever it lacks as in `fresh`; and whether it can go on as it is."""
    if checkpoint.made_by != _describe(solver):
        raise ValueError(
            f"This result came from {checkpoint.made_by}, so it cannot go on with "
            f"{_describe(solver)}. Pass the same options, or start afresh from result.x."
        )
    names = (
        checkpoint.names if checkpoint.version > 1 else _names_in_format_1(solver, fresh.descent.x)
    )
    shelves = {shelf: iter(getattr(checkpoint, shelf)) for shelf in _SHELVES}
    leaves: dict[str, list[Any]] = {}
    for shelf, _, name in (name.partition(":") for name in names):
        leaves.setdefault(name, []).append(next(shelves[shelf], None))
    leaves, entries = stored.renamed(leaves), {}
    wanted, may_lack = stored.named(fresh.to_store()), _MAY_LACK[checkpoint.version]
    may_lack += () if solver.learns_diagonal else ("metric_weights",)
    stored.check_whole(leaves, [name for name in wanted if not name.startswith(may_lack)], "result")
    for name, like in wanted.items():
        blocks, structure = jax.tree.flatten(like)
        found = leaves.get(name, [])
        if [getattr(leaf, "shape", None) for leaf in found] == [block.shape for block in blocks]:
            entries[name] = jax.tree.unflatten(
                structure, [a.astype(b.dtype) for a, b in zip(found, blocks, strict=True)]
            )
    if "x" not in entries:
        raise ValueError(
            "This result's x no longer has the shapes or the layout that its solve had. Start "
            "afresh from result.x."
        )
    saved = stored.filled(fresh.to_store(), entries)
    measured = stored.named({"measurement": saved.measurement})
    saved = warm.restored(saved, fresh, has_measurement=entries.keys() >= measured.keys())
    if checkpoint.version >= 3:
        return saved, True
    # Those formats could also stop within a restart or a check, which begins again.
    was_searching = leaves["phase" if checkpoint.version == 2 else "anchoring"][0] == 0
    return warm.searching(saved), was_searching
