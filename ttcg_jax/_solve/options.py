"""Checking a user's options, and turning them into a solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ttcg_jax import _checks, methods
from ttcg_jax._core.arrays.layout import Layout
from ttcg_jax._core.arrays.vector import Vector
from ttcg_jax._core.scalars.method import Method
from ttcg_jax._core.scalars.records import Limits
from ttcg_jax._core.solver import Solver
from ttcg_jax._names import look_up
from ttcg_jax._solve.bounds import as_box
from ttcg_jax._solve.memory import MOST_SURVEYED, check_full_fits, default_memory, pairs_for
from ttcg_jax.methods._build import as_line_search, as_restart

DEFAULT_MAX_EVALS = 20_000
NO_CAP = 2**31 - 1
_DOUBLE_GTOL, _SINGLE_GTOL = 1e-6, 1e-5


class Options(NamedTuple):
    """Checked options, as a pytree: numbers are traced, and names and functions are structure."""

    method: Method  # with the chosen line search and restart, but without its rule
    rule: Callable[..., Any]  # apart, so that a cache of compiled solves can hold it weakly
    preconditioner: str | Callable[[Any], Any]
    tolerances: dict[str, Any]
    max_iter: Any
    max_evals: Any


def as_method(method: Any, line_search: Any = None, restart: Any = None) -> Method:
    """The method that a name or an object stands for, with any of its parts swapped."""
    if isinstance(method, str):
        method = look_up("method", method, methods._BY_NAME)()
    if not isinstance(method, Method):
        raise TypeError(
            "method is a name, or what a function of ttcg_jax.methods returns, such as "
            f"methods.ttcg() or methods.from_rule(my_rule); but got {method!r}."
        )
    if line_search is not None:
        method = dataclasses.replace(method, line_search=as_line_search(line_search))
    if restart is not None:
        method = dataclasses.replace(method, restart=as_restart(restart))
    return method


def check_options(
    method: Any = "ttcg",
    line_search: Any = None,
    restart: Any = None,
    preconditioner: Any = None,
    max_iter: Any = None,
    max_evals: Any = None,
    **tolerances: Any,
) -> Options:
    """Check the options that need no knowledge of the problem."""
    method = as_method(method, line_search, restart)
    if preconditioner is None:
        preconditioner = method._preconditioner
    elif isinstance(preconditioner, str):
        look_up("preconditioner", preconditioner, dict.fromkeys(["diagonal", "identity"]))
    elif not callable(preconditioner):
        raise TypeError(
            'preconditioner is "diagonal", "identity" or a function v -> M⁻¹v, such as '
            f"lambda v: v / diagonal; but got a {type(preconditioner).__name__}."
        )
    if callable(preconditioner) and method._memory == "full":
        raise ValueError(
            'memory="full" learns the whole metric, so it takes no preconditioner. Give x_scale '
            "for the variables' units, or keep pairs on top of yours, as with memory=20."
        )
    tolerances = {name: value for name, value in tolerances.items() if value is not None}
    for name, value in tolerances.items():
        _checks.check_not_negative(name, value)
    if max_evals is None and max_iter is None:
        max_evals = DEFAULT_MAX_EVALS
    return Options(
        dataclasses.replace(method, _rule=None),
        _as_leaf(method._rule),
        _as_leaf(preconditioner),
        tolerances,
        _as_cap("max_iter", max_iter, least=0),
        _as_cap("max_evals", max_evals, least=1),
    )


def _as_leaf(function: Any) -> Any:
    """A callable pytree must stay whole: its code may read more than its leaves."""
    return function if jax.tree_util.all_leaves([function]) else functools.partial(function)


def _as_cap(name: str, cap: Any, least: int) -> Any:
    if cap is None:
        return NO_CAP
    _checks.check_number(name, cap, lambda v: v >= least, f"at least {least}")
    return cap if _checks.is_traced(cap) else int(min(float(cap), NO_CAP))


def lacks_tolerance(options: Options) -> bool:
    return not options.tolerances.keys() & {"gtol", "gtol_l2", "gtol_rel"}


def make_solver(
    options: Options,
    layout: Layout,
    *,
    value_dtype: Any = None,
    bounds: tuple[list[Any], list[Any]] | None = None,
    size: Any = None,
    x_scale: Any = None,
    cost: float | None = None,
    is_stepwise: bool = False,
) -> Solver:
    """Settle every choice for one problem.

    Args:
        options: The user's.
        layout: That of x.
        value_dtype: That of f.
        bounds: Those that `check_bounds` returns.
        size: The number of unknowns, if some of the layout is padding.
        x_scale: A pytree like x, or None.
        cost: The operations of one evaluation, if they are known.
        is_stepwise: For optax, which checks no minimum, and cannot see the objective in `init`.
    """
    dtype, preconditioner = layout.dtype, options.preconditioner
    method = jax.tree.map(lambda number: jnp.asarray(number).astype(dtype), options.method)
    eps = max(layout.eps, float(jnp.finfo(value_dtype or dtype).eps))
    is_single = eps > float(np.finfo(np.float64).eps)
    given = {name: jnp.asarray(value).astype(dtype) for name, value in options.tolerances.items()}
    verifies = not is_stepwise and lacks_tolerance(options)
    default_gtol = (_SINGLE_GTOL if is_single else _DOUBLE_GTOL) if verifies else 0
    given.setdefault("gtol", jnp.asarray(default_gtol, dtype))
    learns_diagonal = isinstance(preconditioner, str) and preconditioner == "diagonal"
    memory, check = method._memory, None
    if memory is None and callable(preconditioner):
        memory = 0
    elif memory is None:
        by_size = (
            is_stepwise or layout.is_spread or (size is not None and layout.size > MOST_SURVEYED)
        )
        memory = pairs_for(layout.size) if by_size else default_memory(layout.size, cost, verifies)
    if memory == "full":
        check_full_fits(layout.size, dtype)
    if memory == "full" and not is_stepwise:
        check = "survey" if layout.size <= MOST_SURVEYED else "kicks"
    elif verifies or (learns_diagonal and not is_stepwise):
        check = "kicks"
    return Solver(
        method=dataclasses.replace(method, _rule=options.rule),
        limits=Limits(
            max_iter=_as_count(options.max_iter), max_evals=_as_count(options.max_evals), **given
        ),
        size=jnp.asarray(layout.size if size is None else size).astype(dtype),
        dtype=dtype,
        eps=eps,
        memory=memory,
        verifies=verifies,
        check=check,
        has_x_scale=x_scale is not None,
        layout=layout,
        box=None if bounds is None else as_box(bounds, layout),
        learns_diagonal=learns_diagonal,
        precondition=_on_vectors(preconditioner, layout) if callable(preconditioner) else None,
        x_scale=None if x_scale is None else layout.moduli(layout.pack(x_scale)),
    )


def _as_count(cap: Any) -> jax.Array:
    cap = jnp.asarray(cap)
    # The largest count that float32 also holds exactly.
    return jnp.minimum(cap, 2**31 - 128).astype(jnp.int32)


def _on_vectors(function: Callable[[Any], Any], layout: Layout) -> Callable[[Vector], Vector]:
    def precondition(v: Vector) -> Vector:
        tree = layout.unpack(v)
        image = function(tree)
        _checks.check_like("The preconditioner's result", image, tree)
        return layout.pack(image)

    return precondition
