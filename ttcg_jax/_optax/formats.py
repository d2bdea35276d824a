"""The entries of an optax state's `carried`, in each format.

Format 3 is final, so that `opt.init(params)` is always a valid target for a checkpoint library.
Whatever else the solver's records hold starts afresh in each update.
"""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from ttcg_jax._solve.results import stored

FORMAT_VERSION = 3
# The state of `linesearch=None` is kept among the entries under this name.
UNIT_STEPS = "unit_steps"

_OF_BOTH = """d unit kept_0 kept_1
    heading_length_squared heading_secant_step heading_steps heading_calm_lines heading_calm_needed
    metric_weights metric_origin_image metric_factor metric_way
    metric_evidence_mean metric_evidence_gain metric_evidence_pause metric_evidence_ban
    metric_evidence_longest metric_evidence_next_look metric_evidence_dropped_at
    metric_memory_directions metric_memory_changes metric_memory_steps metric_memory_inverse
    metric_memory_pushes metric_memory_stale"""
OF_TTCG = frozenset(
    f"""{_OF_BOTH} x g nit nfev stride best_norm bracket_step start_value start_norm
    origin_value origin_interpolated origin_value_error origin_gradient_error
    progress_value progress_norm progress_wait progress_noise progress_promise
    opening_value opening_norm opening_nit opening_failures""".split()
)
OF_SCALE_BY_TTCG = frozenset(
    f"{_OF_BOTH} previous_x previous_gradient previous_value metric_trial_image".split()
)

# What a format lacks: an entry beside which each stands today, and the value that it starts from.
_LACKING: dict[int, dict[str, tuple[str, float]]] = {
    2: {
        "metric_evidence_longest": ("metric_evidence_mean", 0.0),
        "opening_value": ("x", np.inf),
        "opening_norm": ("x", np.inf),
        **dict.fromkeys(["opening_nit", "opening_failures", "progress_wait"], ("x", 0)),
    }
}
_LACKING[1] = _LACKING[2] | {
    "metric_evidence_next_look": ("metric_evidence_mean", 0),
    "metric_evidence_dropped_at": ("metric_evidence_mean", -1),
    "heading_calm_lines": ("d", 0),
    "heading_calm_needed": ("d", 4),
    "nit": ("x", 0),
    "stride": ("x", 0.0),
}
# What a format holds and is no longer read, likewise.
_DROPPED = {
    1: dict.fromkeys(["progress_failures", "progress_idle"], "x")
    | {"heading_slope": "d", "heading_diagonal_wait": "metric_evidence_mean"},
    2: dict.fromkeys(["progress_failures", "progress_idle", "best_resolution"], "x")
    | {"metric_axis": "metric_factor"},
}


def is_old(carried: Any) -> bool:
    """Whether its names are those of format 1 or 2."""
    if not isinstance(carried, dict):
        return False
    lacks_one = "metric_evidence_mean" in carried and "metric_evidence_longest" not in carried
    return lacks_one or not carried.keys().isdisjoint({"heading_d", *_DROPPED[2]})


def upgraded(carried: dict[str, Any], version: int) -> dict[str, Any]:
    """The entries of any format, as those of today's."""
    if version not in _LACKING:
        return dict(carried)
    found = stored.renamed({k: part for k, part in carried.items() if k not in _DROPPED[version]})
    stored.check_whole(found, ["unit"], "optax state")
    for name, (beside, value) in _LACKING[version].items():
        if beside in found and name not in found:
            dtype = np.int32 if isinstance(value, int) else found["unit"].dtype
            found[name] = np.full(np.shape(found["unit"]), value, dtype)
    if version == 1 and found.keys() >= {"previous_x", "metric_origin_image"}:
        found["metric_trial_image"] = jax.tree.map(np.zeros_like, found["metric_origin_image"])
    return found


def names_in(version: int, today: Collection[str], *, counts_lines: bool) -> dict[str, str]:
    """In a pytree's order, each name that a format had, and one of `today` with its structure.

    Format 1 kept the count of quadratic lines only for a method that `counts_lines`.
    """
    if version not in _LACKING:
        return {name: name for name in sorted(today)}
    lacking = set(_LACKING[version])
    if version == 1:
        lacking |= {"metric_trial_image", UNIT_STEPS}
        lacking -= {"heading_calm_lines", "heading_calm_needed"} if counts_lines else set()
    old = {new: old for old, new in stored.RENAMED[version].items()}
    names = {old.get(name, name): name for name in today if name not in lacking}
    names |= {name: "unit" for name, beside in _DROPPED[version].items() if beside in today}
    return dict(sorted(names.items()))


def upgrading_when_unpickled(state_class: Any) -> None:
    """A `scan` needs the structure that an update returns, and unpickling only calls `__new__`."""
    plain = state_class.__new__

    def new(cls: type, *fields: Any, **named: Any) -> Any:
        if fields[1:] and is_old(fields[-1]) and not isinstance(fields[0], jax.core.Tracer):
            carried = upgraded(fields[-1], int(np.max(fields[0])))
            fields = (fields[0] * 0 + FORMAT_VERSION, *fields[1:-1], carried)
        return plain(cls, *fields, **named)

    state_class.__new__ = staticmethod(new)
