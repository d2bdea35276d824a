"""`compare`."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from ttcg_jax._compare.comparison import Comparison
from ttcg_jax._compare.grid import Grid, with_grid
from ttcg_jax._compare.peers import Transformation, check_peer, is_peer
from ttcg_jax._compare.plan import label_methods, list_cases
from ttcg_jax._compare.runner import run_all
from ttcg_jax._core.method import Method
from ttcg_jax._core.method.restart import Restart
from ttcg_jax._core.method.search import LineSearch
from ttcg_jax._solve.arguments.options import check_options
from ttcg_jax._solve.compiling.settings import for_a_solve
from ttcg_jax.problems import Problem


def compare(
    methods: Iterable[str | Method | Transformation] | Mapping[str, str | Method | Transformation],
    problems: str | Problem | Iterable[str | Problem],
    sizes: int | Iterable[int] = 1000,
    *,
    line_search: str | LineSearch | None = None,
    restart: str | Restart | None = None,
    gtol: float | None = None,
    gtol_l2: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    dtype: DTypeLike | None = None,
    share: bool = True,
    progress: bool = False,
    grid: Mapping[str, Any] | None = None,
) -> Comparison:
    """Run every method on every problem at every size.

    A method is compiled once for all the problems. A run that fails is a row with its status. So
    is one whose objective or rule raises: its status is "ERROR", and one warning tells of it.

    Args:
        methods: Names, what the functions of `ttcg_jax.methods` return, or peers; or a dict from
            labels to those. A peer is an optax transformation, "scipy:CG" or "scipy:L-BFGS-B". It
            needs `gtol` or `gtol_l2`.
        problems: Names of problems or of suites, or `ttcg_jax.problems.Problem`s.
        sizes: The numbers of unknowns. Each is rounded down to one that the problem takes.
        line_search: One line search for all but the peers. None leaves each its own.
        restart: Likewise.
        gtol: As in `minimize`.
        gtol_l2: As in `minimize`.
        max_iter: As in `minimize`.
        max_evals: As in `minimize`.
        dtype: float32 or float64. None is JAX's default.
        share: Share compilations between sizes, and between methods that differ only in their
            rules. A run then takes the time of its padded length (up to twice its own, or up to
            1024), and of the inner products of all those rules. False gives truer times.
        progress: Show a progress bar.
        grid: As in `sweep`. Each method is varied over those of the parameters that it has, and
            each cell is a method, with a label such as "dai_liao[t=0.1]". The cells of a case run
            as one batch, whose time they share by their evaluations.

    Returns:
        A row for each run, with their totals and performance profiles.
    """
    shared: dict[str, Any] = {"gtol": gtol, "gtol_l2": gtol_l2}
    shared |= {"max_iter": max_iter, "max_evals": max_evals}
    labelled, cases = label_methods(methods), list_cases(problems, sizes)
    like = jax.ShapeDtypeStruct((cases[0].n,), _as_dtype(dtype))
    entrants: dict[str, Any] = {
        label: check_peer(label, method, check_options(**shared), like)
        if is_peer(method)
        else check_options(method, line_search, restart, **shared)
        for label, method in labelled.items()
    }
    if grid is not None:
        entrants = with_grid(entrants, grid)
    with for_a_solve():
        rows = tuple(run_all(entrants, cases, like.dtype, share, progress))
    if raised := [row for row in rows if row.error]:
        first = raised[0]
        warnings.warn(
            f"{len(raised)} of {len(rows)} runs raised, first {first.method} on {first.problem}: "
            f"{first.error}",
            RuntimeWarning,
            stacklevel=2,
        )
    # A method that a grid does not vary keeps its label, and no cell may have that.
    kept = {label for label, entrant in entrants.items() if not isinstance(entrant, Grid)}
    return Comparison(rows, _are_cells={row.method: row.method not in kept for row in rows})


def _as_dtype(dtype: DTypeLike | None) -> np.dtype:
    available = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
    if available not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, but it is {available}.")
    if dtype is not None and available != np.dtype(dtype):
        raise ValueError('float64 needs 64-bit mode: jax.config.update("jax_enable_x64", True).')
    return available
