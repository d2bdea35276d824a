"""What a solve can add about its failure, from the objective itself."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ttcg_jax._core.control import any_member
from ttcg_jax._solve.arguments.objective import Given, checked_call
from ttcg_jax._solve.compiling.fingerprint import ROUNDED_PRODUCT
from ttcg_jax._solve.compiling.objective import Objective
from ttcg_jax._solve.compiling.settings import allowing_nans, is_debugging
from ttcg_jax._solve.compiling.tracing import is_staging
from ttcg_jax._solve.results.result import Result, memory_code


def noting_rounding(result: Result, objective: Objective) -> Result:
    """Note in the result if the user lowered the matrix precision, for its message to mention."""
    if ROUNDED_PRODUCT not in objective.features:
        return result
    return dataclasses.replace(result, _memory=_as_rounded(result._memory))


@jax.jit  # so that no constant is sent to the device, which a transfer guard would refuse
def _as_rounded(code: Array) -> Array:
    return code + memory_code(0, is_rounded=True)


def debug_numbers(results: Result, call_of: Callable[[Any], Given]) -> None:
    """Under `jax.debug_nans` or `debug_infs`, call the objective again where it was not finite.

    Outside the compiled loop, JAX can name the operation at fault. `call_of` gives the objective
    for the flat index of a batch's member.
    """
    if not is_debugging() or is_staging():
        return
    is_faulty = ~(jnp.isfinite(results.fun) & jnp.isfinite(results.grad_norm))
    if not any_member(is_faulty.any()):
        return
    try:
        with allowing_nans():
            member = jnp.argmax(is_faulty)
            at = jnp.unravel_index(member, is_faulty.shape)
            given, x = call_of(member), jax.tree.map(lambda leaf: leaf[at], results.x)
        checked_call(given, x)
        if given.jac is False:
            jax.grad(lambda x: checked_call(given, x)[0])(x)
    except FloatingPointError:
        raise
    except Exception:  # the objective needs tracing or forward mode; the status must then do
        return
