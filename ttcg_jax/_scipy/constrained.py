"""Constraints for `scipy_method`: `minimize`, with NumPy's functions called back from its loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.status import Status
from ttcg_jax._scipy.differences import Differences
from ttcg_jax._scipy.loop import Outcome, Watch, in_float64
from ttcg_jax._scipy.objective import HostObjective
from ttcg_jax._solve.constraints import forms
from ttcg_jax._solve.constraints.forms import Constraint
from ttcg_jax._solve.minimize import minimize
from ttcg_jax._solve.running.words import as_numpy, as_words

# x -> the values of some rows, and their Jacobian
Rows = Callable[[np.ndarray], tuple[Any, Any]]


@dataclasses.dataclass
class _Host:
    """Calls from the compiled loop. An error waits for its end, since XLA would hide the type."""

    is_x64: bool  # the caller's mode, in which its own JAX code must run
    error: BaseException | None = None

    def called(self, rows: Rows, count: int, x: Array) -> tuple[Array, Array]:
        last: dict[bytes, np.ndarray] = {}

        def table(words: Any) -> np.ndarray:
            point = as_numpy(words)
            if (key := point.tobytes()) not in last:
                last.clear()
                last[key] = self._table(rows, count, point)
            return last[key].view(np.uint32).reshape(count, -1, 2)

        # As words, which no thread's mode can narrow.
        shape = jax.ShapeDtypeStruct((count, 1 + x.size, 2), np.uint32)
        found = lax.bitcast_convert_type(jax.pure_callback(table, shape, as_words(x)), np.float64)
        return found[:, 0], found[:, 1:]

    def _table(self, rows: Rows, count: int, x: np.ndarray) -> np.ndarray:
        table = np.full((count, 1 + x.size), np.nan)
        if self.error is None:
            try:
                with jax.enable_x64(self.is_x64):
                    values, jacobian = rows(x)
                table[:, 0], table[:, 1:] = values, np.reshape(jacobian, (count, x.size))
            except BaseException as error:
                self.error = error
        return table


def run(
    objective: HostObjective,
    x0: np.ndarray,
    constraints: Any,
    watch: Watch | None,
    options: dict[str, Any],
) -> tuple[Outcome, dict[str, Any], str]:
    """Also the result's further fields; and its message, if that names a constraint."""
    host, box = _Host(jax.enable_x64.value), objective.differences  # type: ignore[attr-defined]
    start = np.clip(x0, box.lower, box.upper)
    given = forms.named_constraints(constraints)[0]
    traceable = [_traceable(host, name, entry, start, box) for name, entry in given.items()]

    def fun(x: Array) -> tuple[Array, Array]:
        value, gradient = host.called(objective, 1, x)
        return value[0], gradient[0]

    if np.isfinite(np.stack([box.lower, box.upper])).any():
        options = options | {"bounds": (box.lower, box.upper)}
    if objective.most_calls < np.inf:
        options = options | {"max_evals": max(objective.most_calls // objective.cost, 1)}
    with in_float64():
        found = minimize(fun, x0, jac=True, constraints=traceable, callback=watch, **options)
        found = jax.tree.map(np.array, found)
    if host.error is not None:
        raise host.error
    counts = map(int, (found.status, found.nit, found.nhev))
    fields = {
        "multipliers": np.concatenate([[], *map(np.ravel, found.multipliers or [])]),
        "violation": float(found.violation or 0),
    }
    message = found.message if found.status == Status.INFEASIBLE else ""
    return Outcome(found.x, float(found.fun), found.jac, *counts), fields, message


def _traceable(host: _Host, name: str, given: Any, x0: np.ndarray, box: Differences) -> Any:
    constraint = forms.as_constraint(name, given)
    if hasattr(given, "A"):
        return given

    def values(x: np.ndarray) -> np.ndarray:
        return np.ravel(constraint.fun(x.copy()))

    first = values(x0)
    if first.dtype.kind not in "fiu":
        raise TypeError(f"{name} must return real numbers, but it returned {first!r}.")
    is_dictionary = forms.is_scipys_dictionary(given)
    jac = given.get("jac") if is_dictionary else getattr(given, "jac", None)

    def rows(x: np.ndarray) -> tuple[Any, Any]:
        if not callable(jac):
            return (at_x := values(x)), box.jacobian(values, x, at_x)
        jacobian = jac(x.copy(), *(given.get("args", ()) if is_dictionary else ()))
        return values(x), jacobian.toarray() if hasattr(jacobian, "toarray") else jacobian

    def fun(x: Array) -> Array:
        # Right to first order, which will do: products with the Hessian are differences.
        at_x, jacobian = host.called(rows, first.size, lax.stop_gradient(x))
        return at_x + jnp.matmul(jacobian, x - lax.stop_gradient(x))

    return Constraint(fun, constraint.lower, constraint.upper)
