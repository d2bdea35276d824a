"""What a result keeps so that its solve can go on."""

import dataclasses
import re
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax import _checks
from ttcg_jax._core import warm
from ttcg_jax._core.control import stacked
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State
from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.results import formats, stored
from ttcg_jax._solve.results.formats import SHELVES

T = TypeVar("T")

# The format of a stored result. Raise it when the entries change after it has been released.
FORMAT_VERSION = 5
# For each format, the prefixes of the entries that a result may lack. Those start as in a new
# state. In the current format they belong to options that a continued solve may add: bounds,
# `x_scale`, or no tolerance.
_MAY_LACK: dict[int, tuple[str, ...]] = {
    FORMAT_VERSION: (
        "shy",
        "metric_face_",
        "measurement_",
        "opening_outset_",
        "opening_forecast_",
        "progress_lowest",
        "trust_",
    )
}
_MAY_LACK[4] = _MAY_LACK[5]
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

_MULTIPLIERS = "constraints_multipliers"
MULTIPLIERS_IN_FORMAT_4 = "schedule_multipliers"
# All that is kept of a constrained solve of format 4.
FROM_FORMAT_4 = ("reals:best_value", f"arrays:{_MULTIPLIERS}")
_OTHER_X = (
    "This result's x no longer has the shapes or the layout that its solve had. Start afresh from "
    "result.x."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A solver's state without its best point, which the result itself holds.

    Its scalars are stacked, since every array that a call returns costs time.
    """

    reals: Array
    integers: Array
    arrays: list[Array]
    made_by: str = dataclasses.field(metadata={"static": True})
    version: int = dataclasses.field(metadata={"static": True})
    # Format 1 lacks these. A name is "shelf:entry", where the shelf is one of the three fields
    # above. It repeats for each block of a vector.
    names: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    verifies: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def memory(self) -> int | str:
        found = re.findall(r", memory (\w+), line search ", self.made_by)[-1]
        return int(found) if found.isdigit() else found

    @property
    def holds_the_solver(self) -> bool:
        """Whether the solver's state is here. If not, only x and the multipliers carry over."""
        return self.names != FROM_FORMAT_4


def _describe(solver: Solver) -> str:
    kind = "diagonal" if solver.learns_diagonal else "identity"
    search = solver.method.line_search
    return (
        f"method {solver.method.name!r}, memory {solver.memory}, line search {search.name!r}"
        f"{' (accelerated)' if search.accelerate else ''} and preconditioner "
        f"{'a function' if solver.precondition else repr(kind)}"
        f"{', on a manifold' if solver.geometry.manifold else ''}"
    )


def save(solver: Solver, state: State, constraints: Any = None) -> Checkpoint:
    """`constraints` is a record of what a constrained solve carries besides the solver's state."""
    entries = stored.named(state.to_store())
    if constraints is not None:
        # The result shows f, but the state is that of the merit function.
        merit = {"value": state.descent.scalars.best.value, "gradient": state.descent.best.gradient}
        entries |= stored.named({"constraints": constraints, "merit": merit})
    shelves: dict[str, list[Array]] = {shelf: [] for shelf in SHELVES}
    names = []
    for name, entry in entries.items():
        for leaf in jax.tree.leaves(entry):
            shelf = "reals" if jnp.issubdtype(leaf.dtype, jnp.floating) else "integers"
            shelf = "arrays" if leaf.ndim or stored.is_vector(entry) else shelf
            shelves[shelf].append(leaf)
            names.append(f"{shelf}:{name}")
    integers = stacked([leaf.astype(jnp.int32) for leaf in shelves["integers"]])
    if label := formats.label(names, FORMAT_VERSION, _describe(solver)):
        integers = jnp.concatenate([integers, np.array(label, np.int32)])
    about = _describe(solver), FORMAT_VERSION, tuple(names), not solver.has_tolerance
    return Checkpoint(jnp.stack(shelves["reals"]), integers, shelves["arrays"], *about)


def of_format_4(result: Any, course: dict[str, Any]) -> Checkpoint:
    """Format 4 kept a constrained solve's entries in a dict. Only its multipliers mean the same."""
    stored.check_whole(course, [MULTIPLIERS_IN_FORMAT_4], "result")
    old, batch = result._state, np.shape(result.status)
    shown = [jnp.reshape(leaf, (*batch, -1)) for leaf in jax.tree.leaves(result.multipliers)]
    # The multipliers that a result shows are one update ahead, which is reliable only at a success.
    multipliers = jnp.where(
        jnp.expand_dims(result.success, -1),
        jnp.concatenate(shown, -1),
        course[MULTIPLIERS_IN_FORMAT_4],
    )
    label = np.array(formats.label(FROM_FORMAT_4, FORMAT_VERSION, old.made_by), np.int32)
    return dataclasses.replace(
        old,
        reals=jnp.expand_dims(result.fun, -1),
        integers=jnp.broadcast_to(label, batch + label.shape),
        arrays=[multipliers],
        version=FORMAT_VERSION,
        names=FROM_FORMAT_4,
    )


def _leaves(checkpoint: Checkpoint) -> dict[str, list[Any]]:
    """The saved leaves, by the name of their entry."""
    shelves = {shelf: iter(getattr(checkpoint, shelf)) for shelf in SHELVES}
    leaves: dict[str, list[Any]] = {}
    for shelf, _, name in (name.partition(":") for name in checkpoint.names):
        leaves.setdefault(name, []).append(next(shelves[shelf], None))
    return stored.renamed(leaves)


def _fitting(leaves: dict[str, list[Any]], wanted: dict[str, Any]) -> dict[str, Any]:
    """The wanted entries that were saved with the same shapes."""
    entries = {}
    for name, like in wanted.items():
        blocks, structure = jax.tree.flatten(like)
        found = leaves.get(name, [])
        if [getattr(leaf, "shape", None) for leaf in found] == [block.shape for block in blocks]:
            entries[name] = jax.tree.unflatten(
                structure, [a.astype(b.dtype) for a, b in zip(found, blocks, strict=True)]
            )
    return entries


def _is_labelled_so(checkpoint: Checkpoint) -> Any:
    """Whether the saved label matches the names, which a restored result takes from its target."""
    count = sum(name.startswith("integers:") for name in checkpoint.names)
    if len(checkpoint.integers) == count:
        return True
    label = formats.label(checkpoint.names, checkpoint.version, checkpoint.made_by)
    return jnp.array_equal(checkpoint.integers[count:-2], np.array(label[:-2], np.int32))


def load_constraints(earlier: Any, fresh: T) -> T:
    """The record that `save` took as `constraints`; or `fresh`, if the solve had none."""
    checkpoint = earlier._state
    leaves, wanted = _leaves(checkpoint), stored.named({"constraints": fresh})
    if not any(name.startswith(("constraints_", "merit_")) for name in leaves):
        return fresh
    may_lack = _MAY_LACK[checkpoint.version]
    needed = [name for name in wanted if not name.startswith(may_lack)]
    stored.check_whole(leaves, needed if checkpoint.holds_the_solver else [], "result")
    entries = _fitting(leaves, wanted)
    if _MULTIPLIERS not in entries:
        _checks.warn(
            f"This result has multipliers for {leaves[_MULTIPLIERS][0].size} constraint values, "
            f"but there are now {wanted[_MULTIPLIERS].size}, so the multipliers start from zero. "
            "With other constraints, pass result.x as x0."
        )
        return fresh
    return stored.filled({"constraints": fresh}, entries)["constraints"]


def evaluation(solver: Solver, earlier: Any) -> tuple[Array, Vector]:
    """The value and gradient at a result's x, of the function that its state was minimizing."""
    value, gradient = solver.scalar(earlier.fun), solver.layout.pack(earlier.jac, conjugate=True)
    merit = _fitting(_leaves(earlier._state), {"merit_value": value, "merit_gradient": gradient})
    return merit.get("merit_value", value), merit.get("merit_gradient", gradient)


def load(solver: Solver, checkpoint: Checkpoint, fresh: State) -> tuple[State, Any]:
    """The saved state, with whatever it lacks as in `fresh`; and whether it can go on as it is."""
    if not checkpoint.holds_the_solver:
        return fresh, False
    if checkpoint.made_by != _describe(solver):
        raise ValueError(
            f"This result came from {checkpoint.made_by}, so it cannot go on with "
            f"{_describe(solver)}. Pass the same options, or start afresh from result.x."
        )
    if not checkpoint.names:  # format 1 had none
        shelves = formats.Shelves(checkpoint.reals, checkpoint.integers, checkpoint.arrays)
        blocks = [block.shape for block in fresh.descent.x.blocks]
        names = formats.recognized(shelves, 1, checkpoint.made_by, blocks)
        if names is None:
            raise ValueError(_OTHER_X)
        checkpoint = dataclasses.replace(checkpoint, names=names)
    leaves = _leaves(checkpoint)
    wanted, may_lack = stored.named(fresh.to_store()), _MAY_LACK[checkpoint.version]
    may_lack += () if solver.learns_diagonal else ("metric_weights",)
    stored.check_whole(leaves, [name for name in wanted if not name.startswith(may_lack)], "result")
    entries = _fitting(leaves, wanted)
    if "x" not in entries:
        raise ValueError(_OTHER_X)
    saved = stored.filled(fresh.to_store(), entries)
    measured = stored.named({"measurement": saved.measurement})
    saved = warm.restored(saved, fresh, has_measurement=entries.keys() >= measured.keys())
    if checkpoint.version >= 3:
        return saved, _is_labelled_so(checkpoint)
    # Those formats could also stop within a restart or a check, which begins again.
    was_searching = leaves["phase" if checkpoint.version == 2 else "anchoring"][0] == 0
    return warm.searching(saved), was_searching
