"""Solvers for a curve fit. Each compiles once for a data set, and reports its own verdict."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import ttcg_jax
from benchmarks.problems.nist import DataSet
from benchmarks.protocol import GTOL, MAX_GRADIENTS, gradients_of
from benchmarks.solvers import loops
from benchmarks.timing import compile_program
from ttcg_jax._compare.peers import SCIPY_OPTIONS

DEFAULTS = "defaults"
MAX_SEARCH_STEPS = SCIPY_OPTIONS["scipy:L-BFGS-B"]["maxls"]
# A peer finishes the search that it has begun, which must not take it past the budget.
CAP = MAX_GRADIENTS - MAX_SEARCH_STEPS
# No one tolerance suits every fit, so each peer tries several and is shown at its best.
GRADIENT_TOLERANCES = (GTOL, 1e-2, 1e-4, 1e-8, 1e-10, 1e-12)
TIGHTEST = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)


class Answer(NamedTuple):
    x: Any
    success: Any
    evals: Any


# For each of a solver's settings, the usual one first, a function of a start and any data.
Fitters = dict[str, Callable[..., Answer]]


def _for_numpy(function: loops.Function, like: np.ndarray, *data: Any) -> Callable[..., Any]:
    """SciPy's own arithmetic is in float64, whatever the precision of ``function``."""
    program = compile_program(function, like, *data)
    return lambda b, *data: jax.tree.map(
        lambda out: np.asarray(out, np.float64), program(b.astype(like.dtype), *data)
    )


def ttcg(fun: loops.Function, like: np.ndarray) -> Fitters:
    def fit(start: jax.Array) -> Answer:
        result = ttcg_jax.minimize(fun, start)
        return Answer(result.x, result.success, gradients_of(result))

    return {DEFAULTS: compile_program(fit, like)}


def optax_lbfgs(
    fun: loops.Function,
    like: np.ndarray,
    *data: Any,
    tolerances: Sequence[float] = GRADIENT_TOLERANCES,
) -> Fitters:
    """It has no stopping test of its own, so it succeeds where the gradient is small."""

    def fit(gtol: jax.Array, start: jax.Array, *data: jax.Array) -> Answer:
        x, evals = loops.optax_lbfgs(fun, start, data, CAP, gtol)
        return Answer(x, jnp.max(jnp.abs(jax.grad(fun)(x, *data))) <= gtol, evals)

    program = compile_program(fit, like.dtype.type(0), like, *data)
    return {
        f"gtol {gtol:g}": functools.partial(program, like.dtype.type(gtol)) for gtol in tolerances
    }


def scipy_lbfgsb(
    fun: loops.Function,
    like: np.ndarray,
    *data: Any,
    tolerances: Sequence[float] = GRADIENT_TOLERANCES,
) -> Fitters:
    value_and_grad = _for_numpy(jax.value_and_grad(fun), like, *data)

    def fit(start: np.ndarray, *data: jax.Array, **options: float) -> Answer:
        result = scipy.optimize.minimize(
            value_and_grad,
            np.asarray(start, np.float64),
            data,
            jac=True,
            method="L-BFGS-B",
            options={"maxfun": CAP, **options},
        )
        return Answer(result.x, result.success, result.nfev)

    return {DEFAULTS: fit} | {
        f"gtol {gtol:g}, ftol 0": functools.partial(
            fit, gtol=gtol, ftol=0.0, maxls=MAX_SEARCH_STEPS
        )
        for gtol in tolerances
    }


def scipy_least_squares(data_set: DataSet, like: np.ndarray) -> Fitters:
    residuals = _for_numpy(data_set.residuals, like)
    jacobian = _for_numpy(jax.jacfwd(data_set.residuals), like)

    def fit(start: np.ndarray, **options: Any) -> Answer:
        result = scipy.optimize.least_squares(
            residuals, start.astype(np.float64), jacobian, max_nfev=MAX_GRADIENTS, **options
        )
        return Answer(result.x, result.success, result.nfev)

    return {DEFAULTS: fit} | {
        f"{method}, tolerances {TIGHTEST['ftol']:g}": functools.partial(
            fit, method=method, **TIGHTEST
        )
        for method in ("trf", "lm")
    }


def _on_the_sum(build: Callable[..., Fitters]) -> Callable[[DataSet, np.ndarray], Fitters]:
    return lambda data_set, like: build(data_set.squares, like)


FITTERS = {
    "ttcg": _on_the_sum(ttcg),
    "optax.lbfgs": _on_the_sum(optax_lbfgs),
    "SciPy L-BFGS-B": _on_the_sum(scipy_lbfgsb),
    "SciPy least_squares": scipy_least_squares,
}
