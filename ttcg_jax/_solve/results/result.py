"""The result of a solve."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax import _checks
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State
from ttcg_jax._core.status import Status, message_of
from ttcg_jax._solve.results.checkpoint import Checkpoint
from ttcg_jax._solve.results.history import History
from ttcg_jax._solve.results.serialization import serializable
from ttcg_jax._solve.results.uncertainty import Flaw

serializable(Checkpoint)
serializable(History)

_MOST_LINES, _LONGEST_VECTOR_SHOWN = 20, 8
_SUCCESSES = (Status.CONVERGED, Status.CONVERGED_L2, Status.CONVERGED_RELATIVE)
_FULL = -1


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """Where a solve ended, and why. It is a pytree, and under `vmap` each field gains an axis.

    Attributes:
        x: The best point found, with the structure, shapes and dtypes of x0. Leaves that are no
            numbers are those of x0; `jac` and `stderr` have None there.
        fun: The value at `x`, by a true evaluation.
        jac: The gradient at `x`, by a true evaluation, as `jax.grad` would give it.
        aux: The objective's auxiliary output at `x`, or None.
        success: Whether the gradient test that was given holds at `x`; with none, whether `x` is
            a verified minimum.
        status: A code of `Status`.
        nit: The number of iterations.
        nfev: The number of calls of the objective. Each gives a value and a gradient.
        nhev: The number of products with the Hessian. One that is a difference of gradients, or
            that runs a callback in the objective, counts in `nfev` too.
        grad_norm: max|g| at `x`; with bounds, of the projected gradient.
        gtol: A bound on `grad_norm` at a success: the one given, or else 1e-6 (1e-5 in float32)
            or more, as the units of f require.
        history: The `History`, if one was asked for.
        hess_inv: With `hess_inv=True`, the inverse of the Hessian at `x`, in the order of
            `ravel_pytree(x0)`. The row and column of a variable held on a bound are NaN. So is the
            whole, if the Hessian is singular or not positive: `message` then says so.
        stderr: The square roots of that matrix's diagonal, as a pytree like x0. They are standard
            errors if `fun` is a negative log-likelihood.
    """

    x: Any
    fun: Array
    jac: Any
    aux: Any
    success: Array
    status: Array
    nit: Array
    nfev: Array
    grad_norm: Array
    gtol: Array
    history: History | None = None
    _state: Checkpoint | None = None  # what a continued solve starts from
    # A pickle of release 0.1.0 lacks these, and finds their defaults on the class.
    hess_inv: Array | None = None
    stderr: Any = None
    _hessian_flaw: Array | None = None
    _memory: Array | None = None
    nhev: Any = None
    _has_rounded_products: Array | None = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        if "nhev" not in fields:  # releases before 0.3 took no products
            vars(self)["nhev"] = fields["nfev"] * 0

    @property
    def memory(self) -> Any:
        """The memory of the solve: a number of pairs, or "full". For a batch, an array of those."""
        if self._memory is None:
            return self._state and self._state.memory
        if _checks.is_traced(self._memory):
            raise TypeError("memory cannot be read under jit or vmap. Return the result first.")
        codes = np.asarray(self._memory)
        choices = np.array(["full" if k == _FULL else int(k) for k in codes.flat], object)
        return choices.reshape(codes.shape)[()]

    @property
    def njev(self) -> Array:
        """The number of gradients, which is `nfev`."""
        return self.nfev

    @property
    def message(self) -> Any:
        """Why the solve stopped, and what to try. For a batch, an array of such strings."""
        if _checks.is_traced(self.status):
            raise TypeError(
                "A message cannot be read under jit or vmap. Use result.status there, or return "
                "the result and read its message outside."
            )
        codes = np.asarray(self.status)
        is_rounded = self._has_rounded_products is not None
        messages = np.array([message_of(Status(code), is_rounded) for code in codes.flat], object)
        if self._hessian_flaw is not None:
            messages += [Flaw(code).message for code in np.asarray(self._hessian_flaw).flat]
        return messages.reshape(codes.shape)[()]

    def __repr__(self) -> str:
        rows = {name: getattr(self, name) for name in _SHOWN}
        if isinstance(self.status, jax.Array | np.ndarray) and not _checks.is_traced(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            if self.status.ndim:
                tally = zip(codes, counts, strict=True)
                rows["status"] = ", ".join(f"{n} {Status(code).name}" for code, n in tally)
            else:
                rows = {"message": self.message, **rows}
                rows["status"] = f"{codes[0]} ({Status(codes[0]).name})"
                if self.stderr is not None:
                    rows |= _with_errors(self.x, self.stderr)
        with np.printoptions(threshold=8, edgeitems=3, precision=6, linewidth=88):
            lines = (f"{name:>9}: {_show(value)}" for name, value in rows.items())
            return "\n".join(line.replace("\n", "\n" + " " * 11) for line in lines)


_SHOWN = ("success", "status", "fun", "grad_norm", "nit", "nfev", "nhev", "x")


def _show(value: Any) -> str:
    """A pytree shows its short vectors by their values, and its other arrays by their shapes."""
    if hasattr(value, "shape") or isinstance(value, str | None):
        return str(value)
    lines = [
        f"{name}: {leaf if leaf.ndim < 2 and leaf.size <= _LONGEST_VECTOR_SHOWN else leaf.shape!s}"
        for name, leaf in _named_numbers(value)
    ]
    hidden = len(lines) - _MOST_LINES
    return "\n".join(lines if hidden <= 0 else [*lines[:_MOST_LINES], f"and {hidden} more"])


def _named_numbers(tree: Any) -> list[tuple[str, Any]]:
    return [
        (jax.tree_util.keystr(path, simple=True, separator="."), leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
        if isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.inexact)
    ]


def _with_errors(x: Any, stderr: Any) -> dict[str, Any]:
    """The rows that show x and its errors: side by side, if there are few."""
    if sum(leaf.size for leaf in jax.tree.leaves(stderr)) > _MOST_LINES:
        return {"stderr": stderr}
    table, fitted = [], dict(_named_numbers(x))
    for name, error in _named_numbers(stderr):  # x may also hold numbers that were not fitted
        leaf, error = jax.device_get((fitted[name], error))
        for index in np.ndindex(leaf.shape):
            label = name + (str(list(index)) if index else "")
            table.append((label, f"{leaf[index]:.6g}", f"{error[index]:.3g}"))
    labels, values = (max(len(row[column]) for row in table) for column in (0, 1))
    gap = "  " if labels else ""
    return {"x": "\n".join(f"{a:<{labels}}{gap}{b:>{values}} ± {c}" for a, b, c in table)}


def conclude(solver: Solver, state: State) -> Result:
    """The result of a finished state whose `best.extra` is an objective's `Outputs`."""
    best, now, gtol = state.descent.best, state.descent.scalars, solver.limits.gtol
    success = functools.reduce(operator.or_, (now.status == int(code) for code in _SUCCESSES))
    return Result(
        x=solver.layout.unpack(best.x),
        fun=best.extra.value,
        jac=solver.layout.unpack(best.gradient, conjugate=True),
        aux=best.extra.aux,
        success=success,
        status=now.status,
        nit=now.nit,
        nfev=now.nfev,
        nhev=state.brief.nhev,
        grad_norm=now.best.norm,
        gtol=gtol
        if solver.has_tolerance
        else jnp.where(success, jnp.maximum(gtol, now.best.norm), gtol),
        _memory=jnp.int32(_FULL if solver.memory == "full" else solver.memory),
    )
