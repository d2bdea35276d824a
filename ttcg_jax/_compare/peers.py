"""The solvers of optax and SciPy, under our stopping test and budget, with their true counts."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from ttcg_jax._core.status import Status
from ttcg_jax._solve.arguments.options import NO_CAP, Options

# By default L-BFGS-B stops once f settles, well short of a gradient test, and gives a search up
# after 20 trials.
SCIPY_OPTIONS: dict[str, dict[str, Any]] = {
    "scipy:CG": {"maxiter": NO_CAP},
    "scipy:L-BFGS-B": {"maxiter": NO_CAP, "maxfun": NO_CAP, "ftol": 0.0, "maxls": 50},
}
_SEARCH_COUNT = "num_linesearch_steps"

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Limits(NamedTuple):
    """As in `minimize`."""

    gtol: Any = 0.0
    gtol_l2: Any = None
    max_iter: Any = NO_CAP
    max_evals: Any = NO_CAP

    def status(self, value: float, gradient: np.ndarray, nit: int, nfev: int) -> str | None:
        """Why a run ends at this point, if it does. A search that overran the budget is late."""
        if not (math.isfinite(value) and math.isfinite(norm := np.abs(gradient).max())):
            return "DIVERGED" if nit else Status.NOT_FINITE_AT_START.name
        if nfev > self.max_evals:
            return Status.MAX_EVALS.name
        if self.gtol_l2 is not None and max(norm, np.linalg.norm(gradient)) <= self.gtol_l2:
            return Status.CONVERGED_L2.name
        if norm <= self.gtol:
            return Status.CONVERGED.name
        if nit >= self.max_iter:
            return Status.MAX_ITER.name
        return Status.MAX_EVALS.name if nfev == self.max_evals else None


@runtime_checkable
class Transformation(Protocol):
    """One of optax's, which is slow to import."""

    @property
    def init(self) -> Any: ...
    @property
    def update(self) -> Any: ...


class Peer(NamedTuple):
    solver: str | Transformation
    limits: Limits


class Reached(NamedTuple):
    x: Any
    nit: Any
    nfev: Any


def is_peer(method: Any) -> bool:
    if isinstance(method, str):
        return method.startswith("scipy")
    return isinstance(method, Transformation)


def check_peer(label: str, solver: Any, options: Options, x: jax.ShapeDtypeStruct) -> Peer:
    """`options` are those that this library's methods get, and `x` is like one of the starts."""
    if isinstance(solver, str):
        solver = f"scipy:{solver.partition(':')[2].upper()}"
        if solver not in SCIPY_OPTIONS:
            raise ValueError(f"{label!r} is no peer. Choose from: {', '.join(SCIPY_OPTIONS)}.")
    elif _hides_evaluations(solver, x):
        raise ValueError(
            f"{label!r} calls value_fn, and its evaluations cannot be counted. Keep each update's "
            f"number of them in its state as {_SEARCH_COUNT}, as optax's line searches do."
        )
    if not options.has_tolerance:
        raise ValueError(
            f"{label!r} has no test of a minimum like ours, so the methods would stop by different "
            "tests. Give gtol or gtol_l2, such as gtol=1e-6."
        )
    tolerances = {name: float(value) for name, value in options.tolerances.items()}
    return Peer(
        solver, Limits(**tolerances, max_iter=options.max_iter, max_evals=options.max_evals)
    )


def run_optax(optimizer: Any, fun: Callable[[Any], Any], x0: Any, limits: Limits) -> Reached:
    """optax's usual loop, for `jit`. It reuses a gradient that the line search has stored."""
    import optax

    optimizer, evaluate = optax.with_extra_args_support(optimizer), jax.value_and_grad(fun)

    def stored(state: Any) -> tuple[Any, Any]:
        return optax.tree.get(state, "value"), optax.tree.get(state, "grad")

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, state, own, nit, nfev = carry
        known = own or stored(state)
        is_known = jnp.isfinite(known[0])
        value, grad = jax.lax.cond(is_known, lambda: known, lambda: evaluate(x))
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        x = optax.apply_updates(x, updates)
        spent = [~is_known, bool(own), *_search_counts(state)]
        nfev += sum(jnp.asarray(count).astype(nfev.dtype) for count in spent)
        return x, state, own and evaluate(x), nit + 1, nfev

    def goes_on(carry: tuple[Any, ...]) -> jax.Array:
        _, state, own, nit, nfev = carry
        _, gradient = own or stored(state)
        # A NaN fails these tests, which ends a run that has diverged.
        is_large = optax.tree.norm(gradient, ord="inf") > limits.gtol
        if limits.gtol_l2 is not None:
            is_large &= optax.tree.norm(gradient) > limits.gtol_l2
        return ((nit == 0) | is_large) & (nit < limits.max_iter) & (nfev < limits.max_evals)

    state, own = optimizer.init(x0), None
    if any(part is None for part in stored(state)):
        own = jnp.full_like(jax.eval_shape(fun, x0), jnp.inf), optax.tree.zeros_like(x0)
    zero = jnp.zeros((), jnp.int32)
    x, _, _, nit, nfev = jax.lax.while_loop(goes_on, step, (x0, state, own, zero, zero))
    return Reached(x, nit, nfev)


def run_scipy(name: str, evaluate: Evaluate, x0: np.ndarray, limits: Limits) -> Reached:
    """`evaluate` gives the value and the gradient. SciPy's own arithmetic is always float64."""
    import scipy.optimize

    class Spent(Exception):
        pass

    reached, latest = Reached(x0, 0, 0), (math.inf, x0)

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal reached, latest
        if reached.nfev >= limits.max_evals:
            raise Spent
        reached, latest = reached._replace(nfev=reached.nfev + 1), evaluate(x)
        return latest

    def arrive(x: np.ndarray) -> None:
        nonlocal reached
        reached = reached._replace(x=x, nit=reached.nit + 1)
        # SciPy tests max|g| itself. Its searches end at the point that they evaluated last.
        is_ours_to_test = limits.gtol_l2 is not None or reached.nit >= limits.max_iter
        if is_ours_to_test and limits.status(*latest, reached.nit, reached.nfev):
            raise StopIteration

    options = SCIPY_OPTIONS[name] | {"gtol": limits.gtol}
    if name == "scipy:CG" and limits.gtol_l2 and not limits.gtol:
        # Its search also accepts a step by the test.
        options |= {"gtol": limits.gtol_l2, "norm": 2}
    with contextlib.suppress(Spent), np.errstate(all="ignore"):
        scipy.optimize.minimize(
            counted, x0, method=name.partition(":")[2], jac=True, callback=arrive, options=options
        )
    return reached


def at_its_fastest(solver: str | Transformation) -> contextlib.AbstractContextManager[Any]:
    """BLAS threads that fight XLA's for the cores would slow SciPy many times over."""
    if isinstance(solver, str):
        # Its import loads that BLAS, and must not be timed.
        import scipy.optimize  # noqa: F401

        with contextlib.suppress(ImportError):
            import threadpoolctl

            return threadpoolctl.threadpool_limits(1, "blas")
    return contextlib.nullcontext()


def _search_counts(state: Any) -> list[Any]:
    import optax

    return [count for _, count in optax.tree.get_all_with_path(state, _SEARCH_COUNT)]


def _hides_evaluations(optimizer: Any, like: jax.ShapeDtypeStruct) -> bool:
    calls = []

    def value_fn(x: jax.Array) -> jax.Array:
        calls.append(x)
        return jnp.sum(x * x)

    def update(x: jax.Array) -> Any:
        return optimizer.update(x, optimizer.init(x), x, value=x[0], grad=x, value_fn=value_fn)[1]

    try:
        state = jax.eval_shape(update, like)
    except Exception:  # it takes no value_fn; or it is faulty, which its rows will tell
        return False
    return bool(calls) and not _search_counts(state)
