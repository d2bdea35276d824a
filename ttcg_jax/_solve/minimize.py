"""`minimize`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from ttcg_jax import _checks
from ttcg_jax._core import manual_axes
from ttcg_jax._core.control import any_member
from ttcg_jax._core.method import Method
from ttcg_jax._core.method.restart import Restart
from ttcg_jax._core.method.search import LineSearch
from ttcg_jax._core.status import Status
from ttcg_jax._grid import Grid
from ttcg_jax._solve import stages
from ttcg_jax._solve.arguments.objective import check_objective
from ttcg_jax._solve.arguments.options import NO_CAP, Options, check_options
from ttcg_jax._solve.arguments.preconditioner import Preconditioner
from ttcg_jax._solve.arguments.unknowns import FrozenLeaves, parted
from ttcg_jax._solve.compiling.capture import can_trace, capture, missing_axes
from ttcg_jax._solve.compiling.settings import allowing_nans, entry_point
from ttcg_jax._solve.compiling.tracing import is_transformed, tracers_in
from ttcg_jax._solve.derivatives import errors
from ttcg_jax._solve.diagnosis import debug_numbers, noting_rounding
from ttcg_jax._solve.results.history import count_rows, trimmed
from ttcg_jax._solve.results.result import Result
from ttcg_jax._solve.running import resume, segments
from ttcg_jax._solve.running.listener import Listener
from ttcg_jax._solve.task import Task, Watching

# Options of plain types are cached, since building a method takes as long as a small solve.
_check_plain_options: Callable[..., Options] = functools.lru_cache(typed=True)(check_options)
_PLAIN_TYPES = {str, int, float, type(None)}


@entry_point
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Method = "ttcg",
    line_search: str | LineSearch | None = None,
    restart: str | Restart | None = None,
    gtol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    max_evals: ArrayLike | None = None,
    has_aux: bool = False,
    jac: bool | Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    preconditioner: str | Callable[[Any], Any] | Preconditioner | Grid | None = None,
    history: bool | int = False,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    *,
    gtol_l2: ArrayLike | None = None,
    gtol_rel: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    x_scale: Any = None,
    hess_inv: bool = False,
    manifold: Any = None,
    errors_of: Callable[[Any], Any] | None = None,
    constraints: Any = None,
    multipliers: Any = None,
) -> Result:
    """Find a local minimum of a smooth function, in one compiled loop.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. Every number among the arguments may be
    traced. Each call traces `fun` anew, and compiles only if its operations or shapes are new.

    Args:
        fun: `fun(x, *args)` returns a real scalar.
        x0: The start: a pytree of real or complex arrays, or a model, whose non-numeric
            leaves are left unchanged. Or an earlier `Result`, to continue that solve with the
            same method; the caps then count from where it stopped.
        args: A tuple of further arguments for `fun`. Anything else is one argument. They are
            passed as they are, and new arrays of the same shapes compile nothing.
        method: A name, or what a function of `ttcg_jax.methods` returns.
        line_search: A name, or what a function of `ttcg_jax.line_searches` returns. None is the
            method's own.
        restart: Likewise, from `ttcg_jax.restarts`.
        gtol: Succeed where max|g| ≤ gtol. With no gradient test given, a solve succeeds where
            its measured curvature shows that little is left to gain, whatever the units.
        max_iter: The cap on iterations.
        max_evals: The cap on calls of `fun` plus products with its Hessian. With neither cap
            given, there are 20,000 calls, and twice as many products.
        has_aux: `fun` returns `(value, aux)`.
        jac: None for autodiff; True if `fun` returns `(value, gradient)`; or `jac(x, *args)`.
        bounds: `(lower, upper)`, each None, a scalar or a pytree like x0; a dict may leave
            out keys. `fun` is evaluated only within them, and the gradient tests apply to the
            projected gradient.
        preconditioner: "diagonal" (learned) or "identity"; "grid" or `preconditioners.grid(...)`,
            for unknowns on a grid; a positive definite linear function `v -> M⁻¹v` on pytrees like
            x0; or a `Preconditioner`, which is rebuilt as x moves. None is the method's own.
        history: Record each iteration in `Result.history`. An integer sets the number of rows.
        callback: A Python function, called on the host with an `Iterate` after each iteration. It
            stops the solve by returning True or raising `StopIteration`.
        progress: Show a progress bar.
        gtol_l2: Succeed where ‖g‖₂ ≤ gtol_l2.
        gtol_rel: Succeed where max|g| is at most this fraction of its value at the start.
        ftol: Stop where an iteration changes f by at most ftol·|f|. This is not a success.
        xtol: Stop where an iteration changes no entry of x by more than xtol. This is not a
            success either.
        x_scale: The size of a sensible move of each variable: a positive scalar, or a pytree like
            x0. With None, the solver estimates it.
        hess_inv: Fill `Result.hess_inv` and `Result.stderr`, from the true Hessian at `Result.x`.
        manifold: One of `ttcg_jax.manifolds`, for each leaf of x0; or a pytree of them, in which a
            dict may leave out keys. `fun` is evaluated only there, and gradients are Riemannian.
        errors_of: A real function of x, for `Result.errors`. Each output takes one linear solve.
        constraints: A `Constraint`, or a list or dict of them; SciPy's forms will also do. They
            hold at a success, but not at every point on the way. The gradient tests then apply to
            the Lagrangian's gradient.
        multipliers: A first guess at the constraints' multipliers, laid out as `constraints` is,
            such as those of an earlier result.

    Returns:
        The best point found, with a status. Numerical trouble gives a status, not an exception;
        an error that `fun` itself raises is passed on.
    """
    given = check_objective(fun, args, has_aux, jac)
    tolerances = {
        "gtol": gtol,
        "gtol_l2": gtol_l2,
        "gtol_rel": gtol_rel,
        "ftol": ftol,
        "xtol": xtol,
    }
    choices = (method, line_search, restart, preconditioner, max_iter, max_evals)
    can_be_kept = _PLAIN_TYPES.issuperset(map(type, (*choices, *tolerances.values())))
    options = (_check_plain_options if can_be_kept else check_options)(
        *choices, can_set_up=True, **tolerances
    )
    earlier = resume.check_earlier(x0) if isinstance(x0, Result) else None
    options = options if earlier is None else resume.with_its_memory(options, earlier)
    x0, frozen = parted(
        x0 if earlier is None else x0.x,
        is_solved=earlier is not None,
        can_trace=lambda x, frozen: can_trace(given._replace(frozen=frozen), x),
    )
    given = given._replace(frozen=frozen)
    options = options.with_leaves(x0, bounds, x_scale, manifold)
    wanted = errors.check_wanted(hess_inv, errors_of, x0)
    listener = _listen(callback, progress, options, earlier, frozen)
    watching = Watching(
        ticket=listener and listener.ticket,
        rows=count_rows(history, options),
        calls_back=callback is not None,
        shows_progress=bool(progress),
    )

    def traced(x0: Any) -> Task:
        task = Task(capture(given, x0), x0, options, watching, earlier)
        return stages.with_options_traced(task, given, x0, constraints, multipliers)

    task = traced(x0)
    if axes := missing_axes(x0, task.objective, task.options):
        task = traced(x0 := manual_axes.varying(x0, axes))
    wanted = wanted.captured(given, x0)

    with allowing_nans():
        try:
            result = segments.solve(_minimize, task)
        except BaseException:
            _finish(listener, None)
            raise
        _finish(listener, result.nfev)
        result = noting_rounding(result, task.objective)
        may_be_off = options.manifolds and segments.is_plain(task)
        if may_be_off and result.status == int(Status.NO_START_ON_MANIFOLD):
            raise ValueError(result.message)
        if wanted:
            result = _with_errors(task, result, wanted)
    debug_numbers(result, lambda _: given)

    if is_transformed() and (inputs := tracers_in(task)):
        result = stages.differentiable(task, result, inputs)
    if wanted and tracers_in((wanted, result.x)):
        result = errors.with_its_derivative(result, wanted)
    if result.history is not None and not _checks.is_traced(result.history.length):
        result = dataclasses.replace(result, history=trimmed(result.history))
    return dataclasses.replace(result, x=frozen.onto(result.x)) if frozen.leaves else result


def _listen(
    callback: Any, progress: Any, options: Options, earlier: Result | None, frozen: FrozenLeaves
) -> Listener | None:
    if callback is None and not progress:
        return None
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function callback(iterate), but it is {callback!r}.")
    done, cap = 0 if earlier is None else earlier.nit, options.max_iter
    has_end = not any(map(_checks.is_traced, (done, cap))) and cap != NO_CAP

    def with_frozen(iterate: Any) -> Any:
        return callback(dataclasses.replace(iterate, x=frozen.onto(iterate.x)))

    return Listener(with_frozen, int(jax.device_get(done)) + cap if has_end else None)


def _finish(listener: Listener | None, nfev: Any) -> None:
    if listener is None:
        return
    if _checks.is_traced(nfev):
        # This also keeps the listener alive for as long as the caller's program.
        jax.debug.callback(listener.finish, any_member(nfev > 0))
    else:
        listener.finish(nfev)


def _minimize(task: Task) -> segments.Loop:
    return stages.solve_of(task).loop()


def _with_errors(task: Task, result: Result, wanted: errors.Wanted) -> Result:
    """Add the error bars. Their program gets only what they need, so it seldom compiles again."""
    task = task._replace(x0=None, watching=Watching(), earlier=None)
    bare = dataclasses.replace(result, aux=None, history=None, _state=None)
    return dataclasses.replace(result, **errors.run_on(stages.errors_at, task, bare, wanted))
