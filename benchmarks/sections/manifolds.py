"""Ground states, magnets and rotations, against Pymanopt's conjugate gradients."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pymanopt
import threadpoolctl

import ttcg_jax
from benchmarks.comparison import geometric_mean
from benchmarks.problems.curved import JOBS, Job
from benchmarks.records import Records, Row
from benchmarks.report import Findings, Target, figure, table
from benchmarks.settings import Settings
from benchmarks.timing import best_time
from ttcg_jax.manifolds import Grassmann, Sphere

SHARE, MOST_GRADIENTS, COST_OF_A_VALUE = 1e-6, 10_000, 1 / 3
RULES = ("HestenesStiefel", "PolakRibiere", "HagerZhang")
MOST_GRADIENT_RATIO = 0.5

METHOD = (
    f"Both stop where the Riemannian gradient's largest entry is {SHARE:g} of the start's, in "
    "float64. Pymanopt gets jitted functions, and for each job the best of three rules; a value "
    "alone counts as a third of a gradient. Times leave out compiling."
)


class _PassedError(Exception):
    """Pymanopt has no test of the largest entry."""


def _peers_manifold(job: Job) -> Any:
    kinds, shape = pymanopt.manifolds, job.start.shape
    if isinstance(job.manifold, Sphere):
        return kinds.Sphere(*shape) if job.manifold.axis is None else kinds.Oblique(*shape[::-1])
    kind = kinds.Grassmann if isinstance(job.manifold, Grassmann) else kinds.Stiefel
    return kind(*shape[-2:], k=int(np.prod(shape[:-2])))


def _by_pymanopt(job: Job, value: Any, slopes: Any, gtol: float, rule: str) -> float:
    """The gradients spent; infinite if it fails."""
    manifold, spent = _peers_manifold(job), [0.0]
    # Its unit vectors are columns.
    turned = np.transpose if job.manifold == Sphere(axis=-1) else np.asarray

    @pymanopt.function.numpy(manifold)
    def cost(x: np.ndarray) -> float:
        spent[0] += COST_OF_A_VALUE
        return float(value(turned(x)))

    @pymanopt.function.numpy(manifold)
    def gradient(x: np.ndarray) -> np.ndarray:
        spent[0] += 1
        plain, norm = jax.device_get(slopes(turned(x)))
        if norm <= gtol:
            raise _PassedError
        return turned(plain)

    limits = {"max_iterations": MOST_GRADIENTS // 2, "max_cost_evaluations": np.inf}
    search = pymanopt.optimizers.ConjugateGradient(
        rule, min_gradient_norm=0, min_step_size=0, verbosity=0, **limits
    )
    with contextlib.suppress(_PassedError), np.errstate(all="ignore"):
        problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
        search.run(problem, initial_point=turned(job.start))
        return np.inf
    return spent[0]


def _measure(name: str) -> Row:
    job = JOBS[name](np.random.default_rng(0))

    @jax.jit
    def slopes(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        plain = jax.grad(job.fun)(x)
        return plain, jnp.abs(job.manifold.project(x, plain)).max()

    @jax.jit
    def ours(x0: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = ttcg_jax.minimize(
            job.fun, x0, manifold=job.manifold, gtol=gtol, max_evals=MOST_GRADIENTS
        )
        return result.x, result.nfev

    gtol = SHARE * float(slopes(job.start)[1])
    theirs = functools.partial(_by_pymanopt, job, jax.jit(job.fun), slopes, gtol)
    (x, gradients), costs = ours(job.start), {rule: theirs(rule) for rule in RULES}
    best = min(RULES, key=costs.__getitem__)
    return {
        "job": name,
        "solved": int(slopes(x)[1] <= 1.01 * gtol),
        "gradients": int(gradients),
        "seconds": best_time(lambda: ours(job.start)),
        "rule": best,
        "peer_gradients": costs[best],
        "peer_seconds": best_time(lambda: theirs(best), patience=1.0),
    }


def run(settings: Settings) -> Findings:
    records = Records(settings.out / "manifolds.csv")
    for name in ["condensate"] if settings.quick else JOBS:
        if settings.measure and not records.select(job=name):
            # BLAS threads that fight XLA's for the cores would slow the peer.
            with threadpoolctl.threadpool_limits(1, "blas"):
                records.add(_measure(name))

    def ratio(cost: str) -> float | None:
        return geometric_mean(row[cost] / row[f"peer_{cost}"] for row in records.rows)

    header = ["job", "solved", "gradients", "run, s", "Pymanopt's rule", "gradients", "run, s"]
    lines = [[v if isinstance(v, str) else figure(v) for v in row.values()] for row in records.rows]
    lines.append(
        ["ours / theirs", "", figure(ratio("gradients")), figure(ratio("seconds")), "", "", ""]
    )
    target = Target(
        "manifolds: gradients / Pymanopt's", ratio("gradients"), "≤", MOST_GRADIENT_RATIO
    )
    return Findings("Manifolds", [METHOD, table(header, lines)], [target])
