"""The grid preconditioner as the grid grows, against unpreconditioned solvers and PyAMG."""

import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyamg
import scipy.sparse
import threadpoolctl

from benchmarks.problems import large_tuning
from benchmarks.protocol import Case
from benchmarks.records import Records, Row
from benchmarks.report import Findings, figure, table
from benchmarks.settings import Settings
from benchmarks.solvers import loops
from benchmarks.timing import compile_program

SHARE = 1e-6
# The sides of each job's square grids. The photograph has only so many pixels.
SIDES = {
    "rough_diffusion": (64, 160, 400, 1000),
    "soap_film": (64, 400),
    "denoising": (64, 400),
}
LOOPS = {
    "grid": loops.ttcg(preconditioner="grid"),
    "default": loops.ttcg(),
    "optax.lbfgs": loops.optax_lbfgs,
}
NEWTON = "Newton and PyAMG"
# A run may take this many gradients over its number of unknowns, which keeps the largest short.
BUDGET, MOST_GRADIENTS = 1e9, 20_000
# Newton's linear solves reduce their residual by this factor, in at most so many steps.
FORCING, MOST_LINEAR_STEPS = 1e-2, 50
MOST_NEWTON_STEPS, SUFFICIENT_DECREASE = 40, 1e-4

METHOD = (
    f"Each solver stops where max|g| is {SHARE:g} of the start's, in float64, or after "
    "a budget that falls with n; `>` marks a run that was cut short. Gradients include products "
    "with the Hessian. Newton's method reads its sparse Hessian off nine jitted products, and "
    "solves by CG with PyAMG's Ruge–Stüben hierarchy. Times leave out compiling; on a CPU they "
    "are the process's CPU time."
)


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter
    start = clock()
    return jax.block_until_ready(call()), clock() - start


def _newton(case: Case, side: int, gtol: float) -> Callable[[], tuple[np.ndarray, int]]:
    """With a backtracking search. The Hessian's pattern is worked out before the clock starts."""
    points = np.indices((side, side)).reshape(2, -1)
    colours = 3 * (points[0] % 3) + points[1] % 3
    line = scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(side, side))
    pattern = scipy.sparse.kron(line, line, "csr")
    rows = np.repeat(np.arange(side * side), np.diff(pattern.indptr))
    places = colours[pattern.indices] * side * side + rows

    def images(x: jax.Array, probes: jax.Array, *args: Any) -> jax.Array:
        _, product = jax.linearize(lambda x: jax.grad(case.fun)(x, *args), x)
        return jax.lax.map(product, probes).ravel()

    probes = jnp.asarray(colours == np.arange(9)[:, None], float)
    probed = compile_program(images, case.x0, probes, *case.args)
    evaluate = compile_program(jax.value_and_grad(case.fun), case.x0, *case.args)

    def solve() -> tuple[np.ndarray, int]:
        x, spent = np.asarray(case.x0), 1
        value, gradient = jax.device_get(evaluate(x, *case.args))
        for _ in range(MOST_NEWTON_STEPS):
            if abs(gradient).max() <= gtol:
                break
            hessian = pattern.copy()
            hessian.data = np.asarray(probed(x, probes, *case.args))[places]
            hessian.eliminate_zeros()
            step = pyamg.ruge_stuben_solver(hessian).solve(
                -gradient, tol=FORCING, maxiter=MOST_LINEAR_STEPS, accel="cg"
            )
            # Near the minimum, rounding hides the decrease.
            ceiling, slope = value + 1e-14 * abs(value), gradient @ step
            for halvings in itertools.count():
                length = 0.5**halvings
                value, gradient = jax.device_get(evaluate(x + length * step, *case.args))
                if value <= ceiling + SUFFICIENT_DECREASE * length * slope:
                    break
            x, spent = x + length * step, spent + len(probes) + halvings + 1
        return x, spent

    return solve


def _measure(job: str, side: int, solver: str) -> Row:
    case, size = getattr(large_tuning, job)(side), side * side
    gradient = compile_program(jax.grad(case.fun), case.x0, *case.args)
    gtol = SHARE * float(abs(gradient(case.x0, *case.args)).max())
    if solver == NEWTON:
        (x, spent), seconds = _timed(_newton(case, side, gtol))
    else:
        cap = int(min(BUDGET / size, MOST_GRADIENTS))
        inputs = case.x0.reshape(side, side), case.args, cap

        def on_the_grid(x: jax.Array, *args: Any) -> jax.Array:
            return case.fun(x.ravel(), *args)

        program = compile_program(lambda *a: LOOPS[solver](on_the_grid, *a, gtol=gtol), *inputs)
        (x, spent), seconds = _timed(lambda: program(*inputs))
        if seconds < 1:  # a program's first run also starts its threads
            seconds = min(seconds, _timed(lambda: program(*inputs))[1])
    is_solved = abs(gradient(x.ravel(), *case.args)).max() <= 1.01 * gtol
    outcome = {"solved": int(is_solved), "gradients": int(spent), "seconds": seconds}
    return {"job": job, "n": size, "solver": solver, **outcome}


def _draw(records: Records, path: Path) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(9, 3.6), layout="constrained")
    panels = dict(zip(("gradients", "seconds"), picture.subplots(1, 2), strict=True))
    for (cost, panel), solver in itertools.product(panels.items(), [*LOOPS, NEWTON]):
        rows = records.select(job="rough_diffusion", solver=solver)
        solved = [(row["n"], row[cost]) for row in rows if row["solved"]]
        panel.loglog(*np.reshape(solved, (-1, 2)).T, "o-", label=solver)
        panel.set(xlabel="unknowns", ylabel=cost)
    panels["gradients"].legend(frameon=False, loc="center right")
    picture.savefig(path, dpi=100)


def run(settings: Settings) -> Findings:
    records, solvers = Records(settings.out / "grids.csv"), [*LOOPS, NEWTON]
    grids = [(job, side) for job, sides in SIDES.items() for side in sides]
    for (job, side), solver in itertools.product(grids[:1] if settings.quick else grids, solvers):
        if settings.measure and not records.select(job=job, n=side * side, solver=solver):
            with threadpoolctl.threadpool_limits(1, "blas"):
                records.add(_measure(job, side, solver))

    def cells(cost: str) -> list[list[str]]:
        lines: dict[tuple[str, int], list[str]] = {}
        for row in records.rows:
            line = lines.setdefault((row["job"], row["n"]), [row["job"], figure(row["n"])])
            line.append("> " * (not row["solved"]) + figure(row[cost]))
        return list(lines.values())

    _draw(records, settings.out / "grids.png")
    blocks = [METHOD, "![Gradients and seconds against size](grids.png)"]
    blocks += [table([cost, "n", *solvers], cells(cost)) for cost in ("seconds", "gradients")]
    return Findings("Grids", blocks)
