"""Tracing the functions that a user gives as options: a preconditioner, a manifold or a rule."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax import _checks
from ttcg_jax._core import manual_axes
from ttcg_jax._core.geometry.manifolds import Grassmann, Manifold, Sphere, Stiefel
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.method.rule import Products, all_products
from ttcg_jax._grid import Grid
from ttcg_jax._solve.arguments.objective import Given
from ttcg_jax._solve.arguments.options import Options
from ttcg_jax._solve.compiling.capture import traced_with_args
from ttcg_jax._solve.compiling.programs import partition
from ttcg_jax._solve.compiling.tracing import Traced, trace


def capture_options(options: Options, x: Any, given: Any = None) -> Options:
    """The options, with a user's functions traced for a point like x. A setup needs the args."""
    if options.manifolds is not None:
        manifolds = map(_traced_manifold, options.manifolds, jax.tree.leaves(x))
        options = options._replace(manifolds=tuple(manifolds))
    # The grid preconditioner is ours, and reads nothing that could change between calls.
    precondition: Any = None if isinstance(options.setup, Grid) else options.preconditioner
    states = []
    if callable(precondition) and options.setup is not None:
        setup, filled = _traced_setup(given._replace(fun=options.setup), x)
        options, states = options._replace(setup=setup), [setup.recording.shapes]
    if callable(precondition):

        def checked(*arguments: Any) -> Any:
            *state, v = arguments
            image = precondition(*map(filled, state), v) if state else precondition(v)
            _checks.check_like("The preconditioner's result", image, v)
            return image

        options = options._replace(preconditioner=trace(checked, *states, x))
    if _is_ours(rule := options.rule):
        return options
    scalar = manual_axes.example((), Layout.of(x).dtype, x)
    products = all_products(scalar)
    names = options.method.parameters.keys() - ({"rho"} if options.method._secant else set())
    traced = trace(lambda p, numbers: rule(p, **numbers), products, dict.fromkeys(names, scalar))
    return options._replace(rule=jax.tree_util.Partial(_by_keywords, traced))


def _traced_setup(given: Given, x: Any) -> tuple[Traced, Callable[[list[Array]], Any]]:
    """A traced setup that returns only its state's arrays, and a function that rebuilds the state.

    Other leaves, such as the flag that `cho_factor` returns, must remain Python values.
    """
    fillers = []

    def arrays(given: Given, x: Any) -> list[Array]:
        state = given.fun(given.frozen.onto(x), *given.args)
        chosen, filled = partition(state, lambda leaf: isinstance(leaf, Array | np.ndarray | float))
        fillers.append(filled)
        return [jax.lax.convert_element_type(a, a.dtype) for a in map(jnp.asarray, chosen)]

    return traced_with_args(arrays, given, x), fillers[-1]


def _traced_manifold(manifold: Manifold | None, leaf: Any) -> Manifold | None:
    """Trace a user's own manifold, since its functions may read new values at each call."""
    if manifold is None or type(manifold) in (Sphere, Stiefel, Grassmann):
        return manifold

    def traced(name: str) -> Traced:
        def checked(x: Array, v: Array) -> Array:
            image = getattr(manifold, name)(x, v)
            _checks.check_like(f"The result of the manifold's {name}", image, x)
            return jnp.asarray(image, x.dtype)

        return trace(checked, leaf, leaf)

    return Manifold(traced("project"), traced("retract"))


def _is_ours(rule: Any) -> bool:
    """Whether it is a rule of the library. Any other may read new values at each call."""
    is_plain = inspect.isfunction(rule) and rule.__closure__ is None
    return is_plain and rule.__module__.startswith("ttcg_jax.")


def _by_keywords(traced: Traced, p: Products, **numbers: Any) -> Any:
    return traced(p, numbers)
