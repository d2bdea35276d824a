"""A result in words: its message, and its table."""

import enum
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ttcg_jax import _checks
from ttcg_jax._core.status import Status, message_of
from ttcg_jax._solve.constraints.forms import name_of
from ttcg_jax._solve.results.uncertainty import Flaw

# A printed field has at most this many lines, so that a model's result fits on a screen.
_MOST_LINES = 20
# A leaf with more entries than this is printed as its shape.
_LONGEST_VECTOR_SHOWN = 8
# A message names at most this many variables, and counts the rest.
_MOST_NAMED = 8
_SHOWN = ("success", "status", "fun", "violation", "grad_norm", "nit", "nfev", "nhev", "x")
_BY_CURVATURE = (
    "Converged: the measured curvature shows a minimum, and f can fall very little further."
)

# With at least this many unknowns, the message at a cap suggests the grid preconditioner.
_LEAST_FOR_A_GRID = 1000
_TRY_A_GRID = (
    ' If the unknowns lie on a grid or along a trajectory, give preconditioner="grid" or '
    "ttcg_jax.preconditioners.grid(...): the iterations then hardly grow with their number."
)
_NO_STENCIL = (
    " The Hessian does not fit the stencil that the grid preconditioner assumes, which costs "
    "iterations but not accuracy. Give preconditioners.grid a larger radius, periodic=True, or "
    "the axes that run along the grid. If distant points share a term of f, this preconditioner "
    "may do more harm than good."
)
_DEGENERATE = (
    " With constraints, this also happens where their gradients vanish or are nearly dependent, or "
    "where a long chain of them needs float64."
)
_WITH_CONSTRAINTS = {
    Status.LINE_SEARCH_FAILED: " The constraints must be smooth too." + _DEGENERATE,
    Status.PRECISION_LIMIT: _DEGENERATE,
    Status.UNBOUNDED: " f keeps falling among feasible points, so a constraint may be missing.",
    Status.NOT_FINITE_AT_START: " The constraints and their gradients must be finite there too.",
}


class Note(enum.IntFlag):
    """What a message needs to know of a solve, besides its status."""

    PRECONDITIONED = 1
    NO_STENCIL = 2  # the Hessian did not fit the grid preconditioner's stencil
    ROUNDED = 4  # the objective's matrix products were at a lowered precision


def messages(result: Any) -> Any:
    codes = np.asarray(result.status)
    notes = np.broadcast_to(result._notes, codes.shape)
    are_rounded = (notes & Note.ROUNDED > 0) | (result._has_rounded_products is not None)
    cases = np.broadcast(codes, are_rounded)
    texts = np.array([message_of(Status(code), bool(rounded)) for code, rounded in cases], object)
    if result._state is not None:
        passed = _BY_CURVATURE if result._state.verifies else "Converged: max|g| is within gtol."
        texts[codes.ravel() == Status.CONVERGED] = passed
    if result.violation is not None:
        for member in np.flatnonzero(~np.asarray(result.success)):
            status = Status(codes.flat[member])
            texts[member] += _WITH_CONSTRAINTS.get(status, "")
            texts[member] += _on_the_worst_constraint(result, member)
    texts[notes.ravel() & Note.NO_STENCIL > 0] += _NO_STENCIL
    if sum(map(np.size, jax.tree.leaves(result.jac))) >= _LEAST_FOR_A_GRID * codes.size:
        is_capped = np.isin(codes, (Status.MAX_EVALS, Status.MAX_ITER, Status.UNVERIFIED))
        texts[np.ravel(is_capped & (notes & Note.PRECONDITIONED == 0))] += _TRY_A_GRID
    flaws = jax.device_get((result._hessian_flaw, result.undetermined))
    of_outputs = result.errors and jax.device_get(result.errors._flaws)
    if flaws[0] is not None or of_outputs is not None:
        texts += [on_errors(*_at(at, (*flaws, of_outputs))) for at in np.ndindex(codes.shape)]
    return texts.reshape(codes.shape)[()]


def _on_the_worst_constraint(result: Any, member: Any) -> str:
    row, violation = (np.ravel(field)[member] for field in (result._worst_row, result.violation))
    if not 0 < violation < np.inf:
        return " No constraint is violated." * bool(violation == 0)
    for path, multipliers in jax.tree.leaves_with_path(result.multipliers):
        shape = multipliers.shape[np.ndim(result.status) :]
        if row < math.prod(shape):
            entry = f", entry {_index(np.unravel_index(row, shape))}" if shape else ""
            return f" The most violated is {name_of(path)}{entry}, which is off by {violation:.3g}."
        row -= math.prod(shape)
    return ""


def _at(member: tuple[int, ...], tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[member], tree)


def on_errors(flaw: Any, undetermined: Any, of_outputs: Any) -> str:
    text = "" if flaw is None else Flaw(int(flaw)).message(_names(undetermined, True, "x"))
    struck = ((kind, _names(of_outputs, int(kind), "errors.value")) for kind in Flaw)
    return text + "".join(kind.message(names) for kind, names in struck if names)


def _names(tree: Any, mark: Any, whole: str) -> str:
    """The names of the entries that equal `mark`, as a list for a message."""
    names, count = [], 0
    for path, leaf in jax.tree.leaves_with_path(tree):
        places, name = np.argwhere(leaf == mark), _name(path) or whole
        count += len(places)
        names += [name + _index(place) for place in places[:_MOST_NAMED]]
    return ", ".join(names[:_MOST_NAMED]) + f" and {count - _MOST_NAMED} more" * (
        count > _MOST_NAMED
    )


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _index(place: Any) -> str:
    return str([int(i) for i in place]) if len(place) else ""


def printed(result: Any) -> str:
    rows, status = {name: getattr(result, name) for name in _SHOWN}, result.status
    if result.violation is None:
        del rows["violation"]
    if isinstance(status, jax.Array | np.ndarray) and not _checks.is_traced(status):
        codes, counts = np.unique(np.asarray(status), return_counts=True)
        if status.ndim:
            tally = zip(codes, counts, strict=True)
            rows["status"] = ", ".join(f"{n} {Status(code).name}" for code, n in tally)
        else:
            rows = {"message": result.message, **rows}
            rows["status"] = f"{codes[0]} ({Status(codes[0]).name})"
            rows |= _with_errors(result)
    with np.printoptions(threshold=8, edgeitems=3, precision=6, linewidth=88):
        lines = (f"{name:>9}: {_show(value)}" for name, value in rows.items())
        return "\n".join(line.replace("\n", "\n" + " " * 11) for line in lines)


def _show(value: Any) -> str:
    """A pytree shows its short vectors by their values, and its other arrays by their shapes."""
    if hasattr(value, "shape") or isinstance(value, str | None):
        return str(value)
    lines = [
        f"{name}: {leaf if leaf.ndim < 2 and leaf.size <= _LONGEST_VECTOR_SHOWN else leaf.shape!s}"
        for name, leaf in _by_name(value).items()
        if jnp.issubdtype(leaf.dtype, jnp.inexact)
    ]
    hidden = len(lines) - _MOST_LINES
    return "\n".join(lines if hidden <= 0 else [*lines[:_MOST_LINES], f"and {hidden} more"])


def _by_name(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {_name(path): leaf for path, leaf in leaves if isinstance(leaf, jax.Array | np.ndarray)}


def _with_errors(result: Any) -> dict[str, str]:
    rows = {}
    if result.stderr is not None:
        # In a result from before `undetermined` existed, a flaw applied to every variable.
        sound = (Flaw.NONE,) if result.undetermined is None else (Flaw.NONE, Flaw.SINGULAR)
        otherwise = "on a bound" if int(result._hessian_flaw) in sound else "unknown"
        rows["x"] = _table(result.x, result.stderr, result.undetermined, otherwise)
    if (errors := result.errors) is not None:
        is_open = jax.tree.map(lambda flaw: np.asarray(flaw) == int(Flaw.SINGULAR), errors._flaws)
        rows["errors"] = _table(errors.value, errors.stderr, is_open, "unknown")
    return rows


def _table(values: Any, errors: Any, undetermined: Any, otherwise: str) -> str:
    """Each name with its value and its error, or with the reason why it has none."""
    fitted, is_open = _by_name(values), _by_name(jax.tree.map(np.asarray, undetermined))

    def entries() -> Iterator[tuple[str, str, str]]:
        for name, error in _by_name(errors).items():  # x may also hold numbers that were not fitted
            leaf, error = jax.device_get((fitted[name], error))
            for place in itertools.islice(np.ndindex(leaf.shape), _MOST_LINES):
                why = "undetermined" if name in is_open and is_open[name][place] else otherwise
                last = f"  {why}" if np.isnan(error[place]) else f"± {error[place]:.3g}"
                yield name + _index(place), f"{leaf[place]:.6g}", last

    table = list(itertools.islice(entries(), _MOST_LINES))
    labels, numbers = (max(len(row[column]) for row in table) for column in (0, 1))
    lines = [f"{a:<{labels}}{'  ' if labels else ''}{b:>{numbers}} {c}" for a, b, c in table]
    hidden = sum(leaf.size for leaf in jax.tree.leaves(errors)) - len(table)
    return "\n".join([*lines, f"and {hidden} more"] if hidden else lines)
