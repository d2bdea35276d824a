"""The record of one run."""

import math
from typing import NamedTuple


class Row(NamedTuple):
    """One method on one problem at one size. The defaults are those of a run that raised."""

    problem: str
    n: int
    method: str
    status: str = "ERROR"
    success: bool = False
    iterations: int = 0
    evaluations: int = 0
    seconds: float = math.nan
    value: float = math.nan
    grad_norm: float = math.nan
    error: str = ""

    @property
    def case(self) -> tuple[str, int]:
        return self.problem, self.n

    @property
    def run(self) -> tuple[str, str, int]:
        return self.method, *self.case
