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
from ttcg_jax._core.status import Status
from ttcg_jax._grid import GridState
from ttcg_jax._solve.results import report
from ttcg_jax._solve.results.checkpoint import Checkpoint
from ttcg_jax._solve.results.history import History
from ttcg_jax._solve.results.report import Note
from ttcg_jax._solve.results.serialization import serializable
from ttcg_jax._solve.results.uncertainty import Errors

serializable(Checkpoint)
serializable(Errors)
serializable(History)

_SUCCESSES = (Status.CONVERGED, Status.CONVERGED_L2, Status.CONVERGED_RELATIVE)
# The code of memory="full" in `Result._memory`. Any other memory is its number of pairs.
_FULL = -1
# `Result._memory` also holds the flags of `Note`, times this factor, which is far above any memory.
# A leaf of their own would change the structure of a saved result.
_LEAST_NOTE = 2**28


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """Where a solve ended, and why. It is a pytree, and under `vmap` each field gains an axis.

    Attributes:
        x: The best point found, with the structure, shapes and dtypes of x0. Non-numeric
            leaves are those of x0; `jac` and `stderr` have None there.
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
        grad_norm: max|g| at `x`; with bounds, of the projected gradient; with constraints, of the
            Lagrangian's.
        gtol: A bound on `grad_norm` at a success: the one given, or else 1e-6 (1e-5 in float32)
            or more, as the units of f require.
        history: The `History`, if one was asked for.
        hess_inv: With `hess_inv=True`, the inverse of the Hessian at `x`, in the order of
            `ravel_pytree(x0)`. The row and column of a variable that is at an active bound or
            undetermined are NaN. All of it is NaN if the Hessian is not positive.
        stderr: The square roots of that matrix's diagonal, as a pytree like x0. They are standard
            errors if `fun` is a negative log-likelihood.
        undetermined: With `hess_inv=True`, booleans like x0: whether the objective fails to
            determine a variable, because it is redundant or its minimum lies at infinity.
        errors: With `errors_of=g`, the `value`, `stderr` and `covariance` of g. The first two
            are laid out as g's output is, and the last is in the order of `ravel_pytree(value)`.
        multipliers: With constraints, the λ of the Lagrangian f + λ·c, laid out as they are. Each
            is positive at an upper limit, negative at a lower one, and zero in between.
        violation: With constraints, the largest violation, in that constraint's own units.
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
    _memory: Array | None = None  # see `memory_code`
    nhev: Any = None
    _has_rounded_products: Array | None = None  # only in format 4
    undetermined: Any = None
    errors: Errors | None = None
    multipliers: Any = None
    violation: Array | None = None
    _worst_row: Array | None = None
    _penalty: Any = None  # the last multipliers and weights, and the weights at a parameter of 1
    _course: dict[str, Any] | None = None  # only in format 4, for a constrained solve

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
        codes = np.asarray(self._memory) - _LEAST_NOTE * self._notes
        choices = np.array(["full" if k == _FULL else int(k) for k in codes.flat], object)
        return choices.reshape(codes.shape)[()]

    @property
    def _notes(self) -> Any:
        """The code of a `report.Note`."""
        code = np.asarray(0 if self._memory is None else self._memory, np.int64)
        return (code + _LEAST_NOTE // 2) // _LEAST_NOTE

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
        return report.messages(self)

    def raise_if_failed(self) -> "Result":
        """This result, if it is a success; for a batch, if every member is.

        Raises:
            RuntimeError: With the message of the failure, which says what to try.
        """
        messages, failed = np.asarray(self.message, object), ~np.asarray(self.success)
        if failed.any():
            first = tuple(np.argwhere(failed)[0].tolist())
            name = Status(int(np.asarray(self.status)[first])).name
            which = f"{failed.sum()} of {failed.size} solves failed. That at {list(first)}"
            raise RuntimeError(
                f"{which if first else 'The solve'} ended as {name}. {messages[first]}"
            )
        return self

    def __repr__(self) -> str:
        return report.printed(self)


def memory_code(memory: int | str, is_rounded: bool = False) -> int:
    return (_FULL if memory == "full" else int(memory)) + _LEAST_NOTE * Note.ROUNDED * is_rounded


def _code_of(solver: Solver, state: State) -> Array:
    code = jnp.int32(memory_code(solver.memory))
    if solver.precondition is not None:
        code += _LEAST_NOTE * Note.PRECONDITIONED
    if isinstance(built := state.context.preconditioner, GridState):
        code += jnp.where(built.is_misfit, jnp.int32(_LEAST_NOTE * Note.NO_STENCIL), 0)
    return code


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
        nhev=state.context.nhev,
        grad_norm=now.best.norm,
        gtol=gtol
        if solver.has_tolerance
        else jnp.where(success, jnp.maximum(gtol, now.best.norm), gtol),
        _memory=_code_of(solver, state),
    )
