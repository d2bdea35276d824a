"""The default method."""

import dataclasses
import numbers

from ttcg_jax._core.method import Method
from ttcg_jax._core.method.restart import Settled
from ttcg_jax.methods import _rules
from ttcg_jax.methods._build import from_rule


def ttcg(memory: int | str | None = None) -> Method:
    """Shanno's (1978) three-term direction, scaled, on a learned diagonal D.

    `d₊ = −Dg + [gᵀDy/dᵀy − 2·yᵀDy·gᵀd/(dᵀy)²]·d + (gᵀd/dᵀy)·Dy`, with `sᵀy/yᵀDy` as the first
    trial of the interpolating line search. It restarts only where f has just become quadratic.

    Args:
        memory: How many earlier (s, y) pairs precondition the step, at two vectors each. With
            any, this is limited-memory BFGS. "full" keeps them all in an n × n matrix, and is
            self-scaled BFGS. None chooses by the number of unknowns and the objective's cost:
            large problems get none. It fixes the program's structure, so it cannot be traced.
    """
    is_count = isinstance(memory, numbers.Integral) and memory >= 0
    if not (memory is None or is_count or (isinstance(memory, str) and memory == "full")):
        raise ValueError(
            f'memory must be None, "full" or a plain integer, 0 or more, but it is {memory!r}. It '
            "sets the shapes of arrays, so it cannot be traced or swept."
        )
    method = from_rule(
        _rules.scaled_shanno, name="ttcg", line_search="interpolating", restart=Settled()
    )
    return dataclasses.replace(
        method,
        _first_step="secant",
        _preconditioner="diagonal",
        _memory=memory if memory is None or memory == "full" else int(memory),
    )
