"""The float32 programs that are compiled for each device, all on chained Rosenbrock."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ttcg_jax
from benchmarks.problems.rosenbrock import chained_rosenbrock

LARGE = 10**6
SWEEP_SIZE = 10**5
PHI_VALUES = np.linspace(0.1, 0.4, 4, dtype=np.float32)
STARTS, SMALL = 4096, 12
MARKER = "the_objective"
# With a tolerance a solve only descends; with none it also measures the curvature.
TESTS = {"with gtol": 1e-5, "no tolerance": None}


class Program(NamedTuple):
    function: Callable[..., Any]
    inputs: tuple[Any, ...]
    is_solve: bool = True  # then one trip is counted, and otherwise the whole call
    copies: int = 1  # of the first input, that the program solves for at once

    @property
    def vector_bytes(self) -> int:
        return self.copies * self.inputs[0].size * self.inputs[0].dtype.itemsize


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float32)


def _marked(x: jax.Array) -> jax.Array:
    """The name survives compiling, and shows which loops evaluate the objective."""
    with jax.named_scope(MARKER):
        return chained_rosenbrock(x)


def _plain(gtol: float | None, x0: jax.Array) -> jax.Array:
    return ttcg_jax.minimize(_marked, x0, gtol=gtol).x


def _bounded(gtol: float | None, x0: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    return ttcg_jax.minimize(_marked, x0, bounds=(lower, upper), gtol=gtol).x


def _sweep(gtol: float | None, x0: jax.Array) -> jax.Array:
    grid = {"phi1": PHI_VALUES, "phi2": PHI_VALUES}
    return ttcg_jax.sweep(_marked, x0, grid=grid, gtol=gtol).results.x


def _multistart(gtol: float | None, starts: jax.Array) -> jax.Array:
    return ttcg_jax.multistart(_marked, starts, gtol=gtol).results.x


def _update(optimizer: optax.GradientTransformationExtraArgs) -> Program:
    def update(x: jax.Array, state: Any) -> tuple[jax.Array, Any]:
        value, grad = optax.value_and_grad_from_state(chained_rosenbrock)(x, state=state)
        step, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=chained_rosenbrock
        )
        return optax.apply_updates(x, step), state

    x = _floats(LARGE)
    return Program(update, (x, jax.eval_shape(optimizer.init, x)), is_solve=False)


def programs() -> dict[str, Program]:
    x = _floats(LARGE)
    solves = {
        "a plain solve": Program(_plain, (x,)),
        "a bounded solve": Program(_bounded, (x, x, x)),
        "a φ sweep": Program(_sweep, (_floats(SWEEP_SIZE),), copies=len(PHI_VALUES) ** 2),
        "a multistart": Program(_multistart, (_floats(STARTS, SMALL),)),
    }
    return {
        "the objective alone": Program(jax.value_and_grad(chained_rosenbrock), (x,), False),
        **{
            f"{name}, {test}": solve._replace(function=functools.partial(solve.function, gtol))
            for name, solve in solves.items()
            for test, gtol in TESTS.items()
        },
        "an update of ttcg()": _update(ttcg_jax.ttcg()),
        "an update of optax.lbfgs()": _update(optax.lbfgs()),
    }
