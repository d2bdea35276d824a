"""Problems with bounds, against SciPy's L-BFGS-B."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import threadpoolctl

import ttcg_jax
from benchmarks.protocol import GTOL, MAX_GRADIENTS, gradients_of
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.timing import best_time, compile_program, timed

SIDE = 128  # of the grid and the image; every problem has SIDE² unknowns
QUICK_SIDE = 16
ENTRIES_IN_A_ROW = 8
LABELS = {"scipy_lbfgsb": "SciPy L-BFGS-B", "ttcg": "ttcg"}


class Bounded(NamedTuple):
    """Minimize ``fun(x, *args)`` over ``x ≥ lower``, from ``max(0, lower)``."""

    fun: Callable[..., jax.Array]
    args: tuple[Any, ...]
    lower: np.ndarray

    @property
    def x0(self) -> np.ndarray:
        return np.maximum(self.lower, 0.0)


def nnls(side: int) -> Bounded:
    """A square, sparse, non-negative matrix, and noisy data from a half-zero solution."""
    n, rng = side * side, np.random.default_rng(0)
    columns = rng.integers(n, size=(n, ENTRIES_IN_A_ROW))
    entries = rng.random(columns.shape)
    truth = np.maximum(rng.standard_normal(n), 0)
    data = (entries * truth[columns]).sum(axis=1) + 0.1 * rng.standard_normal(n)

    def fun(x: jax.Array, columns: jax.Array, entries: jax.Array, data: jax.Array) -> jax.Array:
        return jnp.sum((jnp.sum(entries * x[columns], axis=1) - data) ** 2) / 2

    return Bounded(fun, (columns, entries, data), np.zeros(n))


def obstacle(side: int) -> Bounded:
    """A loaded membrane, fixed at the edge of the unit square, that rests on nine bumps."""
    h = 1 / (side + 1)
    wave = np.sin(3 * np.pi * h * np.arange(1, side + 1)) ** 2

    def fun(u: jax.Array) -> jax.Array:
        u = jnp.pad(u, 1)
        stretch = jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)
        return stretch / 2 + 10 * h * h * jnp.sum(u)

    return Bounded(fun, (), 0.3 * np.outer(wave, wave) - 0.1)


def deblurring(side: int) -> Bounded:
    """Bright discs on black, under a Gaussian blur and noise, with a Tikhonov term."""
    rng = np.random.default_rng(0)
    rows, columns = np.indices((side, side)) / side
    image = sum(
        brightness * (np.hypot(rows - row, columns - column) < 0.1 * radius)
        for row, column, radius, brightness in rng.random((30, 4))
    )
    frequencies = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    transfer = np.exp(-2 * (2.0 * np.pi * frequencies) ** 2).astype(complex)

    def blur(x: jax.Array) -> jax.Array:
        return jnp.fft.irfft2(transfer * jnp.fft.rfft2(x), x.shape)

    def fun(x: jax.Array, seen: jax.Array) -> jax.Array:
        return jnp.sum((blur(x) - seen) ** 2) / 2 + 1e-4 * jnp.sum(x**2) / 2

    seen = blur(image) + 0.01 * rng.standard_normal(image.shape)
    return Bounded(fun, (seen,), np.zeros(image.shape))


PROBLEMS = {"nnls": nnls, "obstacle": obstacle, "deblurring": deblurring}

# A solver compiles what it needs, and returns a call that gives (x, evaluations).
Solve = Callable[[], tuple[Any, Any]]


def _ttcg(problem: Bounded) -> Solve:
    def solve(x0: jax.Array, lower: jax.Array, args: Any) -> tuple[jax.Array, jax.Array]:
        result = ttcg_jax.minimize(
            problem.fun, x0, args, bounds=(lower, None), gtol=GTOL, max_evals=MAX_GRADIENTS
        )
        return result.x, gradients_of(result)

    inputs = jax.device_put((problem.x0, problem.lower, problem.args))
    program = compile_program(solve, *inputs)
    return lambda: program(*inputs)


def _scipy_lbfgsb(problem: Bounded) -> Solve:
    shape, args = problem.lower.shape, jax.device_put(problem.args)
    flat = jax.value_and_grad(lambda x, args: problem.fun(x.reshape(shape), *args))
    program = compile_program(flat, problem.x0.ravel(), args)

    # BLAS threads that fight XLA's for the cores would slow L-BFGS-B many times over.
    @threadpoolctl.threadpool_limits.wrap(limits=1, user_api="blas")
    def solve() -> tuple[np.ndarray, int]:
        result = scipy.optimize.minimize(
            lambda x: tuple(map(np.asarray, program(x, args))),
            problem.x0.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(problem.lower.ravel(), np.inf),
            options={"gtol": GTOL, "ftol": 0.0, "maxfun": MAX_GRADIENTS, "maxiter": MAX_GRADIENTS},
        )
        return result.x.reshape(shape), result.nfev

    return solve


BOUNDED_SOLVERS = {"scipy_lbfgsb": _scipy_lbfgsb, "ttcg": _ttcg}


def measure(problem: Bounded, solver: str) -> Row:
    solve = BOUNDED_SOLVERS[solver](problem)
    (x, evals), seconds = timed(solve)
    if seconds < 1:
        seconds = min(seconds, best_time(solve))
    value, gradient = jax.jit(jax.value_and_grad(problem.fun))(x, *problem.args)
    room = np.asarray(x) - problem.lower
    return {
        "n": room.size,
        "value": float(value),
        "gradient": float(np.abs(np.minimum(gradient, room)).max()),
        "active": int(np.sum(room == 0)),
        "evals": int(evals),
        "seconds": seconds,
    }


def _speed_up(rows: dict[str, Row]) -> float | None:
    """Zero unless ttcg met the gradient test, at L-BFGS-B's value."""
    if rows.keys() != BOUNDED_SOLVERS.keys():
        return None
    ours, peer = rows["ttcg"], rows["scipy_lbfgsb"]
    agrees = ours["gradient"] <= GTOL and math.isclose(ours["value"], peer["value"], rel_tol=1e-6)
    return peer["seconds"] / ours["seconds"] if agrees else 0.0


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "bounds.csv")
    targets = []
    for name, build in PROBLEMS.items():
        for solver in BOUNDED_SOLVERS:
            if settings.measure and not records.select(problem=name, solver=solver):
                measured = measure(build(QUICK_SIDE if settings.quick else SIDE), solver)
                records.add({"problem": name, "solver": solver, **measured})
        rows = {row["solver"]: row for row in records.select(problem=name)}
        targets.append(Target(f"bounds, {name}: speed-up over L-BFGS-B", _speed_up(rows), "≥", 2))

    columns = {
        "n": "n",
        "active": "active bounds",
        "gradient": "projected gradient",
        "evals": "gradients",
        "seconds": "run, s",
    }
    lines = [
        [row["problem"], LABELS[row["solver"]], f"{row['value']:.9g}"]
        + [figure(row[key]) for key in columns]
        for row in records.rows
    ]
    method = (
        f"Both solvers stop at a projected gradient of {GTOL:g}, and call the same compiled "
        "objective. Times leave out compiling. A speed-up counts only at the same optimum."
    )
    return Findings(
        "Bounds", [method, table(["problem", "solver", "f", *columns.values()], lines)], targets
    )
