"""`scale_by_ttcg`, the direction without a line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from ttcg_jax._core.control import select, where
from ttcg_jax._core.descent.direction import Kept, Step, direction, turn_by
from ttcg_jax._core.descent.reading import as_products, product_terms
from ttcg_jax._core.descent.start import MOST_GROWTH, first_heading
from ttcg_jax._core.descent.state import Heading
from ttcg_jax._core.floats import from_range, unit_for
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.method import Method
from ttcg_jax._core.method.restart import Restart
from ttcg_jax._core.metrics import Metric, Observation, Pair, new_metric
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector
from ttcg_jax._optax import formats, storage
from ttcg_jax._optax.arguments import allowing_no_params, filled_in, tuned_method, unknowns_of
from ttcg_jax._solve.arguments.options import Options, check_options
from ttcg_jax._solve.compiling.options import capture_options
from ttcg_jax._solve.compiling.programs import compile_once
from ttcg_jax._solve.results import stored
from ttcg_jax._solve.running.problem import make_solver

# Of the dtype's exponents. Beyond it, the square of a gradient would soon leave the range.
_SHARE_OF_RANGE = 0.4


class ScaleByTTCGState(NamedTuple):
    """The state of `scale_by_ttcg`. It leaves the names `value` and `grad` to a line search.

    Attributes:
        format_version: The version of this layout.
        count: The number of updates.
        carried: The solver's own, to be saved but not read.
    """

    format_version: Array
    count: Array  # type: ignore[assignment]
    carried: dict[str, Any]


formats.upgrading_when_unpickled(ScaleByTTCGState)


class _Previous(NamedTuple):
    previous_x: Vector
    previous_gradient: Vector
    previous_value: Array
    d: Vector
    heading: Heading
    metric: Metric
    kept: Kept
    unit: Array

    @property
    def carried(self) -> dict[str, Any]:
        entries = stored.named(self._asdict()).items()
        return {name: part for name, part in entries if name in formats.OF_SCALE_BY_TTCG}


def scale_by_ttcg(
    method: str | Method = "ttcg",
    *,
    restart: str | Restart | None = None,
    preconditioner: str | Callable[[Any], Any] | None = None,
    memory_size: int | None = None,
    phi1: ArrayLike | None = None,
    phi2: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turn gradients into a method's directions, as `optax.scale_by_lbfgs` does.

    The result points uphill, like a gradient: follow it with `optax.scale_by_learning_rate`, or
    with `optax.scale(-1.0)` and a line search. The default method scales it so that 1 is the
    natural step; the others give −d, which has the size of a gradient. `update` needs `params`,
    from whose real change it takes the last step. A rule that uses values of f also needs `value=`.

    Args:
        method: A name, or what a function of `ttcg_jax.methods` returns. Its search is not used.
        restart: As for `ttcg`.
        preconditioner: As for `ttcg`.
        memory_size: As for `ttcg`.
        phi1: As for `ttcg`.
        phi2: As for `ttcg`.
    """
    method = tuned_method(method, memory_size, phi1=phi1, phi2=phi2)
    options = check_options(method, None, restart, preconditioner)

    def init(params: Any) -> ScaleByTTCGState:
        params, _ = unknowns_of(filled_in(params))
        layout = Layout.of(params, join=False)
        blank = _blank(make_solver(options, layout), layout.pack(params))
        carried = storage.store(layout, blank.carried)
        state = ScaleByTTCGState(jnp.int32(formats.FORMAT_VERSION), jnp.int32(0), carried)
        return storage.with_own_buffers(state)

    def update(
        updates: Any, state: ScaleByTTCGState, params: Any = None, *, value: Any = None, **_: Any
    ) -> tuple[Any, ScaleByTTCGState]:
        if params is None:
            raise TypeError(
                "scale_by_ttcg takes the last step from the change of the parameters. Call "
                "opt.update(grad, state, params)."
            )
        if value is None and options.method._secant:
            raise TypeError(
                "The modified secant condition uses values of the loss. Call "
                "opt.update(grad, state, params, value=value)."
            )
        params, frozen = unknowns_of(params)
        value = jnp.nan if value is None else value
        return _turn(capture_options(options, params), state, params, frozen.off(updates), value)

    return allowing_no_params(optax.GradientTransformationExtraArgs(init, update))


def _blank(solver: Solver, x: Vector) -> _Previous:
    zeros, zero, metric = x.zeros(), solver.scalar(0), new_metric(solver, x)
    kept = (zeros, zeros) if solver.method._keeps else None
    return _Previous(x, zeros, zero, zeros, first_heading(solver), metric, kept, zero + 1)


def _length(v: Vector) -> Array:
    """‖v‖₂, also where vᵀv would leave the dtype's range."""
    largest = abs(v).max()
    shape = v / jnp.where(largest > 0, largest, 1)
    return largest * jnp.sqrt(shape.dot(shape))


@compile_once
def _turn(
    options: Options, state: ScaleByTTCGState, params: Any, updates: Any, value: Any
) -> tuple[Any, ScaleByTTCGState]:
    layout = Layout.of(params)
    solver = make_solver(options, layout)
    x, gradient, value = layout.pack(params), layout.pack(updates), solver.scalar(value)
    blank = _blank(solver, x)
    entries = storage.restore(layout, state.carried, blank.carried)
    last = _Previous(**stored.filled(blank._asdict(), entries))
    first = (state.count == 0) | ~storage.is_readable(state.format_version)

    norm = abs(gradient).max()
    most = from_range(solver.dtype, lambda _, most: most**_SHARE_OF_RANGE)
    is_in_range = (norm == 0) | ((last.unit * norm > 1 / most) & (last.unit * norm < most))

    # The rules take s = αd. So d becomes the real step, at the length that d had.
    s = x - last.previous_x
    step = _length(s) / _length(last.d)
    is_fresh = first | ~is_in_range | ~((step > 0) & jnp.isfinite(step))
    unit, metric = select(is_fresh, (unit_for(norm), blank.metric), (last.unit, last.metric))
    heading = select(
        is_fresh & (first | (unit != last.unit) | solver.traits.is_self_scaled),
        blank.heading,
        last.heading,
    )
    g, g_prev = gradient * unit, last.previous_gradient * unit
    pair = Pair(x, g, g_prev, g - g_prev, s / where(is_fresh, 1, step))
    metric, view = metric.observe(solver, Observation(lambda: pair, ~is_fresh, state.count, step))
    found = reduce_together(product_terms(solver, pair, view, last.kept))
    change, one = (value - last.previous_value) * unit, solver.scalar(1)
    made = Step(
        True,
        one,
        change,
        *as_products(found, unit, heading.length_squared),
        is_dropped=view.is_dropped,
    )
    turn, heading, _ = turn_by(solver, heading, made, step, MOST_GROWTH, is_first=is_fresh)
    metric, d, kept = direction(solver, metric, last.kept, pair, turn)

    scale = 1 / unit
    if solver.method._first_step == "secant":
        # Until there is a curvature to go by, the step is no longer than 1.
        cautious = jnp.minimum(scale, 1 / _length(d))
        scale = jnp.where(heading.secant_step > 0, heading.secant_step, cautious)
    entries = _Previous(x, gradient, value, d, heading, metric, kept, unit).carried
    return layout.unpack(d * -scale), ScaleByTTCGState(
        jnp.int32(formats.FORMAT_VERSION),
        optax.safe_increment(state.count),
        storage.store(layout, entries),
    )
