"""A result of any release, from the arrays that a checkpoint library kept of it."""

import collections
import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ttcg_jax._solve.results import checkpoint, formats
from ttcg_jax._solve.results.checkpoint import FORMAT_VERSION, Checkpoint
from ttcg_jax._solve.results.result import Result, memory_code
from ttcg_jax._solve.results.uncertainty import Flaw

_FIELDS = [field.name for field in dataclasses.fields(Result)]
# The last field that each early format had. Fields are only ever added at the end.
_LAST_FIELD = {1: "_state", 2: "_memory", 3: "nhev"}
# These are read from the saved result alone, whatever `like` has.
_OWN_FIELDS = ("_state", "_has_rounded_products", "_penalty", "_course")


class Writer(NamedTuple):
    """A guess at which release wrote a list of leaves. Only the right one uses up all of them."""

    version: int
    has_rounded_products: bool = False
    has_penalty: bool = True


# Every form in which a release has written a result's leaves, newest first.
WRITERS = (
    *(Writer(FORMAT_VERSION), Writer(FORMAT_VERSION, has_penalty=False)),
    *(Writer(4), Writer(4, has_rounded_products=True), Writer(3), Writer(2), Writer(1)),
)


def taken(
    left: collections.deque[Any], like: Result, writer: Writer, take: Callable[[Any], Any]
) -> dict[str, Any]:
    """A result's fields, from the next leaves. `take` gives a tree its leaves in order.

    Raises:
        IndexError: If the leaves do not fit that writer.
    """
    fields: dict[str, Any] = {}
    is_old, is_coupled = writer.version == 4 and like.violation is not None, False
    for name in _FIELDS:
        part = getattr(like, name)
        if name == "_state" and part is not None:
            fields[name] = _state_taken(left, like, writer.version)
        elif name == "_has_rounded_products":
            fields[name] = left.popleft() if writer.has_rounded_products else None
        elif name == "_penalty" and is_old:
            is_coupled = len(left) > 2 and np.ndim(left[2]) == like.status.ndim + 2
            take([0] * (2 + is_coupled))
        elif name == "_course" and is_old and like._state is not None:
            # Its entries were in the order of their names, and only one is still read.
            vectors = len(jax.tree.leaves(like.jac)) + 3 * len(_blocks(like))
            take([0] * (3 * is_coupled + 12 + vectors))
            fields[name] = {checkpoint.MULTIPLIERS_IN_FORMAT_4: left.popleft()}
            take([0] * 6)
        elif name != "_penalty" or writer.has_penalty:
            fields[name] = take(part)
        if name == _LAST_FIELD.get(writer.version):
            break
    return fields


def _state_taken(left: collections.deque[Any], like: Result, version: int) -> dict[str, Any]:
    reals, integers = left.popleft(), left.popleft()
    found = _names(formats.Shelves(reals, integers, list(left)), like, version)
    if found is None:
        raise IndexError
    arrays = [left.popleft() for name in found[1] if name.startswith("arrays:")]
    return {"reals": reals, "integers": integers, "arrays": arrays}


def restored(saved: Any, like: Result, fit: Callable[..., Any], where: str) -> Result:
    """`fit(saved, like, where)` gives a part the structure and dtypes that it has in `like`."""
    found = vars(saved) if isinstance(saved, Result) else saved
    if not isinstance(found, Mapping) or "status" not in found:
        raise ValueError(f"The saved {where} is no result, though like's is. Pass both alike.")
    found = {name: part for name, part in found.items() if jax.tree.leaves(part)}
    if extra := [n for n in found if n not in _OWN_FIELDS and getattr(like, n, None) is None]:
        raise ValueError(
            f"The saved {where} has {', '.join(extra)}, which like lacks. Make like with the "
            "options of the solve that was saved; if they are the same, upgrade ttcg-jax."
        )
    state = found.get("_state")
    if state is not None and not isinstance(state, Checkpoint):
        newest = FORMAT_VERSION if "nhev" in found else 2 if "_memory" in found else 1
        state = _checkpoint(state, like, newest, where)
    found = _with_later_fields(found, state, like)

    fields: dict[str, Any] = {}
    for name in _FIELDS:
        part, place = getattr(like, name), f"{where}.{name}"
        if name in _OWN_FIELDS or not jax.tree.leaves(part):
            fields[name] = None if name in _OWN_FIELDS else part
        elif name in found:
            # A history is as long as its solve was.
            fields[name] = fit(found[name], part, place, any_shape=name == "history")
        elif name != "_memory":
            raise ValueError(
                f"The saved {where} has no {name}, which like has. Make like with the options of "
                "the solve that was saved."
            )
    result = dataclasses.replace(Result(**fields), _state=state)
    if "_course" in found:
        return dataclasses.replace(result, _state=checkpoint.of_format_4(result, found["_course"]))
    if state is not None and like._penalty is not None and "_penalty" in found:
        penalty = fit(found["_penalty"], like._penalty, f"{where}._penalty")
        return dataclasses.replace(result, _penalty=penalty)
    return result


def _with_later_fields(found: dict[str, Any], state: Any, like: Result) -> dict[str, Any]:
    """Add the fields that earlier formats lack, as far as they can be inferred."""
    status = np.asarray(found["status"])
    later: dict[str, Any] = {"nhev": status * 0}
    if state is not None:
        later["_memory"] = status * 0 + memory_code(state.memory)
    if "_hessian_flaw" in found:  # a singular Hessian used to leave every variable undetermined
        is_singular = np.asarray(found["_hessian_flaw"]) == int(Flaw.SINGULAR)
        later["undetermined"] = jax.tree.map(
            lambda leaf: np.broadcast_to(is_singular.T, leaf.shape[::-1]).T, like.undetermined
        )
    found = later | found
    if state is not None and state.version == 1:  # saved again, its `nhev` comes in this place
        found["_memory"] = later["_memory"]
    if "_has_rounded_products" in found:
        found["_memory"] = np.asarray(found["_memory"]) + memory_code(0, is_rounded=True)
    return found


def _checkpoint(saved: Any, like: Result, newest: int, where: str) -> Checkpoint:
    arrays = saved["arrays"]
    if isinstance(arrays, Mapping):
        arrays = [arrays[key] for key in sorted(arrays, key=int)]
    shelves = formats.Shelves(saved["reals"], saved["integers"], arrays)
    version, names = (like._state and _names(shelves, like, newest)) or (0, ())
    kept = [name for name in names if name.startswith("arrays:")]
    if like._state is None or not names or len(kept) != len(arrays):
        raise ValueError(
            f"The saved {where} holds the state of another kind of solve than like's. Make like "
            "with the start, method, line search and preconditioner of the solve that was saved."
        )
    if version > FORMAT_VERSION:
        raise ValueError("This result was made by a newer ttcg-jax. Upgrade the package.")

    # The default's choice of memory may have changed since.
    by_name = dict(zip(kept, arrays, strict=True))
    steps = by_name.get("arrays:metric_memory_steps")
    memory = 0 if steps is None else np.shape(steps)[-1] - 1
    own = like._state
    made_by = re.sub(
        r", memory \w+(?=, line search )",
        f", memory {'full' if 'arrays:metric_factor' in by_name else memory}",
        own.made_by,
    )
    is_measured = any(":measurement_" in name for name in names)
    verifies = {1: False, 3: is_measured, 4: is_measured}.get(version, own.verifies)
    if formats.by_shelf(names) == formats.by_shelf(own.names):
        version, names = own.version, own.names
    reals, integers, arrays = jax.tree.map(jnp.array, (*shelves[:2], list(arrays)))
    return Checkpoint(reals, integers, arrays, made_by, version, names, verifies)


def _names(saved: formats.Shelves, like: Result, newest: int) -> tuple[int, tuple[str, ...]] | None:
    """The format of a state, and the names of its entries."""
    assert like._state is not None
    if any(np.ndim(shelf) != like.status.ndim + 1 for shelf in saved[:2]):
        return None
    if found := formats.labelled(saved.integers, (*like._state.names, *checkpoint.FROM_FORMAT_4)):
        return found
    # A release may have saved again what an earlier one had made.
    for version in range(min(newest, 4), 0, -1):
        if names := formats.recognized(saved, version, like._state.made_by, _blocks(like)):
            return version, names
    return None


def _blocks(like: Result) -> list[formats.Shape]:
    assert like._state is not None
    names = (name for name in like._state.names if name.startswith("arrays:"))
    arrays = zip(names, like._state.arrays, strict=False)
    return [array.shape[like.status.ndim :] for name, array in arrays if name == "arrays:x"]
