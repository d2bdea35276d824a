"""A constrained solve, as rounds: minimize the merit, step the multipliers, and go on warm."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core import rounds, warm
from ttcg_jax._core.control import any_member, first_of, once_if, select, where, while_loop
from ttcg_jax._core.descent import stopping
from ttcg_jax._core.descent.state import GOES_ON, Evaluation
from ttcg_jax._core.geometry.box import are_crossed
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.metrics import Turn
from ttcg_jax._core.rounds import Run
from ttcg_jax._core.solver import Limits, Solver
from ttcg_jax._core.state import State, first_state
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._core.vector import at_random
from ttcg_jax._solve.constraints import scales, schedule, steering
from ttcg_jax._solve.constraints.course import Course, Kept, Pace
from ttcg_jax._solve.constraints.merit import merit_of, parts_of
from ttcg_jax._solve.constraints.scales import Scales
from ttcg_jax._solve.constraints.stack import Stack
from ttcg_jax._solve.results import checkpoint
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.running import resume
from ttcg_jax._solve.running.problem import Problem, prepare
from ttcg_jax._solve.running.watch import Iterate, Runner
from ttcg_jax._solve.task import Task

# These end the solve, whether or not the constraints are met.
_FINAL = (Status.MAX_ITER, Status.MAX_EVALS, Status.BAD_PRECONDITIONER, Status.STOPPED_BY_CALLBACK)
# Of a typical move.
_NUDGE = 0.01
# Of a row's size: a change of its value that two compilations of one function do not explain.
_CHANGED = 1e-4


def solve_of(task: Task) -> "Constrained":
    objective, x0, options, watching, earlier, _ = task
    stack, layout = options.constraints, Layout.of(x0)

    def prepared(course: Course) -> Problem:
        merit = merit_of(objective, options, course.penalty(stack), x0)
        return prepare(merit, x0, options)

    course = Course.first(stack, layout.pack(x0))
    kept = Kept(course, jnp.full(stack.size, np.nan, layout.dtype))
    if earlier is not None:
        kept = checkpoint.load_constraints(earlier, kept)
        course = select(resume.has_failed(earlier.status), course, kept.course)
    problem = prepared(course)
    tests = problem.solver.limits
    problem = problem._replace(solver=steering.untested(problem.solver))
    if earlier is not None:
        problem = resume.resume(problem, earlier)
        course = _continued(course, problem.state, earlier, kept.values)

    # Every other status waits for the end of a round, which a further evaluation brings about.
    now = problem.state.descent.scalars
    is_crossed = jnp.any(are_crossed(*stack.limits(layout.dtype)))
    is_owed = (now.origin.unevaluated | (now.status == int(Status.CONVERGED))) & ~is_crossed
    state = problem.state.with_scalars(
        status=first_of((is_crossed, Status.CROSSED_BOUNDS), otherwise=now.status),
        origin=now.origin._replace(unevaluated=is_owed),
    )
    problem = problem._replace(state=state)
    return Constrained(
        problem, watching, stack=stack, tests=tests, prepared=prepared, course=course
    )


def _continued(course: Course, state: State, earlier: Result, before: Array) -> Course:
    values = parts_of(state).values
    has_changed = jnp.any(jnp.abs(values - before) > _CHANGED * course.scales.sizes)
    return select(earlier.success | has_changed, course.forgetful(), course)


def _gone_on(solver: Solver, old: State, at: Evaluation, value: Array, is_cold: Array) -> State:
    """With the next round's merit. The rounds are one solve, and share its counts and its fall."""
    before, context = old.descent.scalars, old.context
    first = first_state(solver, at.x, at.extra).with_counts(before.nit, before.nfev, context.nhev)
    cold = warm.cold_start(solver, first, at, value)
    # Only a cap may end the solve from here. Anything else must end a round, which takes a trip.
    now = cold.descent.scalars
    cold = cold.with_scalars(
        status=stopping.cap_reached(solver, context, now),
        origin=now.origin._replace(unevaluated=now.best.norm == np.inf),
    )
    state = warm.warm_start(solver, old, cold, ~is_cold)
    whole = state.context._replace(
        start_value=value + (context.start_value - before.best.value), start_norm=context.start_norm
    )
    is_warm = state.descent.scalars.ending == GOES_ON
    return state._replace(context=select(is_warm, whole, state.context))


class _Notes(NamedTuple):
    watchers: Any
    course: Course


@dataclasses.dataclass(frozen=True, kw_only=True)
class Constrained(Runner):
    """It shows its watchers the best point, with f's own value and gradient."""

    stack: Stack
    tests: Limits  # the user's
    prepared: Callable[[Course], Problem]
    course: Course  # at the beginning

    def begun(self) -> Run:
        state, watchers, _ = super().begun()
        return Run(state, _Notes(watchers, self.course))

    def run(self, begun: Run) -> Run:
        solver = self.problem.solver

        def goes_on(state: State, watchers: Any, course: Course, left: Any) -> Array:
            return any_member(state.is_active) & rounds.is_left(left)

        def one_round(state: State, watchers: Any, course: Course, left: Any) -> Any:
            def watch(state: State, turn: Turn, notes: Any) -> tuple[State, Any]:
                watchers, pace = notes
                if watchers is not None:
                    state, watchers = self.watch(state, turn, watchers)
                state, pace = steering.steered(
                    solver, self.tests, self.stack, course._replace(pace=pace), state, turn
                )
                return state, (watchers, pace)

            run = Run(state, (watchers, course.pace), left)
            after, (watchers, pace), left = rounds.run(
                solver, self.prepared(course).oracle, run, watch
            )
            has_ended = state.is_active & ~after.is_active
            after, following = once_if(
                has_ended, self._next_round, after, course._replace(pace=pace)
            )
            return after, watchers, following, left

        carry = begun.state, *begun.notes, begun.allowance
        state, watchers, course, left = while_loop(goes_on, one_round, *carry, hands_on=True)
        return Run(state, _Notes(watchers, course), left)

    def _next_round(self, state: State, course: Course) -> tuple[State, Course]:
        """After a round has ended: the solve's status, or else the next round."""
        solver, stack, (now, old, *_) = self.problem.solver, self.stack, course
        best, parts = state.descent.best, parts_of(state)
        has_fled = (abs(best.x - old.x) / old.units).max() * stack.eps > 1
        has_fled &= now.has_begun & (state.status == int(Status.PLATEAU))
        status = first_of((has_fled, Status.UNBOUNDED), otherwise=state.status)
        penalty, g = course.penalty(stack), solver.layout.pack(parts.jac, conjugate=True)
        # If only a row's slope is not finite, as a norm's is at zero, a nudge may cure it.
        is_not_finite = status == int(Status.NOT_FINITE_AT_START)
        is_curable = jnp.isfinite(parts.fun + g.sum() + jnp.sum(parts.values))
        is_final = resume.is_among(status, _FINAL)
        is_final |= is_not_finite & now.is_at_x0 & ~is_curable
        excursion = schedule.distance(penalty.steps(parts.values), old)
        is_undone = excursion > now.farthest
        is_undone |= (status == schedule.RAN_OFF) | (is_not_finite & ~now.is_at_x0)
        is_undone |= status == int(Status.UNBOUNDED)  # a stronger penalty may give it a floor

        def found_again(old: Scales) -> tuple[Scales]:
            return (scales.found_at(solver, stack, old, best.x, g, parts.values),)

        are_stale = old.are_stale(best.x) & ~is_undone & ~is_final
        (found,) = once_if(are_stale, found_again, old)
        slope = steering.slope(solver, state, found)
        outcome = schedule.Outcome(status, penalty, parts.values, slope, is_undone, excursion)
        decided = schedule.decide(now, outcome, found, solver.size, stack.eps)

        def set_out(state: State, course: Course) -> tuple[State, Course]:
            start_norm = where(now.is_at_x0, abs(g).max(), course.start_norm)
            course = course._replace(schedule=decided.schedule, scales=found, start_norm=start_norm)
            if course.coupling is not None:
                state, course = self._coupled(state, course, are_stale, now.growth)
            x = select(is_undone, found.x, best.x)
            nudge = at_random(x, state.descent.scalars.nfev) * found.units * _NUDGE
            moves_on = decided.share_kept > 0
            move = select(moves_on, (best.x - x) * decided.share_kept, nudge)
            x = select(decided.is_nudged | moves_on, scales.nearby(solver, x, move), x)
            value, gradient, extra = self.prepared(course).oracle.evaluate(x)
            state = _gone_on(solver, state, Evaluation(x, gradient, extra), value, decided.is_cold)
            return state, course._replace(pace=Pace.new(steering.slope(solver, state, found)))

        spent = solver.spent(state.descent.scalars.nfev, state.context.nhev)
        status = first_of(
            (is_final, status),
            (decided.status != RUNNING, decided.status),
            (spent >= solver.limits.max_evals, Status.MAX_EVALS),
            otherwise=RUNNING,
        )
        return once_if(status == RUNNING, set_out, state.with_scalars(status=status), course)

    def _coupled(
        self, state: State, course: Course, has_new_scales: Array, last_growth: Array
    ) -> tuple[State, Course]:
        """With the coupling for the next round. Its products count, and are skipped near a cap."""
        solver, old, growth = self.problem.solver, course.coupling, course.schedule.growth
        assert old is not None
        old = old._replace(is_current=old.is_current & ~has_new_scales)
        nfev, nhev = state.descent.scalars.nfev, state.context.nhev + len(old.gram)
        is_due = old.is_due(growth) & (solver.spent(nfev, nhev) < solver.limits.max_evals)
        (new,) = once_if(
            is_due, lambda old: (old.measured(solver, self.stack, course.scales),), old
        )
        (new,) = once_if(is_due | (growth != last_growth), lambda new: (new.at(growth),), new)
        context = state.context._replace(nhev=where(is_due, nhev, state.context.nhev))
        return state._replace(context=context), course._replace(coupling=new)

    def seen(self, state: State) -> State:
        value, best = self.problem.solver.scalar(parts_of(state).fun), state.descent.scalars.best
        return super().seen(state).with_scalars(best=best._replace(value=value))

    def iterate(self, state: State) -> Iterate:
        best = self.seen(state).descent.scalars.best
        return dataclasses.replace(
            super().iterate(state),
            x=self.problem.solver.layout.unpack(state.descent.best.x),
            fun=best.value,
            jac=parts_of(state).jac,
            grad_norm=best.norm,
            interpolated=jnp.zeros((), bool),
        )

    def result(self, ended: Run) -> Result:
        watchers, course = ended.notes
        merit = super().result(ended._replace(notes=watchers))
        parts, penalty = merit.aux, course.penalty(self.stack)
        is_evaluated = merit.status != int(Status.CROSSED_BOUNDS)
        violations = penalty.violations(parts.values)
        return dataclasses.replace(
            merit,
            fun=where(is_evaluated, parts.fun, np.inf),
            jac=parts.jac,
            aux=parts.aux,
            gtol=self.tests.gtol if self.problem.solver.has_tolerance else merit.gtol,
            multipliers=self.stack.laid_out(penalty.estimates(parts.values)),
            violation=where(is_evaluated, jnp.max(violations), np.inf),
            _worst_row=jnp.argmax(violations).astype(jnp.int32),
            _penalty=(penalty.multipliers, penalty.weights, penalty.coupling),
        )

    def resumable(self, ended: Run) -> Result:
        kept = Kept(ended.notes.course, parts_of(ended.state).values)
        saved = checkpoint.save(self.problem.solver, ended.state, kept)
        return dataclasses.replace(self.result(ended), _state=saved)
