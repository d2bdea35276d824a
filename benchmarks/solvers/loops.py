"""Each JAX solver as a loop under the common stopping test, counting its own evaluations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import ttcg_jax
from benchmarks.protocol import GTOL, VALUE_COST, gradients_of
from benchmarks.solvers.compiled import Loop
from ttcg_jax._compare.peers import Limits, run_optax

Function = Callable[..., jax.Array]
Solution = tuple[jax.Array, jax.Array]


def _is_unfinished(gradient: Any, evals: jax.Array, max_evals: Any, gtol: Any) -> jax.Array:
    # A NaN fails the first test, which ends a run that has diverged.
    return (optax.tree.norm(gradient, ord="inf") > gtol) & (evals < max_evals)


def ttcg(**options: Any) -> Loop:
    def loop(
        fun: Function, x0: jax.Array, args: tuple[Any, ...], max_evals: Any, gtol: Any = GTOL
    ) -> Solution:
        result = ttcg_jax.minimize(fun, x0, args, gtol=gtol, max_evals=max_evals, **options)
        return result.x, gradients_of(result)

    return loop


def optax_loop(
    optimizer: optax.GradientTransformationExtraArgs,
    fun: Function,
    x0: jax.Array,
    args: tuple[Any, ...],
    max_evals: Any,
    gtol: Any = GTOL,
) -> Solution:
    limits = Limits(gtol, max_evals=max_evals)
    reached = run_optax(optimizer, lambda x: fun(x, *args), x0, limits)
    return reached.x, reached.nfev


optax_lbfgs = functools.partial(optax_loop, optax.lbfgs())


def jaxopt_cg() -> Loop:
    import jaxopt

    def gradients_spent(state: Any) -> jax.Array:
        # Its own count includes one call an iteration for `aux`, which the compiler removes.
        return state.num_grad_eval - state.iter_num

    def loop(
        fun: Function, x0: jax.Array, args: tuple[Any, ...], max_evals: Any, gtol: Any = GTOL
    ) -> Solution:
        solver = jaxopt.NonlinearCG(lambda x: fun(x, *args))
        x, state = jax.lax.while_loop(
            lambda carry: _is_unfinished(carry[1].grad, gradients_spent(carry[1]), max_evals, gtol),
            lambda carry: tuple(solver.update(*carry)),
            (x0, solver.init_state(x0)),
        )
        return x, gradients_spent(state)

    return loop


def optimistix_cg() -> Loop:
    import optimistix

    # Its own test is on the step, so it is driven by `step` and its tolerances go unused.
    solver = optimistix.NonlinearCG(rtol=0.0, atol=0.0)

    def loop(
        fun: Function, x0: jax.Array, args: tuple[Any, ...], max_evals: Any, gtol: Any = GTOL
    ) -> Solution:
        def fn(x: jax.Array, _: None) -> tuple[jax.Array, None]:
            return fun(x, *args), None

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            x, state, evals = carry
            x, state, _ = solver.step(fn, x, None, {}, state, frozenset())
            # It takes the gradient only at a point that it accepts, and then resets its step.
            accepted = state.search_state.step_size == solver.search.step_init
            return x, state, evals + jnp.where(accepted, 1.0, VALUE_COST)

        def goes_on(carry: tuple[Any, ...]) -> jax.Array:
            _, state, evals = carry
            return state.first_step | _is_unfinished(state.f_info.grad, evals, max_evals, gtol)

        value_type = jax.ShapeDtypeStruct((), x0.dtype)
        start = solver.init(fn, x0, None, {}, value_type, None, frozenset())
        x, _, evals = jax.lax.while_loop(goes_on, step, (x0, start, jnp.zeros(())))
        return x, evals

    return loop
