"""`scipy_method`: SciPy's options, callbacks and result, around a loop on the host."""

import dataclasses
import inspect
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ttcg_jax import _checks, line_searches, methods
from ttcg_jax._core.method import Method
from ttcg_jax._core.status import ROUNDED_PRODUCTS, Status
from ttcg_jax._scipy import constrained, hessian, loop
from ttcg_jax._scipy.bounds import as_sides, as_sizes
from ttcg_jax._scipy.differences import Differences
from ttcg_jax._scipy.loop import in_float64
from ttcg_jax._scipy.objective import HostObjective
from ttcg_jax._scipy.workers import as_map
from ttcg_jax._solve.arguments.options import NO_CAP, as_method, check_options
from ttcg_jax._solve.compiling.options import capture_options
from ttcg_jax._solve.compiling.settings import chosen_precision, precise_products
from ttcg_jax._solve.constraints import forms
from ttcg_jax._solve.derivatives.errors import check_request
from ttcg_jax._solve.results import report

# SciPy's codes where they are not ours, and advice that fits its interface.
_IN_SCIPYS_TERMS = {
    Status.MAX_ITER: (1, "Reached the iteration cap. Raise maxiter."),
    Status.MAX_EVALS: (1, "Reached the evaluation cap. Raise maxfun."),
    Status.PRECISION_LIMIT: (2, "Rounding hides any further progress. Loosen gtol, or rescale."),
    Status.NOT_FINITE_AT_START: (3, "The value or the gradient is NaN or infinite at x0."),
    Status.STOPPED_BY_CALLBACK: (99, "`callback` raised `StopIteration`."),
}
_FLOOR_OF_DTYPE = (
    "The objective computes in {dtype}, whose rounding hides any further progress. Loosen gtol, "
    "or compute in float64."
)
_FLOOR_OF_DIFFERENCES = (
    "The line search failed: finite differences are too inexact here, from rounding, noise or a "
    "kink in f. Pass jac, loosen gtol, or for a noisy f set a longer step with eps."
)


@precise_products()
def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    method: str | Method = "ttcg",
    line_search: Any = None,
    restart: Any = None,
    preconditioner: Any = None,
    tol: float | None = None,
    gtol: float | None = None,
    norm: float = np.inf,
    ftol: float | None = None,
    xtol: float | None = None,
    maxiter: int | None = None,
    maxfun: float | None = None,
    c1: float | None = None,
    c2: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    return_all: bool = False,
    disp: bool = False,
    maxcor: int | None = None,
    maxls: int | None = None,
    workers: Any = None,
    x_scale: Any = None,
    hess_inv: bool = False,
    **unknown: Any,
) -> Any:
    """Minimize a NumPy objective: `scipy.optimize.minimize(f, x0, jac=g, method=scipy_method)`.

    JAX never traces the objective. The solver works in float64, whatever JAX's mode, and notices
    an objective that computes in float32. The arguments from `method` on are the keys of SciPy's
    `options`, and include those of L-BFGS-B.

    Args:
        fun: `fun(x, *args)` returns a real scalar. Its exceptions reach the caller as they are.
        x0: The start, a real vector.
        args: Further arguments of `fun` and `jac`.
        jac: `jac(x, *args)` returns the gradient. None takes second-order differences.
        hess: Not used; giving it warns.
        hessp: Likewise.
        bounds: A `scipy.optimize.Bounds`, or any iterable of (min, max) pairs with None for no
            bound. `fun` is evaluated only within them.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dictionary, or any
            iterable of them. The result then has `multipliers`, in their order, and `violation`.
        callback: `callback(xk)` or `callback(intermediate_result)`, called with the best point
            after each iteration. It stops the solve by raising `StopIteration`.
        method: As for `ttcg_jax.minimize`.
        line_search: Likewise.
        restart: Likewise.
        preconditioner: Likewise. A function is traced by JAX.
        tol: `gtol`, unless that is given.
        gtol: Succeed where the gradient's norm is at most this. None leaves the test to the
            solver, as in `ttcg_jax.minimize`.
        norm: The order of that norm, `inf` or 2.
        ftol: Succeed where an iteration lowers f by at most ftol·|f|.
        xtol: As for `ttcg_jax.minimize`.
        maxiter: The cap on iterations.
        maxfun: The cap on calls of `fun`. The first value and gradient are always taken.
        c1: The line search's constant of sufficient decrease.
        c2: Its curvature constant.
        eps: The absolute step of the differences, for `fun` and the constraints. By default, one is
            found for each variable.
        finite_diff_rel_step: Their step relative to max(|x|, x_scale or 1), unless `eps` is given.
        return_all: Keep the start and each iteration's best point in `allvecs`.
        disp: Print a summary.
        maxcor: The `memory` of `methods.ttcg`. None chooses by the problem.
        maxls: L-BFGS-B's cap on a search's trials. It has no effect: our searches end themselves.
        workers: For the differences, a number of processes (-1 for all) or a function like `map`.
        x_scale: The size of a sensible move: a scalar, or a vector like x0. None finds it.
        hess_inv: Add `hess_inv` and `stderr` to the result, as in `ttcg_jax.minimize`. The Hessian
            takes two to four gradients for each variable, which `maxfun` does not cap.
        **unknown: Other options, which get SciPy's warning.

    Returns:
        A `scipy.optimize.OptimizeResult` at the best point found. Its `jac` is NaN where bounds
        leave no room for differences.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 4)
    if hess is not None or hessp is not None:
        warnings.warn("scipy_method does not use Hessian information.", RuntimeWarning, 4)
    constraints = forms.listed(constraints)
    is_constrained = bool(forms.named_constraints(constraints)[0])
    if is_constrained and hess_inv:
        raise ValueError("With constraints, only ttcg_jax.minimize gives hess_inv. Use that.")
    if np.iscomplexobj(x0):
        raise TypeError("x0 must be real. For complex unknowns, use ttcg_jax.minimize.")
    if norm not in (2, np.inf):
        raise ValueError(f"norm must be 2 or inf, but it is {norm}.")
    if maxls is not None:
        _checks.check_positive("maxls", maxls)
    if maxfun is not None:
        _checks.check_not_negative("maxfun", maxfun)
    x0 = np.array(x0, float).ravel()
    wants_errors = check_request(hess_inv, x0)
    lower, upper = as_sides(bounds, x0)
    x_scale = as_sizes("x_scale", x_scale, x0)
    differences = Differences(
        lower,
        upper,
        scale=1.0 if x_scale is None else x_scale,
        absolute_step=as_sizes("eps", eps, x0),
        relative_step=as_sizes("finite_diff_rel_step", finite_diff_rel_step, x0),
    )
    objective = HostObjective(fun, jac, args, differences, np.inf if maxfun is None else maxfun)

    method = _tuned(as_method(method, line_search, restart), maxcor, c1=c1, c2=c2)
    max_evals = None if maxfun is None else NO_CAP  # the loop on the host counts the calls
    gtol = tol if gtol is None else gtol
    tolerances = {"gtol_l2" if norm == 2 else "gtol": gtol, "ftol": ftol, "xtol": xtol}
    options = check_options(method, None, None, preconditioner, maxiter, max_evals, **tolerances)
    box = ([lower], [upper]) if np.isfinite(np.stack([lower, upper])).any() else None
    with in_float64():
        options = capture_options(options, x0)
    options = options._replace(bounds=box, scale=None if x_scale is None else [x_scale])

    notify, points = _as_notifier(callback), [np.clip(x0, lower, upper)]

    def watch(best: Any) -> bool:
        if return_all:
            points.append(best.x.copy())
        return bool(
            notify and notify(OptimizeResult(x=best.x, fun=float(best.fun), nit=int(best.nit)))
        )

    extras: dict[str, Any] = {"allvecs": points} if return_all else {}
    watcher = watch if notify or return_all else None
    with as_map(workers) as objective.map:
        if is_constrained:
            found, why = constrained.run(options, objective, x0, constraints, watcher)
            outcome = found.outcome
            extras |= {"multipliers": found.multipliers, "violation": float(found.violation)}
        else:
            outcome, why = loop.run(options, objective, x0, watcher), ""
        # With constraints, a solve may reach the precision limit before it meets them.
        has_ftol = ftol is not None and not (
            is_constrained and outcome.status == Status.PRECISION_LIMIT
        )
        code, message = _in_scipys_terms(outcome, objective, has_ftol)
        if code and extras.get("violation"):
            message += f" The largest violation of a constraint is {extras['violation']:.3g}."
        message = why or message
        if code == 2 and objective.precision.dtype != np.float64 and _is_lowered():
            message = ROUNDED_PRODUCTS + message
        if wants_errors:
            errors = hessian.errors_at(outcome, options, objective)
            extras |= {"hess_inv": errors.hess_inv, "stderr": errors.stderr}
            extras["undetermined"] = errors.undetermined
            message += report.on_errors(errors.flaw, errors.undetermined, None)
    result = OptimizeResult(
        x=outcome.x,
        fun=outcome.fun,
        jac=objective.as_reported(outcome.x, outcome.jac),
        success=code == 0,
        status=code,
        message=message,
        nit=outcome.nit,
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=outcome.nhev,
        **extras,
    )
    if disp:
        print(f"{message}\nf = {result.fun:.6g}, {result.nit} iterations, {result.nfev} values")
    return result


def _tuned(method: Method, maxcor: Any, **constants: float | None) -> Method:
    if maxcor is not None:
        if not isinstance(maxcor, numbers.Integral) or int(maxcor) < 0:
            raise ValueError(f"maxcor must be a whole number of pairs, but it is {maxcor!r}.")
        if method.name != "ttcg":
            raise ValueError(f'Only the method "ttcg" has a memory. Leave maxcor out for {method}.')
        method = dataclasses.replace(method, _memory=methods.ttcg(int(maxcor))._memory)
    given = {name: value for name, value in constants.items() if value is not None}
    search = line_searches._with_constants(method.line_search, **given)
    return dataclasses.replace(method, line_search=search)


def _in_scipys_terms(
    outcome: loop.Outcome, objective: HostObjective, has_ftol: bool
) -> tuple[int, str]:
    status, dtype = Status(outcome.status), objective.precision.dtype
    if status in (Status.CONVERGED, Status.CONVERGED_L2):
        return 0, status.message
    # Where rounding hides any further fall, an iteration lowers f by less than any `ftol`.
    if has_ftol and status in (Status.SMALL_F_CHANGE, Status.PRECISION_LIMIT):
        return 0, "Converged: an iteration lowered f by at most ftol·|f|."
    if status == Status.PRECISION_LIMIT and dtype != np.float64:
        return 2, _FLOOR_OF_DTYPE.format(dtype=dtype)
    if status == Status.LINE_SEARCH_FAILED and objective.jac is None:
        return 2, _FLOOR_OF_DIFFERENCES
    return _IN_SCIPYS_TERMS.get(status, (int(status), status.message))


def _is_lowered() -> bool:
    return chosen_precision() not in ("highest", "float32", "F32_F32_F32")


def _as_notifier(callback: Callable[..., Any] | None) -> Callable[[Any], bool] | None:
    """result -> whether to stop. As in SciPy, the parameter's name tells the two forms apart."""
    if callback is None:
        return None
    try:
        takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some builtins have no signature
        takes_result = False

    def notify(result: Any) -> bool:
        try:
            callback(intermediate_result=result) if takes_result else callback(result.x)
        except StopIteration:
            return True
        return False

    return notify
