"""A user's choice of method, tolerances and caps."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax.tree_util import Partial

from ttcg_jax import _checks, methods, preconditioners
from ttcg_jax._core.geometry.manifolds import Manifold
from ttcg_jax._core.method import Method
from ttcg_jax._grid import Grid
from ttcg_jax._names import look_up
from ttcg_jax._solve.arguments.per_leaf import LeafBounds, check_bounds, check_manifold, check_scale
from ttcg_jax._solve.arguments.preconditioner import Preconditioner
from ttcg_jax.methods._build import as_line_search, as_restart

# The cap on evaluations if the user gives no cap at all, so that every solve ends.
DEFAULT_MAX_EVALS = 20_000
# It stands for a cap that was not given: the largest int32, which is the type of the counts.
NO_CAP = 2**31 - 1


class Options(NamedTuple):
    """Checked options, as a pytree: numbers are traced, and names and functions are structure."""

    method: Method  # with the chosen line search and restart, but without its rule
    rule: Callable[..., Any]  # kept separately, since a user's own is traced at each call
    preconditioner: str | Callable[[Any], Any]
    tolerances: dict[str, Any]
    max_iter: Any
    max_evals: Any
    shares_cap: Any  # products with the Hessian count against `max_evals`, which the user gave
    setup: Any = None  # a `Grid` or a `Preconditioner.setup`; `preconditioner` is then its `apply`
    # The next three have an entry for each leaf of x0.
    bounds: LeafBounds | None = None
    scale: list[Any] | None = None
    manifolds: tuple[Manifold | None, ...] | None = None
    constraints: Any = None  # their `Stack`, once they are traced

    @property
    def has_tolerance(self) -> bool:
        return not self.tolerances.keys().isdisjoint({"gtol", "gtol_l2", "gtol_rel"})

    def with_leaves(
        self, x0: Any, bounds: Any = None, x_scale: Any = None, manifold: Any = None
    ) -> "Options":
        bounds, scale = check_bounds(bounds, x0), check_scale(x_scale, x0)
        manifolds = check_manifold(manifold, x0, bounds)
        if isinstance(self.setup, Grid):
            self.setup.check(x0)
        return self._replace(bounds=bounds, scale=scale, manifolds=manifolds)

    def with_memory(self, memory: int | str) -> "Options":
        return self._replace(method=dataclasses.replace(self.method, _memory=memory))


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
    *,
    can_set_up: Any = False,
    **tolerances: Any,
) -> Options:
    """Check the options that need no knowledge of the problem."""
    method = as_method(method, line_search, restart)
    setup = None
    if isinstance(preconditioner, str):
        names = {"diagonal": "diagonal", "identity": "identity", "grid": preconditioners.grid()}
        preconditioner = look_up("preconditioner", preconditioner, names)
    if preconditioner is preconditioners.grid:
        raise TypeError('preconditioners.grid must be called. Give grid(), or the name "grid".')
    if isinstance(preconditioner, Grid):
        if not can_set_up:
            raise TypeError(
                "Only minimize and the batches build the grid preconditioner, since it needs "
                "products with the Hessian. Call ttcg_jax.minimize, or give a function v -> M⁻¹v."
            )
        preconditioner, setup = Partial(Grid.apply, preconditioner), preconditioner
    elif isinstance(preconditioner, Preconditioner):
        if not can_set_up:
            raise TypeError(
                "Only minimize and the batches set up a Preconditioner. Here, give a function "
                "v -> M⁻¹v, such as functools.partial(apply, setup(x0))."
            )
        preconditioner, setup = preconditioner.apply, preconditioner.setup
    elif preconditioner is None:
        preconditioner = method._preconditioner
    elif not (isinstance(preconditioner, str) or callable(preconditioner)):
        raise TypeError(
            'preconditioner is "diagonal", "identity", "grid" or a function v -> M⁻¹v, such as '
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
    shares_cap = max_evals is not None
    if max_evals is None and max_iter is None:
        max_evals = DEFAULT_MAX_EVALS
    return Options(
        dataclasses.replace(method, _rule=None),
        method._rule,
        preconditioner,
        tolerances,
        _as_cap("max_iter", max_iter, least=0),
        _as_cap("max_evals", max_evals, least=1),
        shares_cap,
        setup,
    )


def _as_cap(name: str, cap: Any, least: int) -> Any:
    if cap is None:
        return NO_CAP
    _checks.check_number(name, cap, lambda v: v >= least, f"at least {least}")
    return cap if _checks.is_traced(cap) else int(min(float(cap), NO_CAP))
