"""Every solver by name. Each is built on demand, so only the peers that run need be installed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import ttcg_jax
from benchmarks.solvers import host, loops
from benchmarks.solvers.compiled import CompiledSolver
from benchmarks.solvers.interface import Solver


class Entry(NamedTuple):
    label: str
    build: Callable[[], Solver]


def _ttcg_with(memory: int, **options: Any) -> Solver:
    return CompiledSolver(loops.ttcg(method=ttcg_jax.methods.ttcg(memory=memory), **options))


SOLVERS = {
    "ttcg": Entry("ttcg", lambda: CompiledSolver(loops.ttcg())),
    "ttcg_identity": Entry(
        "ttcg, no diagonal", lambda: CompiledSolver(loops.ttcg(preconditioner="identity"))
    ),
    "ttcg_memory_11": Entry("ttcg, memory 11", lambda: _ttcg_with(11)),
    "ttcg_memory_0": Entry("ttcg, memory 0", lambda: _ttcg_with(0)),
    "ttcg_no_diagonal": Entry(
        "ttcg, memory 0, no diagonal", lambda: _ttcg_with(0, preconditioner="identity")
    ),
    "ttcg_no_interpolation": Entry(
        "ttcg, memory 0, strong Wolfe", lambda: _ttcg_with(0, line_search="strong_wolfe")
    ),
    "optax_lbfgs": Entry("optax.lbfgs", lambda: CompiledSolver(loops.optax_lbfgs)),
    "jaxopt_cg": Entry("jaxopt NonlinearCG", lambda: CompiledSolver(loops.jaxopt_cg())),
    "optimistix_cg": Entry("optimistix NonlinearCG", lambda: CompiledSolver(loops.optimistix_cg())),
    "cg_descent_0": Entry("CG_DESCENT, memory 0", lambda: host.cg_descent(0)),
    "cg_descent_11": Entry("CG_DESCENT, memory 11", lambda: host.cg_descent(11)),
    "scipy_cg": Entry("SciPy CG", lambda: host.scipy_solver("scipy:CG")),
    "scipy_lbfgsb": Entry("SciPy L-BFGS-B", lambda: host.scipy_solver("scipy:L-BFGS-B")),
}
