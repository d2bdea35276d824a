"""What `ttcg` keeps between updates, and the solver's state that it stands for.

An update ends where a search begins, so nothing of a search in progress is kept.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ttcg_jax._core import state as solver_states
from ttcg_jax._core import warm
from ttcg_jax._core.descent.state import GOES_ON
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.state import State
from ttcg_jax._core.status import RUNNING
from ttcg_jax._core.vector import zeros_like
from ttcg_jax._optax import formats, storage
from ttcg_jax._solve.results import stored

# The counts only set the solver's pace, and must never reach a cap or a budget.
_MOST_COUNTED = 2**29


class TTCGInfo(NamedTuple):
    """What the last update did.

    Attributes:
        num_linesearch_steps: Its evaluations of `value_fn`, each with a gradient.
        search_failed: Whether one of its searches found no acceptable step.
        status: −1 while the solver can go on. Otherwise a code of `Status`, and steps are zero.
    """

    num_linesearch_steps: Array
    search_failed: Array
    status: Array


class TTCGState(NamedTuple):
    """The state of `ttcg`.

    Attributes:
        format_version: The version of this layout.
        count: The number of updates.
        params: The point to which the last update led.
        value: The value there; infinite before the first update.
        grad: The gradient there, as `jax.grad` gives it.
        learning_rate: The multiple of the direction that the last search took.
        info: What the last update did.
        frozen: Which entries an earlier transformation holds still.
        carried: The solver's own, to be saved but not read.
    """

    format_version: Array
    count: Array  # type: ignore[assignment]
    params: Any
    value: Array
    grad: Any
    learning_rate: Array
    info: TTCGInfo
    frozen: Any
    carried: dict[str, Any]


formats.upgrading_when_unpickled(TTCGState)


def carried(state: State, stride: Array) -> dict[str, Any]:
    """`stride` is the squared length of the last update."""
    counts = {
        name: jnp.minimum(getattr(state.descent.scalars, name), _MOST_COUNTED)
        for name in ("nit", "nfev")
    }
    entries = stored.named(state) | counts | {"stride": stride}
    return {name: part for name, part in entries.items() if name in formats.OF_TTCG}


def first_state(solver: Solver, params: Any) -> TTCGState:
    layout = solver.layout
    blank = solver_states.first_state(solver, layout.pack(params), None)
    state = TTCGState(
        format_version=jnp.int32(formats.FORMAT_VERSION),
        count=jnp.int32(0),
        params=params,
        value=solver.scalar(jnp.inf),
        grad=jax.tree.map(zeros_like, params),
        learning_rate=solver.scalar(0),
        info=TTCGInfo(jnp.int32(0), jnp.zeros((), bool), jnp.int32(RUNNING)),
        frozen=jax.tree.map(lambda leaf: jnp.not_equal(zeros_like(leaf), 0), params),
        carried=storage.store(layout, carried(blank, solver.scalar(0))),
    )
    return storage.with_own_buffers(state)


def solver_state(solver: Solver, last: TTCGState) -> tuple[State, Array]:
    """The solver's state as the last update left it, and that update's stride."""
    layout = solver.layout
    blank = solver_states.first_state(solver, layout.pack(last.params), None)
    entries = storage.restore(layout, last.carried, carried(blank, solver.scalar(0)))
    entries |= {"best_value": last.value, "best_gradient": layout.pack(last.grad, conjugate=True)}
    entries |= {"ending": jnp.int32(GOES_ON), "status": last.info.status}
    entries |= {
        "origin_unevaluated": entries["origin_interpolated"] & (last.info.status == RUNNING)
    }
    return warm.with_step_limit(solver, stored.filled(blank, entries)), entries["stride"]
