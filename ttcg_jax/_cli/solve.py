"""`ttcg solve`: one test problem, one method."""

import argparse
import time
from typing import Any

import jax

from ttcg_jax import problems
from ttcg_jax._cli import memory, options
from ttcg_jax._core.status import Status
from ttcg_jax._solve.arguments.options import check_options
from ttcg_jax._solve.minimize import minimize


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    summary = "minimize one test problem"
    parser = subparsers.add_parser("solve", help=summary, description=summary)
    parser.add_argument("problem", metavar="PROBLEM", help="a name from `ttcg list problems`")
    parser.add_argument(
        "-n", type=options.count, default=1000, help="the number of unknowns (1000)"
    )
    options.add_solver(parser)
    return parser


def run(arguments: argparse.Namespace) -> int:
    problem, n = problems.get(arguments.problem), arguments.n
    keywords = options.solver_keywords(arguments)
    # Mistakes show before the start is built, which takes a while for a large n.
    check_options(**keywords)
    memory.check_fits(n, arguments.dtype)
    x0 = jax.block_until_ready(problem.x0(n, arguments.dtype))

    started = time.perf_counter()
    solve = jax.jit(lambda x0: minimize(problem.fun, x0, **keywords)).lower(x0).compile()
    compiled = time.perf_counter()
    result = jax.block_until_ready(solve(x0))
    finished = time.perf_counter()

    minimum = problem.minimum(n)
    known = "" if minimum is None else f" (the minimum is {minimum:.12g})"
    rows = {
        "problem": f"{problem.name}, n = {n}, {arguments.dtype}",
        "method": arguments.method,
        "status": Status(int(result.status)).name,
        "message": result.message,
        "value": f"{float(result.fun):.12g}{known}",
        "max|g|": f"{float(result.grad_norm):.3g}",
        "iterations": int(result.nit),
        "evaluations": int(result.nfev),
        "compile time": f"{compiled - started:.3g} s",
        "run time": f"{finished - compiled:.3g} s",
    }
    for label, value in rows.items():
        print(f"{label:<14}{value}")
    return 0 if result.success else 1
