"""Solvers for the random constrained problems. The draws of a family share what is compiled."""

import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import ttcg_jax
from benchmarks.problems.drawn.parts import Answer, Draw, Model, Problem
from benchmarks.solvers.endings import ending_of_ipopt, ending_of_slsqp, ending_of_ttcg

# Ours stops at 20,000 gradients. A peer's iteration on a QP takes 22: those of f and each row.
MOST_ITERATIONS = 1000
# Of four settings for each peer, these were right most often.
SLSQP_OPTIONS = {"ftol": 1e-12}
IPOPT_OPTIONS = {"tol": 1e-10, "constr_viol_tol": 1e-7, "bound_relax_factor": 0.0}


def ttcg(draw: Draw, dtype: str = "float64") -> Answer:
    problem = jax.tree.map(lambda numbers: np.asarray(numbers, dtype), draw.problem)
    with jax.enable_x64(dtype == "float64"):
        result, sensitivity = jax.device_get(_solved(draw.model, problem))
    x, multipliers, sensitivity = jax.tree.map(
        lambda numbers: np.asarray(numbers, float), (result.x, result.multipliers, sensitivity)
    )
    gradients = int(result.nfev + result.nhev)
    return Answer(
        ending_of_ttcg(result.success, result.status), x, multipliers, gradients, sensitivity
    )


@functools.partial(jax.jit, static_argnums=0)
def _solved(model: Model, problem: Problem) -> tuple[ttcg_jax.Result, Any]:
    x0, data, limits, bounds = problem

    def solve(data: Any, limits: Any, bounds: Any, **options: Any) -> ttcg_jax.Result:
        return ttcg_jax.minimize(
            model.fun,
            x0,
            (data,),
            bounds=bounds,
            constraints=ttcg_jax.Constraint(model.rows, *limits),
            manifold=ttcg_jax.manifolds.Sphere() if model.is_on_sphere else None,
            **options,
        )

    def mixed(linear: jax.Array, shift: jax.Array, move: jax.Array) -> Any:
        moved = tuple(side + shift for side in limits), tuple(side + move for side in bounds)
        result, (of_x, of_multipliers) = solve(data | {"linear": linear}, *moved), data["mix"]
        return of_x @ result.x + of_multipliers @ result.multipliers, result

    if model.asks_for == "derivatives":
        at = data["linear"], jnp.zeros_like(limits[0]), jnp.zeros_like(x0)
        return jax.grad(mixed, (0, 1, 2), has_aux=True)(*at)[::-1]
    if model.asks_for == "covariance":
        result = solve(data, limits, bounds, errors_of=lambda x: data["outputs"] @ x)
        return result, result.errors.covariance
    return solve(data, limits, bounds), None


class _OnHost(NamedTuple):
    """A problem as a peer sees it, with exact derivatives. A sphere is one more row."""

    fun: Callable[..., Any]
    gradient: Callable[..., Any]
    rows: Callable[..., Any]
    jacobian: Callable[..., Any]
    hessian: Callable[..., Any]  # of the Lagrangian
    limits: Any
    bounds: Any

    @classmethod
    def of(cls, draw: Draw) -> "_OnHost":
        x0, data, limits, bounds = draw.problem
        data = jax.device_put(data)
        functions = [
            lambda *arguments, f=function: np.array(f(data, *arguments))
            for function in _compiled(draw.model)
        ]
        if draw.model.is_on_sphere:
            limits = [np.append(side, 1) for side in limits]
        return cls(*functions, limits, bounds or np.outer([-np.inf, np.inf], np.ones(x0.size)))


@functools.cache
def _compiled(model: Model) -> list[Callable[..., jax.Array]]:
    def fun(data: Any, x: jax.Array) -> jax.Array:
        return model.fun(x, data)

    def rows(data: Any, x: jax.Array) -> jax.Array:
        values = model.rows(x, data)
        return jnp.append(values, x @ x) if model.is_on_sphere else values

    def lagrangian(data: Any, x: jax.Array, multipliers: jax.Array, of_f: jax.Array) -> jax.Array:
        return of_f * fun(data, x) + multipliers @ rows(data, x)

    functions = fun, jax.grad(fun, 1), rows, jax.jacrev(rows, 1), jax.hessian(lagrangian, 1)
    return list(map(jax.jit, functions))


def slsqp(draw: Draw) -> Answer:
    host = _OnHost.of(draw)
    lower, upper = host.limits
    # It takes rows that are zero, and rows that are at least zero: one for each finite limit.
    picks, is_equal = np.eye(lower.size), lower == upper
    has_lower, has_upper = (np.isfinite(side) & ~is_equal for side in host.limits)
    sides = {
        "eq": (picks[is_equal], lower[is_equal]),
        "ineq": (
            np.vstack([picks[has_lower], -picks[has_upper]]),
            np.hstack([lower[has_lower], -upper[has_upper]]),
        ),
    }
    constraints = [
        {
            "type": kind,
            "fun": lambda x, signs, limits: signs @ host.rows(x) - limits,
            "jac": lambda x, signs, _: signs @ host.jacobian(x),
            "args": side,
        }
        for kind, side in sides.items()
        if side[1].size
    ]
    with np.errstate(all="ignore"):
        result = scipy.optimize.minimize(
            host.fun,
            draw.problem.x0,
            method="SLSQP",
            jac=host.gradient,
            bounds=scipy.optimize.Bounds(*host.bounds),
            constraints=constraints,
            options={"maxiter": MOST_ITERATIONS} | SLSQP_OPTIONS,
        )
        multipliers = -result.multipliers @ np.vstack([signs for signs, _ in sides.values()])
    own = multipliers[: draw.problem.limits[0].size]
    return Answer(ending_of_slsqp(result.status), result.x, own, result.njev)


def ipopt(draw: Draw) -> Answer:
    import cyipopt

    host, x0, calls = _OnHost.of(draw), draw.problem.x0, []

    def gradient(x: np.ndarray) -> np.ndarray:
        calls.append(None)
        return host.gradient(x)

    triangle = np.tril_indices(x0.size)
    callbacks = types.SimpleNamespace(
        objective=host.fun,
        gradient=gradient,
        constraints=host.rows,
        jacobian=host.jacobian,
        hessian=lambda *arguments: host.hessian(*arguments)[triangle],
        hessianstructure=lambda: triangle,
    )
    solver = cyipopt.Problem(x0.size, host.limits[0].size, callbacks, *host.bounds, *host.limits)
    options = {"max_iter": MOST_ITERATIONS, "print_level": 0, "sb": "yes"} | IPOPT_OPTIONS
    for name, value in options.items():
        solver.add_option(name, value)
    x, info = solver.solve(x0)
    own = info["mult_g"][: draw.problem.limits[0].size]
    return Answer(ending_of_ipopt(info["status"]), x, own, len(calls))
