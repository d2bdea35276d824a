"""A constrained solve: minimize the merit, step the multipliers, and go on in the same metric."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core import rounds, steering, warm
from ttcg_jax._core.control import any_member, first_of, once_if, select, where, while_loop
from ttcg_jax._core.curvature.factor import dense_factor
from ttcg_jax._core.curvature.operator import Oracle
from ttcg_jax._core.descent.state import Evaluation
from ttcg_jax._core.geometry.box import are_crossed
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.metrics import Turn
from ttcg_jax._core.rounds import Run
from ttcg_jax._core.solver import Limits, Solver
from ttcg_jax._core.state import State
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._core.vector import Vector, at_random
from ttcg_jax._grid import Grid, roughness
from ttcg_jax._solve.compiling.hessian import oracle_in_a_solve
from ttcg_jax._solve.constraints import inner, multipliers, outer, scales
from ttcg_jax._solve.constraints.course import Course, Kept
from ttcg_jax._solve.constraints.merit import parts_of
from ttcg_jax._solve.constraints.outer import Decision, Plan
from ttcg_jax._solve.constraints.scales import Scales
from ttcg_jax._solve.constraints.stack import Stack
from ttcg_jax._solve.results import checkpoint
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.running import resume
from ttcg_jax._solve.running.problem import prepare
from ttcg_jax._solve.running.watch import Iterate, Runner
from ttcg_jax._solve.task import Task

# A nudge moves each variable by about this share of its unit.
_NUDGE = 0.03
# Two compilations of one function do not explain a change of a row by this share of its size.
_CHANGED = 1e-4
# A metric that was built is built again when the weights change by more than this factor.
_CHANGE_TO_BUILD = 3.0
# One that was learned is dropped when they change by more than this factor.
_CHANGE_TO_FORGET = 1e3


def solve_of(task: Task) -> "Constrained":
    objective, x0, options, watching, earlier, _ = task
    stack, layout = options.constraints, Layout.of(x0)
    x, zeros = layout.pack(x0), jnp.zeros(stack.size, layout.dtype)
    plan = Plan.first(x.dtype, stack.eps)
    fresh = course = Course.first(x, stack.first_multipliers(x.dtype), plan)
    if earlier is not None:
        course, values = checkpoint.load_constraints(earlier, Kept(fresh, zeros + np.nan))
        course = select(resume.has_failed(earlier.status), fresh, course)
    merit = course.merit(stack)
    parts = functools.partial(merit.hessian_by_parts, objective, options.constraints.term, layout)
    problem = prepare(merit.of(objective, options, x0), x0, options, parts=parts)
    tests = problem.solver.limits
    problem = problem._replace(solver=inner.untested(problem.solver))
    if isinstance(options.setup, Grid) and problem.oracle.parts is not None:
        # The rows are scaled by random moves, but f can only be traded against smooth ones.
        wanted = roughness(options.setup, layout, x, parts(x)[1])
        fresh = fresh._replace(plan=Plan.first(x.dtype, stack.eps, wanted))
        course = select(course.plan.has_begun, course, course._replace(plan=fresh.plan))

    if earlier is not None:
        # A problem that has changed keeps only its multipliers and its penalty parameter.
        def is_the_same(at_x: State) -> Array:
            change = jnp.abs(parts_of(at_x).values - values)
            is_unchanged = jnp.all(change <= _CHANGED * course.scales.sizes)
            return is_unchanged & ~earlier.success & course.plan.has_begun & (stack.guess is None)

        problem, goes_on = resume.resume(problem, earlier, is_the_same)
        guess = course.multipliers if stack.guess is None else fresh.multipliers
        guessed = Course.first(x, guess, fresh.plan._replace(strength=course.plan.strength))
        course = select(goes_on, course, guessed)
        problem = problem._replace(state=steering.evaluate_again(problem.state, ~goes_on))

    is_crossed = jnp.any(are_crossed(*stack.limits(layout.dtype)))
    state = steering.stop(problem.state, Status.CROSSED_BOUNDS, is_crossed)
    problem = problem._replace(state=steering.evaluate_no_more(state, is_crossed))
    return Constrained(problem, watching, task=task, tests=tests, course=course)


class _Notes(NamedTuple):
    watchers: Any
    course: Course


@dataclasses.dataclass(frozen=True, kw_only=True)
class Constrained(Runner):
    """It shows its watchers the best point, with f's own value and gradient."""

    task: Task
    tests: Limits  # the user's
    course: Course  # at the beginning

    @property
    def stack(self) -> Stack:
        return self.task.options.constraints

    def begun(self) -> Run:
        state, watchers, _ = super().begun()
        return Run(state, _Notes(watchers, self.course))

    def run(self, begun: Run) -> Run:
        def goes_on(state: State, watchers: Any, course: Course, left: Any) -> Array:
            return any_member(state.is_active) & rounds.is_left(left)

        def outer_iteration(state: State, watchers: Any, course: Course, left: Any) -> Any:
            solver = self._solver(course)

            def watch(state: State, turn: Turn, watchers: Any) -> tuple[State, Any]:
                if watchers is not None:
                    state, watchers = self.watch(state, turn, watchers)
                return inner.steered(solver, self.tests, self.stack, course, state, turn), watchers

            run = Run(state, watchers, left)
            after, watchers, left = rounds.run(solver, self._oracle(course), run, watch)
            has_ended = state.is_active & ~after.is_active
            after, following = once_if(has_ended, self._next, after, course)
            return after, watchers, following, left

        carry = begun.state, *begun.notes, begun.allowance
        state, watchers, course, left = while_loop(goes_on, outer_iteration, *carry, hands_on=True)
        return Run(state, _Notes(watchers, course), left)

    def _solver(self, course: Course) -> Solver:
        """For one inner problem. The terms λ·c cancel in the merit, but their rounding stays."""
        solver, units = self.problem.solver, course.scales.units
        takes_units = solver.learns_diagonal and solver.geometry.manifold is None
        setup = solver.setup
        if setup is not None and setup.build is dense_factor:
            setup = setup._replace(
                build=functools.partial(dense_factor, slope=course.scales.energy)
            )
        return dataclasses.replace(
            solver,
            setup=setup,
            x_scale=solver.x_scale or (units if takes_units or solver.setup else None),
            cancelled=jnp.sum(jnp.abs(course.multipliers) * course.scales.terms),
        )

    def _oracle(self, course: Course) -> Oracle:
        (objective, x0, options, *_), solver = self.task, self.problem.solver
        merit, layout, manifold = course.merit(self.stack), solver.layout, solver.geometry.manifold
        function = merit.of(objective, options, x0)
        if solver.product_kind is None:
            return Oracle(lambda x: function.evaluate(layout, x, manifold))
        oracle = oracle_in_a_solve(function, layout, course.anchor, manifold)
        if oracle.hessian is None or manifold is not None:
            return oracle
        return oracle._replace(
            parts=functools.partial(
                merit.hessian_by_parts, objective, options.constraints.term, layout
            )
        )

    def _next(self, state: State, course: Course) -> tuple[State, Course]:
        """After an inner problem has ended: the solve's status, or else the next inner problem."""
        solver, stack, x, parts = (
            self.problem.solver,
            self.stack,
            state.descent.best.x,
            parts_of(state),
        )
        gradient = solver.layout.pack(parts.jac, conjugate=True)
        state, here, are_known = self._with_scales(state, course, gradient)
        found = inner.findings(solver, stack, course, state, here)
        decided = outer.decide(course.plan, found)
        here = select(decided.is_undone, course.scales, here)

        def set_out(state: State, old: Course) -> tuple[State, Course]:
            new = old.following(stack, here, parts.values, found.is_near, decided)._replace(
                anchor=select(decided.moves_anchor, x, old.anchor),
                first_nit=state.descent.scalars.nit,
                nudged_value=where(decided.nudges, solver.scalar(parts.fun), old.nudged_value),
                start_norm=where(old.plan.has_begun, old.start_norm, abs(gradient).max()),
            )
            if stack.eps > np.finfo(np.float64).eps:
                (new,) = once_if(
                    decided.refits_multipliers, lambda new: (self._refitted(state, old, new),), new
                )
            state = self._restarted(state, old, new, decided)
            return state, new._replace(first_slope=inner.slope_of(solver, state, here))

        spent = solver.spent(state.descent.scalars.nfev, state.context.nhev)
        status = first_of(
            # No status that needs the scales can be given without them.
            (~are_known & found.is_curable & ~outer.is_final(found.status), Status.MAX_EVALS),
            (decided.status != RUNNING, decided.status),
            (spent >= solver.limits.max_evals, Status.MAX_EVALS),
            otherwise=RUNNING,
        )
        return once_if(status == RUNNING, set_out, steering.stop(state, status), course)

    def _with_scales(self, state: State, course: Course, g: Vector) -> tuple[State, Scales, Array]:
        """The scales at the best point, with their calls of f counted; and whether they hold."""
        solver, now, x = self.problem.solver, state.descent.scalars, state.descent.best.x
        left = solver.limits.max_evals - solver.spent(now.nfev, state.context.nhev)

        def gradient(x: Vector) -> Vector:
            return self.task.objective.evaluate(solver.layout, x, solver.geometry.manifold)[1]

        def measured(old: Scales, _: Array) -> tuple[Scales, Array]:
            at = x, g, parts_of(state).values
            return scales.measured(solver, self.stack, old, gradient, at, left)

        are_stale = course.scales.are_stale(x) | ~course.plan.has_begun
        is_due = are_stale & (left > 0) & ~outer.is_final(state.status)
        here, calls = once_if(is_due, measured, course.scales, jnp.int32(0))
        return (
            state.with_counts(now.nit, now.nfev + calls, state.context.nhev),
            here,
            is_due | ~are_stale,
        )

    def _refitted(self, state: State, old: Course, new: Course) -> Course:
        """With multipliers whose estimates at the best point are those of least squares."""
        penalty = old.merit(self.stack).penalty
        wanted = multipliers.refitted(self.problem.solver, self.stack, penalty, new.scales, state)
        residuals, _ = penalty.residuals(parts_of(state).values)
        return new._replace(multipliers=wanted - new.weights * residuals)

    def _restarted(self, state: State, old: Course, new: Course, decided: Decision) -> State:
        """At the start of the next inner problem."""
        solver, stack, plan = self._solver(new), self.stack, new.plan
        # Nudges come in opposite pairs, since only one side of a saddle may be feasible.
        number = plan.nudges + plan.stuck + plan.setbacks + 1
        nudge = at_random(new.anchor, number >> 1) * new.scales.units * _NUDGE
        x = select(decided.goes_back, new.anchor, state.descent.best.x)
        nudged = scales.nearby(solver, x, select(number & 1 == 0, nudge, -nudge))
        x = select(decided.nudges & ~decided.goes_back, nudged, x)
        merit = new.merit(stack).of(self.task.objective, self.task.options, self.task.x0)
        value, gradient, extra = merit.evaluate(solver.layout, x, solver.geometry.manifold)

        ratios = new.merit(stack).penalty.weights / old.merit(stack).penalty.weights
        most = _CHANGE_TO_BUILD if solver.setup and solver.setup.products else _CHANGE_TO_FORGET
        keeps = jnp.mean(jnp.abs(jnp.log(ratios))) < math.log(most)
        keeps &= ~decided.nudges & ~decided.goes_back & (plan.setbacks == old.plan.setbacks)
        keeps &= plan.is_restoring == old.plan.is_restoring
        if solver.setup:  # a stale metric may be why the search failed
            keeps &= ~steering.has_stalled(state)
        fall = where(plan.is_restoring, 0, new.scales.energy * solver.size)
        return warm.restart(solver, state, Evaluation(x, gradient, extra), value, fall, keeps)

    def seen(self, state: State) -> State:
        value, best = self.problem.solver.scalar(parts_of(state).fun), state.descent.scalars.best
        shown = super().seen(state)
        return steering.replace_best(shown, shown.descent.best, best._replace(value=value))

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
        parts, penalty = merit.aux, course.merit(self.stack).penalty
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
            _penalty=(penalty.multipliers, penalty.weights, course.scales.weights),
        )

    def resumable(self, ended: Run) -> Result:
        kept = Kept(ended.notes.course, parts_of(ended.state).values)
        saved = checkpoint.save(self.problem.solver, ended.state, kept)
        return dataclasses.replace(self.result(ended), _state=saved)
