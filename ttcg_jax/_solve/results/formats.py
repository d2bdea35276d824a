"""Recovering the names of a state's entries, when a checkpoint library has kept only the arrays.

Orbax and Equinox leave out the names, which are static. The lists of entries that formats 1 to 4
could hold are in the tables below, which are final. Any other list is written into the state's own
integers, as a *label*. So no later change of the state needs a table.
"""

import functools
import itertools
import zlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

# The three fields in which a checkpoint stores its entries: two stacks of scalars, and the rest.
SHELVES = ("reals", "integers", "arrays")
# A label's last integer. No count or code of a state is so far below zero.
_MARK = -(2**30) - 5

# Each line gives the conditions under which its entries are present, their kind, and their names.
# `a,b` asks for either, and `!a` for the opposite. A "vector", a "mask" and a "stack" have an array
# for each block of x.
_FORMAT_1 = """
    | vector | x
    | real | origin_value
    | vector | g
    | integer | origin_interpolated
    | real | origin_value_error origin_gradient_error
    | vector | d
    | real | heading_slope heading_length_squared heading_secant_step
    | integer | heading_steps
    calm !pairs | integer | heading_calm_lines heading_calm_needed
    learned | vector | metric_weights
    learned | real | metric_evidence_mean metric_evidence_gain metric_evidence_pause
    learned | real | metric_evidence_wait metric_evidence_ban
    pairs | stack | metric_memory_directions metric_memory_changes
    pairs | array | metric_memory_steps
    pairs | matrix | metric_memory_inverse
    pairs | integer | metric_memory_pushes metric_memory_stale
    given | vector | metric_origin_image
    keeps | vector | kept_0 kept_1
    | real | bracket_step bracket_low_step bracket_low_value bracket_low_slope
    | real | bracket_high_step bracket_high_value bracket_high_slope
    | integer | bracket_trials
    accelerated | real | released_step released_value released_slope
    accelerated | vector | released
    | real | progress_start_value progress_start_norm progress_value progress_norm progress_idle
    | real | progress_noise progress_failures progress_promise unit
    | integer | anchoring closing status nit nfev
"""
_FORMATS_2_TO_4 = """
    | real | origin_value origin_value_error origin_gradient_error best_value best_norm
    2 | real | best_resolution
    | real | heading_length_squared heading_secant_step
    | real | bracket_step bracket_low_step bracket_low_value bracket_low_slope
    | real | bracket_high_step bracket_high_value bracket_high_slope
    accelerated | real | held_0_step held_0_value held_0_slope held_1_gg held_1_gd held_1_gy
    accelerated | real | held_1_dd held_1_dy held_1_yy held_1_gg_prev held_1_gd_prev held_1_g_gprev
    accelerated | real | held_1_alpha held_1_df held_1_unit
    accelerated keeps | real | held_2_g_yk held_2_y_yk held_2_dk_yk held_2_g_dk held_2_y_dk
    accelerated keeps | real | held_2_d_dk held_2_dk_dk
    4 trust | real | trust_pace trust_longest
    2 | real | progress_start_value progress_start_norm progress_value progress_norm progress_idle
    2 | real | progress_noise progress_failures progress_promise
    2 krylov | real | check_drop check_energy check_jolt check_norm
    2 hessian | real | check_damping check_value check_promise check_opened_from
    2 | real | unit
    !2 | real | progress_value progress_norm progress_noise progress_promise
    learned !full | real | metric_evidence_mean metric_evidence_gain metric_evidence_pause
    learned !full | real | metric_evidence_ban
    !2 learned !full | real | metric_evidence_longest
    !2 | real | unit most_growth start_value start_norm opening_value opening_norm
    3 krylov | real | measurement_tally_model measurement_tally_residual
    3 krylov | real | measurement_tally_first_residual measurement_tally_length
    3 krylov | real | measurement_tally_curvature
    4 hessian,krylov | real | opening_forecast_margin opening_forecast_shift
    4 hessian,krylov | real | opening_forecast_futile_gain
    4 krylov | real | measurement_stage_rounding measurement_stage_least
    4 krylov | real | measurement_iteration_tally_size measurement_iteration_tally_residual
    4 krylov | real | measurement_iteration_tally_norm measurement_iteration_tally_gain
    4 krylov | real | measurement_iteration_tally_inverse_roots measurement_iteration_tally_growth
    4 krylov | real | measurement_iteration_tally_curvature measurement_iteration_tally_length

    | integer | origin_interpolated
    !2 | integer | origin_unevaluated
    | integer | heading_steps heading_calm_lines heading_calm_needed bracket_trials
    2 krylov | integer | check_made check_quiet check_stalls check_polished check_calmed
    2 hessian | integer | check_probe check_pending check_confirming check_escaped check_fruitless
    2 | integer | phase closing
    !2 | integer | progress_wait ending
    | integer | status nit nfev
    learned !full | integer | metric_evidence_next_look metric_evidence_dropped_at
    pairs | integer | metric_memory_pushes metric_memory_stale
    !2 | integer | budget nhev opening_nit opening_was_measured opening_escapes opening_failures
    3 krylov | integer | measurement_tally_probes measurement_tally_steps
    3 krylov | integer | measurement_tally_is_complete
    4 hessian,krylov | integer | opening_forecast_is_near
    4 krylov | integer | measurement_stage_phase measurement_stage_probes
    4 krylov | integer | measurement_iteration_tally_is_down
    !2 hessian | integer | measurement_count

    | vector | x g d
    learned,scaled !full !given | vector | metric_weights
    given | vector | metric_origin_image metric_trial_image
    pairs | stack | metric_memory_directions metric_memory_changes
    pairs | array | metric_memory_steps
    pairs | matrix | metric_memory_inverse
    full | matrix | metric_factor
    2 full | array | metric_axis metric_image
    full | array | metric_origin_image metric_trial_image
    2 hessian | array | metric_stiffness metric_measured metric_peak metric_start
    !2 full | array | metric_way
    !2 full bounded | array | metric_face_units
    !2 full bounded | flags | metric_face_is_apart
    keeps !full | vector | kept_0 kept_1
    accelerated | vector | held
    bounded | mask | shy
    !2 full hessian outset | vector | opening_outset_span opening_outset_own
    3 krylov | vector | measurement_weights
    3 krylov | mask | measurement_is_concave
    3 krylov | vector | measurement_p measurement_r measurement_d
    4 krylov !learned,full,pairs | vector | measurement_units
    4 krylov | mask | measurement_is_apart measurement_is_on_a_tail
    !2 hessian | array | measurement_columns
"""
# The conditions that `made_by` does not reveal. Each dict holds alternatives, with the entry whose
# presence shows each one.
_CHOICES = (
    {"pairs": "arrays:metric_memory_steps", "full": "arrays:metric_factor"},
    {"hessian": "arrays:measurement_columns", "krylov": "arrays:measurement_is_apart"},
    {"keeps": "arrays:kept_0"},
    {"scaled": "arrays:metric_weights"},
    {"bounded": "arrays:shy"},
    {"calm": "integers:heading_calm_lines"},
    {"trust": "reals:trust_pace"},
    {"outset": "arrays:opening_outset_own"},
)

Shape = tuple[int, ...]


class Shelves(NamedTuple):
    """A saved state's leaves. In a batch, each leads with the batch's axes."""

    reals: Any
    integers: Any
    arrays: Sequence[Any]


class _Entry(NamedTuple):
    name: str  # with its shelf
    kind: str
    block: int


def label(names: Sequence[str], version: int, made_by: str) -> list[int]:
    """The label to append to the state's integers. It is empty if the tables give these names."""
    shown = {next((fact for fact in one if one[fact] in names), "") for one in _CHOICES}
    listed = _entries(4, _known_facts(made_by) | shown, (False,) * names.count("arrays:x"))
    if by_shelf(names) == by_shelf([entry.name for entry in listed]):
        return []
    return [*map(_code, names), len(names), version, _MARK]


def labelled(integers: Any, today: Collection[str]) -> tuple[int, tuple[str, ...]] | None:
    """The format and the names in a label, if there is one. A name not known today is its code."""
    row = np.asarray(integers).reshape(-1, np.shape(integers)[-1])[0].tolist()
    if row[-1] != _MARK:
        return None
    count, version = row[-3:-1]
    lines = _lines(_FORMATS_2_TO_4)
    known = [*today, *(f"{_shelf(kind)}:{name}" for _, kind, names in lines for name in names)]
    names = {_code(name): name for name in known}
    codes = row[-3 - count : -3]
    return version, tuple(names.get(code, f"{SHELVES[code % 4]}:#{code}") for code in codes)


def recognized(
    saved: Shelves, version: int, made_by: str, blocks: Sequence[Shape]
) -> tuple[str, ...] | None:
    """The longest list of names in that format that fits the scalars and the leading arrays."""
    rank = np.ndim(saved.reals) - 1
    counts = [np.shape(saved.reals)[rank:], np.shape(saved.integers)[rank:]]

    def fits(entries: tuple[_Entry, ...]) -> bool:
        *scalars, arrays = ([e for e in entries if e.name.startswith(s)] for s in SHELVES)
        return (
            [(len(shelf),) for shelf in scalars] == counts
            and len(arrays) <= len(saved.arrays)
            and all(map(is_of_its_kind, arrays, saved.arrays))
        )

    def is_of_its_kind(entry: _Entry, array: Any) -> bool:
        shape, block = np.shape(array)[rank:], blocks[entry.block]
        has_its_shape = {
            "vector": shape == block,
            "mask": shape == block,
            "stack": shape[1:] == block and shape != block,
            "matrix": len(shape) == 2 and shape[0] == shape[1],
        }.get(entry.kind, shape != ())
        kind = "b" if entry.kind in ("mask", "flags") else "f"
        return has_its_shape and np.dtype(array.dtype).kind == kind

    lists = _lists(version, _known_facts(made_by), tuple(block == () for block in blocks))
    found = max(filter(fits, lists), key=len, default=None)
    return None if found is None else tuple(entry.name for entry in found)


def by_shelf(names: Sequence[str]) -> tuple[str, ...]:
    """The names, grouped by shelf. Only their order within a shelf has a meaning."""
    return tuple(sorted(names, key=lambda name: name[0]))


def _code(name: str) -> int:
    shelf, _, entry = name.partition(":")
    if entry.startswith("#"):
        return int(entry[1:])
    return zlib.crc32(entry.encode()) % 2**29 * 4 + SHELVES.index(shelf)


def _shelf(kind: str) -> str:
    return {"real": "reals", "integer": "integers"}.get(kind, "arrays")


def _known_facts(made_by: str) -> frozenset[str]:
    signs = {
        "accelerated": " (accelerated) and preconditioner ",
        "learned": " and preconditioner 'diagonal'",
        "given": " and preconditioner a function",
    }
    return frozenset(fact for fact, sign in signs.items() if sign in made_by)


@functools.cache
def _lines(table: str) -> list[tuple[list[list[str]], str, list[str]]]:
    rows = (line.split("|") for line in table.splitlines() if line.strip())
    return [([c.split(",") for c in a.split()], b.strip(), c.split()) for a, b, c in rows]


def _entries(version: int, facts: frozenset[str], are_scalar: Sequence[bool]) -> Iterator[_Entry]:
    """The entries of a format under these conditions, for an x with these blocks."""
    facts |= {str(version)}
    for conditions, kind, names in _lines(_FORMAT_1 if version == 1 else _FORMATS_2_TO_4):
        if all(any((c.lstrip("!") in facts) != (c[0] == "!") for c in e) for e in conditions):
            count = len(are_scalar) if kind in ("vector", "mask", "stack") else 1
            for name, block in itertools.product(names, range(count)):
                # Format 1 kept a vector's scalar blocks among the reals.
                is_real = version == 1 and kind == "vector" and are_scalar[block]
                yield _Entry(f"{_shelf('real' if is_real else kind)}:{name}", kind, block)


@functools.lru_cache(16)
def _lists(version: int, known: frozenset[str], are_scalar: tuple[bool, ...]) -> list[Any]:
    """Every list of entries that a format could hold."""
    choices = itertools.product(*(["", *one] for one in _CHOICES))
    lists = (tuple(_entries(version, known.union(facts), are_scalar)) for facts in choices)
    return list(dict.fromkeys(lists))
