"""Solvers with constraints. Each compiles what it needs, and returns a call that solves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import ttcg_jax
from benchmarks.problems.constrained import Constrained
from benchmarks.solvers.endings import ending_of_ipopt, ending_of_slsqp, ending_of_ttcg
from benchmarks.timing import compile_program

# Ours has no tolerance to set. These make the peers about as accurate. SLSQP's is absolute: its
# default solves the most published problems, and the jobs' small values need the second.
SLSQP_FTOL, SLSQP_FTOL_IN_JOBS = 1e-6, 1e-10
IPOPT_OPTIONS = {"tol": 1e-8, "constr_viol_tol": 1e-7, "bound_relax_factor": 0.0, "max_iter": 3000}
COLUMNS_AT_ONCE = 200


class Answer(NamedTuple):
    x: Any
    ending: str
    gradients: Any  # of f. Ours include products; a peer's whole Jacobians and Hessians are free.


def ttcg(problem: Constrained, *, on_a_grid: bool = False) -> Callable[[], Answer]:
    shape = (problem.points, -1) if on_a_grid else problem.x0.shape

    def of_a_table(function: Callable[[jax.Array], jax.Array]) -> Callable[..., jax.Array]:
        return lambda x: function(x.ravel())

    rows = [ttcg_jax.Constraint(of_a_table(c), *limits) for c, *limits in problem.constraints]
    options: dict[str, Any] = {"constraints": rows}
    if np.isfinite(np.hstack(problem.bounds)).any():
        options["bounds"] = tuple(np.reshape(b, shape) if np.ndim(b) else b for b in problem.bounds)
    if on_a_grid:
        options["preconditioner"] = ttcg_jax.preconditioners.grid(axes=0)

    def minimize(x0: jax.Array) -> tuple[jax.Array, ...]:
        result = ttcg_jax.minimize(of_a_table(problem.fun), x0.reshape(shape), **options)
        return result.x.ravel(), result.success, result.status, result.nfev + result.nhev

    program = compile_program(minimize, problem.x0)

    def solve() -> Answer:
        x, success, status, gradients = jax.device_get(program(problem.x0))
        return Answer(x, ending_of_ttcg(success, status), gradients)

    return solve


def stacked(problem: Constrained) -> tuple[Callable[[Any], jax.Array], np.ndarray, np.ndarray]:
    """All the rows as one function, and their limits."""
    functions, *sides = zip(*problem.constraints, strict=True)
    sizes = [jax.eval_shape(function, problem.x0).size for function in functions]
    lower, upper = (np.concatenate(list(map(np.broadcast_to, side, sizes))) for side in sides)
    return lambda x: jnp.concatenate([c(x).ravel() for c in functions]), lower, upper


def _on_host(function: Callable[..., Any], *example: Any) -> Callable[..., np.ndarray]:
    program = compile_program(function, *example)
    return lambda *arguments: np.array(program(*arguments))


def slsqp(problem: Constrained) -> Callable[[], Answer]:
    (rows, lower, upper), x0 = stacked(problem), problem.x0
    fun, jac = _on_host(problem.fun, x0), _on_host(jax.grad(problem.fun), x0)
    constraints = []
    for chosen in map(np.flatnonzero, (lower == upper, lower != upper)):
        if chosen.size:
            part = jax.tree_util.Partial(lambda chosen, x: rows(x)[chosen], chosen)
            values, jacobian = _on_host(part, x0), _on_host(jax.jacrev(part), x0)
            limits = lower[chosen], upper[chosen]
            constraints.append(scipy.optimize.NonlinearConstraint(values, *limits, jac=jacobian))
    options = {"ftol": SLSQP_FTOL_IN_JOBS if problem.published is None else SLSQP_FTOL}
    options["maxiter"] = 3000
    given = {"jac": jac, "bounds": scipy.optimize.Bounds(*problem.bounds), "options": options}

    def solve() -> Answer:
        result = scipy.optimize.minimize(fun, x0, method="SLSQP", constraints=constraints, **given)
        return Answer(result.x, ending_of_slsqp(result.status), result.njev)

    return solve


def _pattern(function: Callable[[jax.Array], jax.Array], x: np.ndarray) -> Any:
    """Where the Jacobian is not zero. A long trajectory's would not fit in memory at once."""

    @jax.jit
    @jax.vmap
    def column(place: jax.Array) -> jax.Array:
        return jax.jvp(function, (x,), (jax.nn.one_hot(place, x.size, dtype=x.dtype),))[1] != 0

    blocks = np.split(np.arange(x.size), range(COLUMNS_AT_ONCE, x.size, COLUMNS_AT_ONCE))
    return scipy.sparse.vstack([scipy.sparse.csr_array(np.asarray(column(b))) for b in blocks]).T


def _sparse_jacobian(
    function: Callable[..., jax.Array], x: np.ndarray, *more: Any, is_symmetric: bool = False
) -> tuple[Callable[[], Any], Callable[..., np.ndarray]]:
    """Its places and its entries, from a product for each group of columns that share no row."""
    pattern = _pattern(lambda x: function(x, *more), x)
    rows, columns = (scipy.sparse.tril(pattern) if is_symmetric else pattern).nonzero()
    groups, taken = np.zeros(x.size, int), np.zeros((x.size, pattern.shape[0]), bool)
    for column in range(x.size):
        own = pattern.indices[pattern.indptr[column] : pattern.indptr[column + 1]]
        groups[column] = np.argmin(taken[: groups.max() + 2, own].any(1))
        taken[groups[column], own] = True
    seeds = np.equal.outer(np.arange(groups.max() + 1), groups).astype(float)

    def entries(x: jax.Array, *more: Any) -> jax.Array:
        if pattern.shape[0] < len(seeds):
            return jax.jacrev(function)(x, *more)[rows, columns]
        _, product = jax.linearize(lambda x: function(x, *more), x)
        return jax.vmap(product)(seeds)[groups[columns], rows]

    return lambda: (rows, columns), _on_host(entries, x, *more)


def ipopt(problem: Constrained, *, is_exact: bool = True) -> Callable[[], Answer]:
    """With sparse derivatives; and the exact Hessian, or else its limited-memory one."""
    import cyipopt

    (rows, lower, upper), x0, rng = stacked(problem), problem.x0, np.random.default_rng(0)
    box = [np.broadcast_to(side, x0.shape) for side in problem.bounds]
    somewhere = np.clip(x0, *box) + 0.01 * rng.random(x0.size)
    gradient, calls = _on_host(jax.grad(problem.fun), x0), []

    class Callbacks:
        objective, constraints = (staticmethod(_on_host(f, x0)) for f in (problem.fun, rows))
        jacobianstructure, jacobian = map(staticmethod, _sparse_jacobian(rows, somewhere))

        def gradient(self, x: np.ndarray) -> np.ndarray:
            calls.append(None)
            return gradient(x)

    callbacks: Any = Callbacks()
    if is_exact:
        slopes = jax.grad(
            lambda x, multipliers, of_f: of_f * problem.fun(x) + multipliers @ rows(x)
        )
        callbacks.hessianstructure, callbacks.hessian = _sparse_jacobian(
            slopes, somewhere, rng.random(lower.size), 1.0, is_symmetric=True
        )

    def solve() -> Answer:
        calls.clear()
        solver = cyipopt.Problem(x0.size, lower.size, callbacks, *box, lower, upper)
        for name, value in (IPOPT_OPTIONS | {"print_level": 0, "sb": "yes"}).items():
            solver.add_option(name, value)
        x, info = solver.solve(x0)
        return Answer(x, ending_of_ipopt(info["status"]), len(calls))

    return solve
