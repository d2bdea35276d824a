"""What the solver chooses for itself: its memory, and how it measures the curvature.

Both rest on the number of unknowns and on the objective's cost. A metric pays only while its own
work stays near that of the gradients that it saves.
"""

import math
from typing import Any

import numpy as np

from ttcg_jax import _checks
from ttcg_jax._core.solver import Measuring
from ttcg_jax._solve.running.cost import Cost

# Up to here a matrix costs no more than pairs do, whatever the objective.
ALWAYS_FULL = 24
# Beyond this many unknowns a matrix is never chosen, since it takes more than a few vectors' room.
_MOST_FULL = 1000
# However cheap the objective, a small problem gets this many pairs.
_MOST_GRANTED = 20
# That number falls to zero at this many unknowns, where pairs cost more than a cheap gradient.
_MOST_WITH_PAIRS = 1000
# A costly objective earns more pairs, up to this many in all. Further ones save few gradients.
_MOST_PAIRS = 40
# The number of pairs times that of the unknowns is at most this, so that they stay in a cache.
_MOST_ENTRIES = 50_000
# No pairs are earned beyond this many unknowns, where too few would fit to be of use.
_MOST_EARNING = 10_000
# The fixed work of a trip with a matrix, counted in operations of the objective.
_COST_OF_A_MATRIX = 4000.0
# Its further work for each entry of the matrix.
_COST_IN_A_MATRIX = 2.25
# The fixed work of a trip with pairs, for each unknown.
_COST_OF_PAIRS = 300
# Its further work for each unknown and pair.
_COST_IN_A_PAIR = 20
# The whole Hessian is measured up to this many unknowns, where it costs no more than a proof.
_MOST_WITH_A_HESSIAN = 64
# It is measured up to this many if its products are exact, and it also serves as the next metric.
_MOST_WITH_A_FULL_HESSIAN = 300
# The start is not measured if the cap allows fewer than this many Hessians, as it could not pay.
_CAP_IN_MEASUREMENTS = 3
# A block of exact products has at most this many intermediate values, so that they stay in a cache.
_MOST_ENTRIES_AT_ONCE = 2e6
# A block has at least this many columns, or the passes over the data would cost more than that.
_LEAST_COLUMNS = 4
# A full metric goes stale, so it is measured again after this many iterations at least.
_LEAST_PERIOD = 30
# That period grows by this much for each unknown, so that measuring stays a part of the work.
_PERIOD_AN_UNKNOWN = 2
# With constraints, the metric is a dense factor up to this many unknowns, whatever the rows.
_ALWAYS_DENSE = 100
# Beyond that, it needs an equality for every so many unknowns.
_UNKNOWNS_A_ROW = 8
# Beyond this many, its matrix costs more than it saves.
_MOST_DENSE = 1000
# A metric that was built serves for so many iterations at least.
_LEAST_SERVICE = 4
# It serves for one more for every so many of its products.
_PRODUCTS_AN_ITERATION = 3


def pairs_for(size: Any) -> int:
    """The choice by size alone, where the objective cannot be seen or x is padded."""
    return min(size, _MOST_GRANTED) if isinstance(size, int) and size < _MOST_WITH_PAIRS else 0


def default_memory(size: Any, cost: Cost) -> int | str:
    if not isinstance(size, int):
        return 0
    pays = cost.operations >= _COST_OF_A_MATRIX + _COST_IN_A_MATRIX * size * size
    if size <= ALWAYS_FULL or (size <= _MOST_FULL and pays):
        return "full"
    granted = math.ceil(_MOST_GRANTED * max(1 - size / _MOST_WITH_PAIRS, 0))
    spare = max(cost.operations / size - _COST_OF_PAIRS, 0)
    earned = int(spare / _COST_IN_A_PAIR) * (size <= _MOST_EARNING)
    return min(granted + earned, size, _MOST_PAIRS, _MOST_ENTRIES // size)


def dense_metric_pays(size: Any, equalities: int) -> bool:
    """With constraints. Pairs soon learn a few stiff directions, but not a chain of equalities."""
    if not isinstance(size, int):
        return False
    return size <= _ALWAYS_DENSE or size <= min(_UNKNOWNS_A_ROW * equalities, _MOST_DENSE)


def period_of(products: int) -> int:
    """With constraints: the iterations that a metric serves, if it takes so many products."""
    return _LEAST_SERVICE + products // _PRODUCTS_AN_ITERATION


def measuring_for(size: Any, cost: Cost, *, is_full: bool, is_exact: bool) -> Measuring:
    """`size` is None where x must not be gathered."""
    most = _MOST_WITH_A_FULL_HESSIAN if is_full and is_exact else _MOST_WITH_A_HESSIAN
    if not isinstance(size, int) or size > most:
        return Measuring("krylov")
    columns = 1
    if is_exact:
        blocks = math.ceil(size * cost.entries / _MOST_ENTRIES_AT_ONCE)
        columns = math.ceil(size / min(max(blocks, 1), math.ceil(size / _LEAST_COLUMNS)))
    at_start = is_full and (is_exact or size <= ALWAYS_FULL)
    period = _LEAST_PERIOD + _PERIOD_AN_UNKNOWN * size if is_full else None
    return Measuring("hessian", at_start, columns, period)


def skips_start(size: Any, most_gradients: Any) -> Any:
    """Whether measuring the start would take so much of a cap that it could not pay."""
    return most_gradients < _CAP_IN_MEASUREMENTS * size


def check_full_fits(size: Any, dtype: Any, count: int = 1) -> None:
    if not isinstance(size, int):
        raise ValueError('memory="full" needs a fixed number of unknowns. Give a number of pairs.')
    _checks.check_fits(
        'memory="full"',
        2 * count * size * size * np.dtype(dtype).itemsize,
        f"Keep some pairs instead, as with memory=20{', or lower batch_size' * (count > 1)}.",
        f" for {count} × {size} × {size} numbers and their copy",
    )
