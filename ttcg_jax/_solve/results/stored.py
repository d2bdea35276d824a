"""The names under which results and optax states store the solver's entries.

They are a format. A field may be renamed or moved, but its stored name keeps its meaning for ever.
"""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from ttcg_jax._core.curvature import Curvature, hessian, krylov, linear
from ttcg_jax._core.descent import state as descents
from ttcg_jax._core.method.restart import QuadraticRun
from ttcg_jax._core.method.rule import KeptProducts, Products
from ttcg_jax._core.method.search import Bracket, Point
from ttcg_jax._core.metrics import dense, diagonal, evidence, given, pairs
from ttcg_jax._core.state import Forecast, RoundStart, State
from ttcg_jax._core.vector import Vector
from ttcg_jax._solve.constraints.course import Course, Kept
from ttcg_jax._solve.constraints.outer import Plan
from ttcg_jax._solve.constraints.scales import Scales

T = TypeVar("T")

# Each record's fields. An entry's name joins those of the fields that lead to it. `field=word`
# stores a field under another word, or under none.
_TABLE: dict[type, str] = {
    State: "descent= context= round_start=opening measurement",
    descents.Descent: "scalars= x g d best metric kept held is_inset=shy",
    descents.Scalars: "origin best heading bracket pace=trust_pace longest=trust_longest "
    "held progress ending status nit nfev",
    descents.Context: "unit budget most_growth nhev start_value start_norm "
    "span=opening_outset_span preconditioner",
    descents.Origin: "value interpolated value_error gradient_error unevaluated",
    descents.Best: "value norm",
    descents.Evaluation: "x gradient extra",
    descents.Heading: "length_squared secant_step steps quadratic_run=calm",
    descents.Progress: "value norm wait noise promise lowest",
    QuadraticRun: "lines needed",
    Bracket: "step low high trials",
    Point: "step value slope",
    Products: "gg gd gy dd dy yy gg_prev gd_prev g_gprev alpha df unit",
    KeptProducts: "g_yk y_yk dk_yk g_dk y_dk d_dk dk_dk",
    RoundStart: "value norm nit was_measured escapes failures forecast first_diagonal=outset_own",
    Forecast: "margin shift futile_gain is_near",
    hessian.Hessian: "columns count passes=",
    hessian.Passes: "is_second holds_bounds found",
    Curvature: "weights factor newton gain sure_gain is_bounded rounding inward own weakest least "
    "resolution",
    krylov.Krylov: "phase=stage_phase probes=stage_probes rounding=stage_rounding "
    "least=stage_least weights=units is_apart is_concave=is_on_a_tail iteration credit",
    linear.Conjugate: "tally p r d",
    linear.Tally: "size residual norm gain inverse_roots growth curvature length is_down",
    diagonal.Diagonal: "weights evidence",
    evidence.Evidence: "mean gain pause ban longest next_look dropped_at",
    given.Given: "origin_image trial_image",
    pairs.Pairs: "base= memory",
    pairs.Memory: "directions changes steps inverse pushes stale",
    dense.Dense: "factor origin_image trial_image direction=way held=face",
    dense.Held: "units is_apart",
    # Those of a constrained solve follow "constraints_". Every format has its "multipliers".
    Kept: "course= values",
    Course: "plan= scales multipliers weights farthest last_steps anchor first_nit nudged_value "
    "first_slope start_norm",
    Plan: "strength strongest has_begun is_restoring is_lenient has_been_feasible has_diverged "
    "is_weakened is_weakest stuck setbacks nudges",
    Scales: "x units energy norms sizes terms first_length",
}
_WORDS = {
    record: {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in fields.split()}
    for record, fields in _TABLE.items()
}

# Names in formats 1 and 2, and what stands for them now.
RENAMED = {
    1: {
        "origin_x": "x",
        "origin_gradient": "g",
        "heading_d": "d",
        "heading_preconditioned_gradient": "metric_origin_image",
        "heading_diagonal_weights": "metric_weights",
        "heading_diagonal_evidence": "metric_evidence_mean",
        **{f"heading_diagonal_{n}": f"metric_evidence_{n}" for n in ("gain", "pause", "ban")},
        **{f"heading_memory_{n}": f"metric_memory_{n}" for n in _WORDS[pairs.Memory].values()},
        **{f"heading_kept_{n}": f"kept_{n}" for n in "01"},
        "next_step": "bracket_step",
        "evaluations": "nfev",
        **{f"progress_start_{n}": f"start_{n}" for n in ("value", "norm")},
    },
    2: {
        **{f"progress_start_{n}": f"start_{n}" for n in ("value", "norm")},
        "metric_image": "metric_way",
    },
}


def renamed(entries: dict[str, T]) -> dict[str, T]:
    """Entries of any format, under today's names."""
    names = RENAMED[1] | RENAMED[2]
    return {names.get(name, name): entry for name, entry in entries.items()}


def named(parts: Any) -> dict[str, Any]:
    """Each scalar, array or vector of a record, or of a dict of records, under its name."""
    entries: dict[str, Any] = {}
    _mapped(entries.setdefault, parts)
    return entries


def filled(like: T, entries: dict[str, Any]) -> T:
    """`like`, with the entries in the places that they name."""
    return _mapped(entries.get, like)


def check_whole(found: Collection[str], wanted: Collection[str], what: str) -> None:
    if lacking := sorted(name for name in wanted if name not in found):
        raise ValueError(
            f"This {what} is damaged: it lacks {', '.join(lacking)}. Restore it from a whole copy, "
            "or start afresh from its parameters."
        )


def is_vector(part: Any) -> bool:
    return isinstance(part, Vector)


def _mapped(function: Callable[[str, Any], Any], part: Any, name: str = "") -> Any:
    def within(word: Any, child: Any) -> Any:
        return _mapped(function, child, f"{name}_{word}".strip("_"))

    if part is None:
        return None
    if isinstance(part, dict):
        return {word: within(word, child) for word, child in part.items()}
    if type(part) is tuple:
        return tuple(within(place, child) for place, child in enumerate(part))
    if is_vector(part) or not (isinstance(part, tuple) or dataclasses.is_dataclass(part)):
        return function(name, part)
    # A field that the table lacks raises here, so that none is stored by accident.
    record: Any = type(part)
    fields, words = getattr(part, "_asdict", lambda: vars(part))(), _WORDS[record]
    return record(**{field: within(words[field], child) for field, child in fields.items()})
