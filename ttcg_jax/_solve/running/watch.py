"""Watching a solve from inside its loop: the history, the callback and the progress bar."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import io_callback

from ttcg_jax._core import rounds, steering
from ttcg_jax._core.control import any_member, select
from ttcg_jax._core.descent.state import GOES_ON
from ttcg_jax._core.metrics import Turn
from ttcg_jax._core.rounds import Run
from ttcg_jax._core.state import State
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._solve.results import checkpoint, history
from ttcg_jax._solve.results.history import History
from ttcg_jax._solve.results.result import Result, conclude
from ttcg_jax._solve.running import listener, progress
from ttcg_jax._solve.running.problem import Problem
from ttcg_jax._solve.running.segments import Loop
from ttcg_jax._solve.running.words import as_words
from ttcg_jax._solve.task import Watching


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Iterate:
    """What a callback sees after an iteration, as NumPy values that it may keep.

    Attributes:
        x: The point, with the structure of x0.
        fun: The value at `x`.
        jac: The gradient at `x`.
        grad_norm: max|g|; with bounds, of the projected gradient.
        nit: The iterations so far.
        nfev: The calls of the objective so far.
        interpolated: Whether `fun`, `jac` and `grad_norm` are estimates: `x` was not evaluated.
    """

    x: Any
    fun: Any
    jac: Any
    grad_norm: Any
    nit: Any
    nfev: Any
    interpolated: Any


class _Notes(NamedTuple):
    row: History  # of the newest iterate
    table: History | None


@dataclasses.dataclass(frozen=True)
class Runner:
    """A problem, run with whatever the user asked to see of it."""

    problem: Problem
    watching: Watching

    def begun(self) -> Run:
        state, rows = self.problem.state, self.watching.rows
        if not (rows or self.watching.calls_back):
            return Run(state)
        row = self._first_row(state)
        return Run(
            state, _Notes(row, history.written(history.blank(row, rows), row) if rows else None)
        )

    def loop(self) -> Loop:
        def go_on(carry: Run, most: Array | None) -> tuple[Run, Array]:
            ended = self.run(carry._replace(allowance=most))
            return ended._replace(allowance=None), ended.state.is_active

        loop = Loop(self.begun(), go_on, self.resumable, self.problem.cost.seconds)
        if not self.watching.shows_progress:
            return loop
        return progress.reporting(loop, lambda _, after: self._show(after.state), first_wait=1)

    def run(self, begun: Run) -> Run:
        """Until the solve ends, or its allowance is spent."""
        solver, oracle, *_ = self.problem
        return rounds.run(solver, oracle, begun, None if begun.notes is None else self.watch)

    def seen(self, state: State) -> State:
        """The state, with the counts and the best value that a user should see."""
        now, (nit, nfev, nhev) = state.descent.scalars, self.problem.spent
        return state.with_counts(now.nit + nit, now.nfev + nfev, state.context.nhev + nhev)

    def result(self, ended: Run) -> Result:
        result = conclude(self.problem.solver, self.seen(ended.state))
        if ended.notes is None or ended.notes.table is None:
            return result
        # At a success, the last row shows the best point and includes the final check's cost.
        row, no = ended.notes.row, jnp.zeros((), bool)
        best = {
            "fun": self.seen(ended.state).descent.scalars.best.value,
            "grad_norm": result.grad_norm,
        }
        last = dataclasses.replace(
            row, **best, nfev=result.nfev, interpolated=no, restarted=row.nit == 0
        )
        row = select(result.success, last, row)
        return dataclasses.replace(
            result, history=history.padded(history.written(ended.notes.table, row), row)
        )

    def resumable(self, ended: Run) -> Result:
        """`result`, with the state that is needed to continue it."""
        saved = checkpoint.save(self.problem.solver, ended.state)
        return dataclasses.replace(self.result(ended), _state=saved)

    def watch(self, state: State, turn: Turn, notes: _Notes) -> tuple[State, _Notes]:
        solver, now = self.problem.solver, state.descent.scalars
        iterate = self.iterate(state)
        shared = {
            name: getattr(iterate, name)
            for name in ("nit", "fun", "grad_norm", "nfev", "interpolated")
        }
        reached = History(
            **shared,
            step=solver.step_length(turn.step, state.context.unit),
            restarted=turn.restarts,
            length=notes.row.length + 1,
        )
        row = select(
            notes.row.length == 0, self._first_row(state), select(turn.is_made, reached, notes.row)
        )
        row = dataclasses.replace(row, restarted=row.restarted | (now.ending != GOES_ON))
        if self.watching.calls_back:
            stops = _call_back(self.watching.ticket, turn.is_made, iterate) & (
                now.status == RUNNING
            )
            state = steering.stop(state, Status.STOPPED_BY_CALLBACK, stops)
        return state, _Notes(row, notes.table and history.written(notes.table, row))

    def iterate(self, state: State) -> Iterate:
        solver, descent, now = self.problem.solver, state.descent, self.seen(state).descent.scalars
        layout, gradient = solver.layout, descent.g * state.context.per_unit
        return Iterate(
            x=layout.unpack(descent.x),
            fun=now.origin.value,
            jac=layout.unpack(gradient, conjugate=True),
            grad_norm=layout.moduli(solver.geometry.stationarity(descent.x, gradient)).max(),
            nit=now.nit,
            nfev=now.nfev,
            interpolated=now.origin.interpolated,
        )

    def _first_row(self, state: State) -> History:
        now = self.seen(state).descent.scalars
        return History(
            nit=now.nit,
            fun=now.best.value,
            grad_norm=now.best.norm,
            step=jnp.zeros_like(now.best.value),
            nfev=now.nfev,
            restarted=now.heading.steps == 0,
            interpolated=jnp.zeros((), bool),
            length=jnp.minimum(state.descent.scalars.nfev, 1),
        )

    def _show(self, state: State) -> Array:
        """Report to the bar, which answers with the trips until the next report."""
        now = self.seen(state).descent.scalars
        figures = now.nit, now.nfev, *now.best
        answer = jax.ShapeDtypeStruct((), jnp.int32)
        words = as_words(list(map(_largest, figures)))
        return io_callback(listener.show_progress, answer, self.watching.ticket, words)


def _call_back(ticket: Array, is_new: Array, iterate: Iterate) -> Array:
    """Whether to stop. It loops once or never, since `vmap` refuses a callback in a `cond`."""
    no = jnp.zeros((), bool)

    def ask(_: Any) -> tuple[Array, Array]:
        answer = jax.ShapeDtypeStruct((), bool)
        return no, io_callback(listener.call_back, answer, ticket, is_new, as_words(iterate))

    return lax.while_loop(lambda pair: pair[0], ask, (any_member(is_new), no))[1]


@jax.custom_batching.custom_vmap
def _largest(figure: Array) -> Array:
    """`figure`; but under `vmap` the largest in the batch, so that a batch makes one report."""
    return figure


@_largest.def_vmap
def _largest_in_batch(size: int, batched: list[bool], figure: Array) -> tuple[Array, bool]:
    finite = jnp.where(jnp.isfinite(figure), figure, jnp.nanmin(figure))
    return _largest(jnp.max(finite)), False
