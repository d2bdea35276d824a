"""NumPyro's interface of an optimizer, around `minimize`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.optim
from jax import Array

from ttcg_jax._core.status import RUNNING
from ttcg_jax._solve.arguments.unknowns import parted
from ttcg_jax._solve.minimize import minimize
from ttcg_jax._solve.results.result import Result

Loss = Callable[[Any], tuple[Array, Any]]  # parameters -> (loss, the model's mutable state)


class LastSolve(NamedTuple):
    params: Any
    success: Array
    status: Array  # −1 before the first update
    nfev: Array


State = tuple[Array, LastSolve]


class WholeSolve(numpyro.optim.Minimize):
    """`SVI` takes only NumPyro's own classes, and this is the public one of our kind."""

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        self._options = options

    def init(self, params: Any) -> Any:
        (params, frozen), zero = parted(params, "The model's params"), jnp.int32(0)
        return zero, LastSolve(frozen.onto(params), jnp.asarray(False), jnp.int32(RUNNING), zero)

    def get_params(self, state: State) -> Any:
        return state[1].params

    def update(self, g: Any, state: State, value: Any = None) -> Any:
        raise TypeError(
            "numpyro_optimizer evaluates the loss many times, so a gradient alone is no use to "
            "it. Call svi.update or svi.run, or use numpyro.optim.Adam."
        )

    def eval_and_update(
        self, fn: Loss, state: State, forward_mode_differentiation: bool = False
    ) -> Any:
        result = self._solve(fn, state, forward_mode_differentiation)
        return (result.fun, result.aux), _after(state, result)

    def eval_and_stable_update(
        self, fn: Loss, state: State, forward_mode_differentiation: bool = False
    ) -> Any:
        result = self._solve(fn, state, forward_mode_differentiation)
        is_finite = jnp.isfinite(result.fun) & jnp.isfinite(result.grad_norm)
        state = jax.tree.map(functools.partial(jnp.where, is_finite), _after(state, result), state)
        return (jnp.where(is_finite, result.fun, jnp.nan), result.aux), state

    def _solve(self, fn: Loss, state: State, is_forward: bool) -> Result:
        fun = _with_forward_gradient(fn) if is_forward else fn
        jac = True if is_forward else None
        return minimize(fun, self.get_params(state), has_aux=True, jac=jac, **self._options)


def _after(state: State, result: Result) -> State:
    return state[0] + 1, LastSolve(result.x, result.success, result.status, result.nfev)


def _with_forward_gradient(fn: Loss) -> Callable[[Any], Any]:
    def loss_and_outputs(params: Any) -> Any:
        outputs = fn(params)
        return outputs[0], outputs

    return lambda params: jax.jacfwd(loss_and_outputs, has_aux=True)(params)[::-1]
