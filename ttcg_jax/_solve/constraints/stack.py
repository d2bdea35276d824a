"""A user's constraints, checked, traced, and stacked into one vector of rows."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax import _checks
from ttcg_jax._core import manual_axes
from ttcg_jax._core.fields import static
from ttcg_jax._core.geometry.box import are_crossed
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.vector import flattened
from ttcg_jax._solve.arguments.objective import Given
from ttcg_jax._solve.compiling.capture import capture
from ttcg_jax._solve.constraints.forms import as_constraint, named_constraints
from ttcg_jax._solve.constraints.penalty import Penalty


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    """As a pytree, it is all the data that the constraints read."""

    term: Any  # an objective: (x, penalty) -> (the penalty's value, the rows' values)
    lower: list[Any]  # for each constraint
    upper: list[Any]
    guess: list[Any] | None = None  # at their multipliers
    tree: Any = static(None)  # of the user's constraints
    shapes: tuple[tuple[int, ...], ...] = static(())
    eps: float = static(0.0)  # the rounding unit of x or of a constraint, whichever is coarser
    equalities: int = static(0)  # the rows that are, or whose traced limits may be

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def given(self, own: Any) -> "Stack":
        """For one member of a batch."""
        return dataclasses.replace(self, term=self.term.given(own))

    def limits(self, dtype: Any) -> tuple[Array, Array]:
        return self.joined(self.lower, dtype), self.joined(self.upper, dtype)

    def penalty(self, multipliers: Array, weights: Array) -> Penalty:
        return Penalty(*self.limits(weights.dtype), multipliers, weights, 0 * weights)

    def first_multipliers(self, dtype: Any) -> Array:
        if self.guess is None:
            return jnp.zeros(self.size, dtype)
        rows = self.joined(self.guess, dtype)
        return jnp.where(jnp.isfinite(rows), rows, 0)

    def joined(self, entries: list[Any], dtype: Any) -> Array:
        """The rows, from an entry for each constraint that broadcasts to it."""
        return flattened(list(map(jnp.broadcast_to, entries, self.shapes)), dtype)

    def split(self, rows: Array) -> list[Array]:
        pieces = jnp.split(rows, list(itertools.accumulate(map(math.prod, self.shapes)))[:-1])
        return list(map(jnp.reshape, pieces, self.shapes))

    def laid_out(self, rows: Array) -> Any:
        """As the user's constraints are."""
        return jax.tree.unflatten(self.tree, self.split(rows))


def capture_constraints(
    constraints: Any, objective: Given, x: Any, multipliers: Any = None
) -> Stack | None:
    """The constraints as they are at this call, or None if they have no rows."""
    given, tree = named_constraints(constraints)
    if not given:
        if jax.tree.leaves(multipliers):
            raise ValueError("multipliers needs constraints. Give those too, or leave it out.")
        return None
    named, layout = {name: as_constraint(name, c) for name, c in given.items()}, Layout.of(x)

    def outputs(x: Any, *args: Any) -> list[Array]:
        return [_checked_output(name, c.fun(x, *args)) for name, c in named.items()]

    def term(x: Any, penalty: Penalty, *args: Any) -> tuple[Array, Array]:
        values = flattened(outputs(x, *args), layout.dtype)
        return penalty.value(values), values

    seen: list[Array] = []

    def look(x: Any, *args: Any) -> float:
        seen[:] = map(jax.typeof, outputs(x, *args))  # type: ignore[arg-type]
        return 0.0

    capture(objective._replace(fun=look, has_aux=False, jac=False), x)
    shapes = tuple(output.shape for output in seen)
    limits = [
        _checked_limits(*pair, shape) for pair, shape in zip(named.items(), shapes, strict=True)
    ]
    if not (size := sum(map(math.prod, shapes))):
        return None
    eps = max(layout.eps, *(float(jnp.finfo(output.dtype).eps) for output in seen))
    lower, upper = map(list, zip(*limits, strict=True))
    guess = None if multipliers is None else _checked_guess(multipliers, tree, list(named), shapes)
    rows = manual_axes.example((size,), layout.dtype, x)

    def join(given: Given, penalty: Penalty, *own: Any) -> Given:
        given = objective.join(given, *own)
        return given._replace(args=(penalty, *given.args))

    own = Penalty(rows, rows, rows, rows, rows), *objective.own
    traced = capture(objective._replace(fun=term, has_aux=True, jac=False, own=own, join=join), x)
    return Stack(
        traced, lower, upper, guess, tree, shapes, eps, sum(map(_equalities, limits, shapes))
    )


def _equalities(limits: tuple[Any, Any], shape: tuple[int, ...]) -> int:
    known = [limit for limit in limits if not _checks.is_traced(limit)]
    known = [np.broadcast_to(limit, shape) for limit in jax.device_get(known)]
    if len(known) == 2:
        return int(np.sum(known[0] == known[1]))
    return int(np.sum(np.isfinite(known[0]))) if known else math.prod(shape)


def _checked_guess(multipliers: Any, tree: Any, names: list[str], shapes: Any) -> list[Any]:
    cure = "Lay them out as constraints is, as Result.multipliers does."
    try:
        entries = tree.flatten_up_to(multipliers)
    except (TypeError, ValueError):
        raise ValueError(f"multipliers must have an entry for each of {names}. {cure}") from None
    whats = (f"The entry of multipliers for {name}" for name in names)
    return [
        _checked_rows(what, e, 0.0, s) for what, e, s in zip(whats, entries, shapes, strict=True)
    ]


def _checked_output(name: str, output: Any) -> Array:
    try:
        output = jnp.asarray(output)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must return a scalar or one array, but it returned {output!r}. Join its "
            "parts with jnp.concatenate, or make a Constraint of each."
        ) from None
    if not jnp.issubdtype(output.dtype, jnp.floating):
        raise TypeError(
            f"{name} must return real floating-point values, but it returned {output.dtype}. "
            "Return the quantity itself, and give its limits as lower and upper. For a complex "
            "one, stack its real and imaginary parts."
        )
    return output


def _checked_limits(name: str, constraint: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    if constraint.lower is None and constraint.upper is None:
        raise ValueError(f"{name} has no limit. Give lower, upper, or both alike for an equality.")
    lower = _checked_rows(f"The lower limit of {name}", constraint.lower, -np.inf, shape)
    upper = _checked_rows(f"The upper limit of {name}", constraint.upper, np.inf, shape)
    are_traced = any(map(_checks.is_traced, (lower, upper)))
    if not are_traced and np.any(are_crossed(*jax.device_get((lower, upper)))):
        raise ValueError(
            f"The limits of {name} are crossed or NaN. Make lower ≤ upper everywhere, with -inf or "
            "inf for a side that has no limit."
        )
    return lower, upper


def _checked_rows(what: str, limit: Any, missing: float, shape: tuple[int, ...]) -> Any:
    if any(map(_checks.is_traced, jax.tree.leaves(limit))):
        limit = jnp.asarray(limit)
    elif not isinstance(limit, jax.Array):
        limit = np.asarray(missing if limit is None else limit)
    if not (jnp.issubdtype(limit.dtype, jnp.floating) or limit.dtype.kind in "iu"):
        raise TypeError(f"{what} must hold real numbers, but it is {limit!r}.")
    if not _checks.broadcasts(limit, shape):
        raise ValueError(
            f"{what} has shape {limit.shape}, but the constraint returns shape {shape}. Give a "
            "scalar, or an array of that shape."
        )
    return limit if isinstance(limit, jax.Array) else limit.astype(float, copy=False)
