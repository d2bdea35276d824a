"""Beginning a descent: at a point that is yet to be evaluated, or from the best one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttcg_jax._core.control import first_of, select, where
from ttcg_jax._core.descent import trust
from ttcg_jax._core.descent.reading import geometry_of
from ttcg_jax._core.descent.state import (
    GOES_ON,
    NEVER,
    UNBEGUN,
    Best,
    Context,
    Descent,
    Evaluation,
    Heading,
    Origin,
    Progress,
    Scalars,
)
from ttcg_jax._core.floats import FEW_ROUNDINGS
from ttcg_jax._core.method.restart import QuadraticRun
from ttcg_jax._core.method.rule import KeptProducts, all_products
from ttcg_jax._core.method.search import Bracket, Line, Point
from ttcg_jax._core.metrics import new_metric
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.status import RUNNING, Status
from ttcg_jax._core.vector import Vector

# A dense metric may grow by this factor in one step, so that it can leave a far too stiff start.
MOST_GROWTH = 1e4
# The classical methods first move by this share of max|x|. A share of 1 would take an entry to 0.
_FIRST_MOVE = 0.6
# The first trial aims at this share of |f|, so little that it only measures the curvature.
_FIRST_FALL = 0.02
# A start that is smaller than this stands for zero, and gives no scale.
_LEAST_EXTENT = 1e-4
# The first step is at least this many roundings of x, since a shorter one would show no curvature.
_LEAST_ROUNDINGS = 100


def first_context(solver: Solver, x: Vector) -> Context:
    span = x.zeros() if solver.measures_start else None
    one, unknown = solver.scalar(1), solver.scalar(np.inf)
    return Context(
        one, jnp.int32(NEVER), one * MOST_GROWTH, jnp.int32(0), unknown, unknown, span, None
    )


def first_heading(solver: Solver) -> Heading:
    return Heading(solver.scalar(0), solver.scalar(0), jnp.int32(0), QuadraticRun.initial())


def at_point(solver: Solver, x: Vector, extra: Any) -> Descent:
    """A descent that only evaluates x. `extra` has the structure of `Evaluation.extra`."""
    x, status = solver.geometry.placed(x)
    zeros, zero, unknown, method = x.zeros(), solver.scalar(0), solver.scalar(np.inf), solver.method
    held = None
    if method.line_search.accelerate:
        kept = method._keeps and KeptProducts(*[zero] * len(KeptProducts._fields))
        held = (Point(zero, zero, zero), all_products(zero), kept)
    scalars = Scalars(
        origin=Origin(zero, jnp.asarray(False), zero, zero, unevaluated=status == RUNNING),
        best=Best(unknown, unknown),
        heading=first_heading(solver),
        bracket=Bracket.initial(zero),
        pace=zero if trust.is_limited(solver) else None,
        longest=unknown if trust.is_limited(solver) else None,
        held=held,
        progress=Progress(
            unknown, unknown, jnp.int32(0), zero, unknown, solver.measuring and unknown
        ),
        ending=jnp.int32(UNBEGUN),
        status=status,
        nit=jnp.int32(0),
        nfev=jnp.int32(0),
    )
    return Descent(
        scalars,
        x=x,
        g=zeros,
        d=zeros,
        best=Evaluation(x, zeros, extra),
        metric=new_metric(solver, x),
        kept=(zeros, zeros) if method._keeps else None,
        held=zeros if method.line_search.accelerate else None,
        is_inset=solver.box and zeros.map(jnp.not_equal, 0),
    )


def set_out(
    solver: Solver,
    context: Context,
    descent: Descent,
    scale: Array,
    first_step: tuple[Array, Vector, Vector] | None = None,
) -> Descent:
    """Restart from the best point, along the steepest descent. `scale` is its natural step, or 0.

    `first_step` holds a flag, a gradient and a step. If the flag is set, the search assumes that
    gradient and tries that step instead.
    """
    solver, unit = solver.set_up(context.preconditioner), context.unit
    now, x, geometry = descent.scalars, descent.best.x, geometry_of(solver, descent)
    g = geometry.needed(descent.best.gradient) * unit
    face = geometry.face(x, g)
    metric, d = descent.metric.steepest(solver, face(g), face)
    is_known, *first = first_step or (False, g, d)
    g, d = select(is_known, first, [g, d])
    d, scale = geometry.feasible(x, d), where(is_known, solver.scalar(1), scale)

    sums = {"slope": g * d, "resolution": abs(x * g).only(face.free)}
    sizes = {"speed": solver.layout.moduli(d if solver.x_scale is None else d / solver.x_scale)}
    if solver.method._first_step == "curvature":
        sizes["extent"] = abs(x).only(g.only(face.free).map(jnp.not_equal, 0))
    if solver.precondition is not None:
        sums["terms"] = abs(g * d)
    found = reduce_together(sums, sizes)
    fall, value = -found["slope"], now.best.value
    guess = _first_guess(solver, unit, value, fall, found)
    # Even a measured first step keeps to the user's scale.
    natural = scale
    if solver.x_scale is not None:
        natural = where(now.nit == 0, jnp.minimum(guess, scale), scale)
    guess = where(scale > 0, natural, guess)
    step = solver.method.line_search.first_step(guess, Line(-fall, fall, unit))

    status, zero, no = now.status, solver.scalar(0), jnp.asarray(False)
    if solver.precondition is not None:
        is_bad = ~(fall > FEW_ROUNDINGS * solver.eps * found["terms"]) & (now.best.norm > 0)
        fault: Any = int(Status.BAD_PRECONDITIONER)
        if solver.setup is not None and solver.setup.products:
            # It is blank if the solve had ended, or had no room under its cap, before a build.
            has_room = solver.products_left(now.nfev, context.nhev) >= solver.setup.products
            cases = (status != RUNNING, status), (~has_room, Status.MAX_EVALS)
            fault = first_of(*cases, otherwise=fault)
        status = where(is_bad & jnp.logical_not(is_known), fault, status)
    scalars = now._replace(
        origin=Origin(value, no, zero, zero, no),
        heading=first_heading(solver)._replace(length_squared=fall, secant_step=scale),
        bracket=Bracket.initial(step),
        held=now.held and (Point(zero, zero, zero), *now.held[1:]),
        progress=now.progress._replace(value=value, norm=now.best.norm, wait=jnp.int32(0)),
        ending=jnp.int32(GOES_ON),
        status=status,
    )
    descent = descent._replace(scalars=scalars, x=x, g=g, d=d, metric=metric)
    return trust.limited(solver, context, descent)


def _first_guess(
    solver: Solver, unit: Array, value: Array, fall: Array, found: dict[str, Array]
) -> Array:
    """The first trial step, with no curvature to go by. `fall` is minus the slope."""
    speed = found["speed"]
    if solver.x_scale is not None:
        return 1 / speed
    if solver.method._first_step == "one":
        return 1 / unit
    if solver.method._first_step == "curvature":
        return where(found["extent"] > _LEAST_EXTENT, _FIRST_MOVE * found["extent"], 1) / speed
    # A constant in f can make any share of it too far, and a value of 0 says nothing.
    by_value = _FIRST_FALL * jnp.abs(value) * unit / fall
    step = where(by_value > 0, jnp.minimum(by_value, 1 / speed), _FIRST_FALL / speed)
    return jnp.maximum(step, _LEAST_ROUNDINGS * solver.layout.eps * found["resolution"] / fall)
