"""The problem sets, and which solvers run on each."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from benchmarks.problems import (
    andrei,
    applications,
    cutest,
    jobs_held_out,
    jobs_tuning,
    large_held_out,
    large_tuning,
    rotated,
)
from benchmarks.protocol import Case

ABLATIONS = (
    "ttcg_identity",
    "ttcg_memory_11",
    "ttcg_memory_0",
    "ttcg_no_diagonal",
    "ttcg_no_interpolation",
)
HOST_PEERS = ("cg_descent_0", "cg_descent_11", "scipy_cg", "scipy_lbfgsb")
JAX_CG_PEERS = ("jaxopt_cg", "optimistix_cg")
PEERS = ("optax_lbfgs", *JAX_CG_PEERS, *HOST_PEERS)
COUNTED = ("ttcg", "cg_descent_11", "scipy_lbfgsb")
TIMED = (*COUNTED, "optax_lbfgs")

# Compiling takes most of the benchmark's time, so some solvers run on one problem in this many.
SAMPLE_EVERY = 5
SMALL_CUTEST_BELOW = 50
# A dense rotation costs n² an evaluation, which keeps these problems small.
ROTATED_ANDREI_SIZE = 300
MAX_ROTATED_SIZE = 1000
LARGEST_PROBLEMS = ("ext_rosenbrock", "dixmaanb", "dqdrtic", "engval1")
JOB_KINDS = (
    "logistic, Poisson and robust regression in raw units, a network, denoising, a particle "
    "cluster, a factorisation, matrix completion, a tensor network, a PDE energy and a rotated "
    "problem"
)


class ProblemSet(NamedTuple):
    description: str
    cases: Callable[[], list[Case]]
    solvers: tuple[str, ...]
    sampled_solvers: tuple[str, ...] = ()  # more, on a sample of the problems unless --exhaustive
    time_limit: float = math.inf  # seconds a run, the same for every solver
    is_timed: bool = True  # if not, each run is made once and only its counts are compared
    is_relative: bool = False  # the tolerance is a share of each problem's first max|g|


def _rotated_cases() -> list[Case]:
    originals = andrei.cases(ROTATED_ANDREI_SIZE, every=4) + applications.cases()
    return [rotated.rotate(case) for case in originals if case.x0.size <= MAX_ROTATED_SIZE]


def _large_jobs(role: str, cases: Callable[[], list[Case]]) -> ProblemSet:
    return ProblemSet(
        f"{role}, at 30,000 to a million unknowns: deblurring, denoising, a minimal surface, "
        "matrix completion, sparse regression, springs and PDE energies. Each runs to a millionth "
        "of its first max|g|.",
        cases,
        ("ttcg", "ttcg_identity", "optax_lbfgs", "cg_descent_11"),
        time_limit=30.0,
        is_relative=True,
    )


SETS = {
    "andrei_12": ProblemSet("`andrei2008` at n ≈ 12.", lambda: andrei.cases(12), TIMED),
    "andrei_1200": ProblemSet("`andrei2008` at n ≈ 1200.", lambda: andrei.cases(1200), TIMED),
    "andrei_12000": ProblemSet(
        "`andrei2008` at n ≈ 12,000.",
        lambda: andrei.cases(12_000),
        ("ttcg", "optax_lbfgs", "cg_descent_11"),
        sampled_solvers=("scipy_lbfgsb",),
    ),
    "andrei_1e6": ProblemSet(
        "A few problems of `andrei2008` at n ≈ 1e6.",
        lambda: [andrei.case(name, 10**6) for name in LARGEST_PROBLEMS],
        ("ttcg", "optax_lbfgs", "cg_descent_11"),
        time_limit=4.0,
    ),
    "applications": ProblemSet(
        "Regression, a small network, image restoration, a particle energy and a PDE energy.",
        applications.cases,
        ("ttcg", "ttcg_memory_0", "ttcg_identity", *PEERS),
    ),
    "jobs_tuning": ProblemSet(f"For tuning: {JOB_KINDS}.", jobs_tuning.cases, TIMED),
    "jobs_held_out": ProblemSet(f"Never tuned on: {JOB_KINDS}.", jobs_held_out.cases, TIMED),
    "large_tuning": _large_jobs("For tuning", large_tuning.cases),
    "large_held_out": _large_jobs("Never tuned on", large_held_out.cases),
    "rotated": ProblemSet(
        f"Every fourth problem of `andrei2008` at n ≈ {ROTATED_ANDREI_SIZE} and the applications "
        f"with n ≤ {MAX_ROTATED_SIZE}, each under a random rotation.",
        _rotated_cases,
        COUNTED,
        is_timed=False,
    ),
    "cutest_small": ProblemSet(
        f"CUTEst's unconstrained problems with n < {SMALL_CUTEST_BELOW}. {cutest.SELECTION_RULE}",
        lambda: [case for case in cutest.cases() if case.x0.size < SMALL_CUTEST_BELOW],
        COUNTED,
        is_timed=False,
    ),
    "cutest_large": ProblemSet(
        f"CUTEst's unconstrained problems with n ≥ {SMALL_CUTEST_BELOW}. {cutest.SELECTION_RULE}",
        lambda: [case for case in cutest.cases() if case.x0.size >= SMALL_CUTEST_BELOW],
        COUNTED,
        is_timed=False,
    ),
}
REAL_JOBS = ("applications", "jobs_tuning", "jobs_held_out")
LARGE_JOBS = ("large_tuning", "large_held_out")
QUICK_SETS = ("andrei_1200", "applications")
QUICK_CASES = 3


@functools.cache
def load(set_name: str, *, quick: bool) -> dict[str, Case]:
    """A set's cases by name; in quick mode, a few evenly spaced ones."""
    cases = SETS[set_name].cases()
    if quick:
        cases = cases[:: math.ceil(len(cases) / QUICK_CASES)]
    return {case.name: case for case in cases}
