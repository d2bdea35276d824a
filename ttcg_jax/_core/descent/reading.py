"""An evaluation reduced to scalars, in one pass over the vectors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttcg_jax._core.control import where
from ttcg_jax._core.descent.state import Context, Descent, Evaluation
from ttcg_jax._core.floats import FEW_ROUNDINGS
from ttcg_jax._core.geometry import Geometry
from ttcg_jax._core.method.rule import KeptProducts, Products
from ttcg_jax._core.metrics import Observation, Pair, View
from ttcg_jax._core.reduction import reduce_together
from ttcg_jax._core.solver import Solver
from ttcg_jax._core.vector import Vector

# x is rounded no more coarsely than this, even where f is, as in bfloat16.
_COARSEST_X = float(np.finfo(np.float32).eps)


class Reading(NamedTuple):
    """Slopes and products are those of `unit·f`."""

    value: Array
    norm: Array  # max|g|, projected where there are bounds; infinite if anything is not finite
    resolution: Array  # how far the rounding of x alone can move f
    slope: Array  # along the path, at the trial
    origin_slope: Array
    products: Products  # on the free variables; alpha and df are yet to be filled in
    kept: KeptProducts | None
    length: Any  # ‖g‖₂, likewise projected
    stride: Any  # the largest entry of the chord
    is_indefinite: Any  # the user's preconditioner
    is_dropped: Any  # the learned diagonal, which ends conjugacy
    # What bounds do to the path.
    is_bent: Any
    chord_slopes: tuple[Array, Array]  # along the straight way, at the origin and the trial
    closeness: Any  # 1 over the step at which the first bound is met
    is_void: Any  # the gradient is not finite on a bound, which moves inward for another try
    # What `noise.allowed_for` adds.
    trial: Any = None  # as the line search sees it
    is_allowed: Any = None  # finite, and no higher than the start
    learned_noise: Any = None
    noise: Any = None  # with the rounding of f's last digits
    line_noise: Any = None  # with what the search tolerates, and an interpolated origin's error


def geometry_of(solver: Solver, descent: Descent) -> Geometry:
    box = solver.box and solver.box.inset(descent.is_inset, solver.layout.eps)
    return solver.geometry._replace(box=box)


def pair_to(
    solver: Solver, context: Context, descent: Descent, trial: Evaluation, *, anew: bool = False
) -> Pair:
    """The move from the origin to the trial. With `anew`, a barrier stops XLA from storing y."""
    unit = lax.optimization_barrier(context.unit) if anew else context.unit
    geometry = geometry_of(solver, descent)
    g = geometry.needed(trial.gradient * unit)
    chord = geometry.chord(descent.x, descent.d, descent.scalars.bracket.step)
    return Pair(trial.x, g, descent.g, g - descent.g, chord)


def read(
    solver: Solver, context: Context, descent: Descent, trial: Evaluation, value: Array
) -> tuple[Descent, Reading]:
    """Show the metric the way to the trial, and measure that way."""
    now, limits, unit = descent.scalars, solver.limits, context.unit
    geometry = geometry_of(solver, descent)
    box = geometry.box

    def on_face() -> Pair:
        pair = pair_to(solver, context, descent, trial)
        return pair.on(geometry.face(pair.x, pair.g))

    # A trial that overshoots says more of where it ended than of the way there.
    ceiling = now.origin.value + solver.last_digits(value) + now.progress.noise
    observation = Observation(
        on_face, now.is_searching & (value <= ceiling), now.nit, now.bracket.step
    )
    metric, view = descent.metric.observe(solver, observation)
    face, (x, g, _, _, chord, _) = on_face(), pair_to(solver, context, descent, trial)

    sums = product_terms(solver, face, view, descent.kept)
    sums["resolution"], sizes = abs(x * face.g), {"steepness": solver.layout.moduli(face.g)}
    if limits.gtol_l2 is not None:
        stationarity = solver.geometry.stationarity(x, g * context.per_unit) * unit
        sums["length"] = stationarity * stationarity
    if limits.xtol is not None:
        sizes["stride"] = solver.layout.moduli(chord)
    is_inset, d = descent.is_inset, descent.d
    if box is not None:
        edges = box.lacks_a_slope(x, g).map(lambda lacks, was: lacks & ~was, is_inset)
        edges = edges.map(jnp.logical_and, jnp.isfinite(value) & now.is_active)
        is_inset = is_inset.map(jnp.logical_or, edges)
        sums |= {"slope": g * d.only(box.movable(x, d)), "origin_slope": descent.g * d}
        sums |= {"first": descent.g * chord, "last": g * chord}
        sizes |= {"bend": abs(chord - d), "edge": (x.zeros() + 1).only(edges)}
        sizes["norm"] = solver.layout.moduli(box.projected_gradient(x, g * context.per_unit))
        sizes["closeness"] = box.closeness(descent.x, d)

    found = reduce_together(sums, sizes, is_frequent=True)
    p, kept = as_products(found, unit, now.heading.length_squared)
    norm = found["norm"] if box else found["steepness"] * context.per_unit
    # A maximum need not pass a NaN on, but a sum does.
    is_finite = jnp.isfinite(value) & jnp.isfinite(found.get("last", p.gd))
    reading = Reading(
        value=value,
        norm=where(is_finite, norm, np.inf),
        resolution=found["resolution"] * (min(solver.eps, _COARSEST_X) * context.per_unit),
        slope=found.get("slope", p.gd),
        origin_slope=found.get("origin_slope", p.gd_prev),
        products=p,
        kept=kept,
        length=jnp.sqrt(found["length"]) * context.per_unit if "length" in found else None,
        stride=found.get("stride"),
        is_indefinite=_is_indefinite(solver, found),
        is_dropped=view.is_dropped,
        is_bent=found["bend"] > 0 if box else False,
        chord_slopes=(found.get("first", p.gd_prev), found.get("last", p.gd)),
        closeness=found.get("closeness"),
        is_void=found["edge"] > 0 if box else np.False_,
    )
    return descent._replace(metric=metric, is_inset=is_inset), reading


def product_terms(
    solver: Solver, pair: Pair, view: View, kept: tuple[Vector, Vector] | None
) -> dict[str, Vector]:
    """The terms of a rule's products, to sum."""
    g, y, d, method = pair.g, pair.y, pair.d, solver.method
    terms = {"gd": g * d, "gd_prev": pair.previous_g * d, **view.terms}
    # The default's rule reads no more, and every product costs time.
    is_lean = method._first_step == "secant" and method.line_search.interpolate
    if not is_lean or method._secant:
        terms |= {"dy": d * y, **view.further_terms}
    if kept is not None:
        dk, yk = (v.only(pair.face.free) for v in kept)
        terms |= {"g_yk": view.steepest * yk, "y_yk": view.change * yk, "dk_yk": dk * yk}
        terms |= {"g_dk": g * dk, "y_dk": y * dk, "d_dk": d * dk, "dk_dk": dk * dk}
    return terms


def as_products(
    found: dict[str, Array], unit: Array, length_squared: Array
) -> tuple[Products, KeptProducts | None]:
    gg, gy, yy, gd, gd_prev = (found[name] for name in ("gg", "gy", "yy", "gd", "gd_prev"))
    products = Products(
        gg=gg,
        gd=gd,
        gy=gy,
        dd=found.get("dd", length_squared),
        dy=found.get("dy", gd - gd_prev),
        yy=yy,
        gg_prev=found.get("gg_prev", gg - 2 * gy + yy),
        gd_prev=gd_prev,
        g_gprev=gg - gy,
        alpha=unit,
        df=unit,
        unit=unit,
    )
    if "dk_yk" not in found:
        return products, None
    return products, KeptProducts(*(found[name] for name in KeptProducts._fields))


def _is_indefinite(solver: Solver, found: dict[str, Array]) -> Array | bool:
    if solver.precondition is None:
        return False
    # An indefinite M can also drive gᵀM⁻¹g to zero from above, while g stays large.
    gg, yy = found["gg"], found["yy"]
    vanished = ~(gg > FEW_ROUNDINGS * solver.eps * found["gg_terms"]) & (found["steepness"] > 0)
    return vanished | (yy < -(solver.eps**0.5) * (2 * gg - 2 * found["gy"] + yy))
