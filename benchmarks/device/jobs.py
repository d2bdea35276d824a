"""Each job checks or times one way of solving, beside `optax.lbfgs`, and gives a line."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ttcg_jax
from benchmarks.device.problems import MOST_ERROR, Problem, chain, regression
from benchmarks.report import figure
from benchmarks.timing import best_time
from ttcg_jax._compare.peers import Limits, run_optax

# Both solvers are timed to the first of these at which both answers are right.
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
MOST_GRADIENTS = 500
# A trip's time is the mean of so many, on a chain too stiff to be solved in them.
TRIPS, STIFF = 50, 1e4
# No method moves less in a trip: x, g and d, each read and written, and the chain's data.
LEAST_VECTORS = 7


# (x0, args, gtol) -> something with an `x`
Loop = Callable[..., Any]


class Line(NamedTuple):
    error: float | None = None  # None where only a time is taken
    success: bool = True
    plain_seconds: float | None = None  # with no options, and outside jit
    seconds: float | None = None
    peer_seconds: float | None = None
    note: str = ""

    @property
    def is_wrong(self) -> bool:
        return not (self.success and (self.error is None or self.error <= MOST_ERROR))


def one_solve(problem: Problem) -> Line:
    return _checked_and_timed(problem, ttcg_jax.minimize, problem.x0)


def sweep(side: int) -> Line:
    problem, phi = regression(1000, 100), np.linspace(0.1, 1, side)

    def solve(fun: Any, starts: jax.Array, args: Any, **options: Any) -> ttcg_jax.Result:
        grid = {"phi1": phi, "phi2": phi}
        return ttcg_jax.sweep(fun, starts[0], args, grid=grid, **options).results

    # The peer has no such grid, so it solves as many copies.
    return _checked_and_timed(problem, solve, jnp.tile(problem.x0, (side**2, 1)))


def batch(count: int) -> Line:
    def solve(*arguments: Any, **options: Any) -> ttcg_jax.Result:
        return ttcg_jax.multistart(*arguments, **options).results

    starts = np.random.default_rng(1).standard_normal((count, 10), np.float32)
    return _checked_and_timed(regression(50, 10), solve, jnp.asarray(starts))


def optax_loop(problem: Problem) -> Line:
    return _race(problem, _loop(ttcg_jax.ttcg(), problem), problem.x0)


def trip(n: int, stream_length: int) -> Line:
    problem, bandwidth = chain(n, STIFF), _bytes_a_second(stream_length)
    seconds = _trip_seconds(problem)
    share = LEAST_VECTORS * problem.x0.nbytes / seconds / bandwidth
    note = f"its least traffic is {share:.0%} of {figure(bandwidth / 1e9)} GB/s"
    return Line(seconds=seconds, peer_seconds=_peer_trip_seconds(problem), note=note)


def precision(problem: Problem) -> Line:
    seconds = {}
    for choice in ("highest", "default"):
        with jax.default_matmul_precision(choice):
            seconds[choice] = _trip_seconds(problem)
    note = (
        f"the highest precision takes {seconds['highest'] / seconds['default']:.2f} times as long"
    )
    return Line(seconds=seconds["highest"], peer_seconds=_peer_trip_seconds(problem), note=note)


def _checked_and_timed(problem: Problem, solve: Callable[..., Any], x0: jax.Array) -> Line:
    def to_a_tolerance(x0: jax.Array, args: Any, gtol: Any) -> ttcg_jax.Result:
        return solve(problem.fun, x0, args, gtol=gtol, max_evals=MOST_GRADIENTS)

    plain = functools.partial(solve, problem.fun, x0, problem.args)
    result = plain()
    failed = np.asarray(result.status)[~np.asarray(result.success)]
    race = _race(problem, to_a_tolerance, x0)
    return race._replace(
        error=problem.error(result.x),
        success=not (failed.size or race.is_wrong),
        plain_seconds=_seconds(plain),
        note=f"{failed.size} failed: {ttcg_jax.Status(failed[0]).name}"
        if failed.size
        else race.note,
    )


def _race(problem: Problem, loop: Loop, x0: jax.Array) -> Line:
    """Our error, and both times, to one tolerance."""
    ours, peers = jax.jit(loop), [*map(jax.jit, _peer_loops(problem, x0))]
    line = Line(success=False, note="no tolerance gave the answer")
    for gtol in TOLERANCES:
        arguments = x0, problem.args, jnp.float32(gtol)
        solve = functools.partial(ours, *arguments)
        if not (error := problem.error(solve().x)) <= MOST_ERROR:
            line = line._replace(error=error) if line.is_wrong else line
            continue
        line = Line(error, seconds=_seconds(solve), note="optax.lbfgs never reached the answer")
        with jax.default_matmul_precision("highest"):
            calls = [functools.partial(peer, *arguments) for peer in peers]
            times = [_seconds(call) for call in calls if problem.error(call().x) <= MOST_ERROR]
        if times:
            return line._replace(peer_seconds=min(times), note="")
    return line


def _peer_loops(problem: Problem, x0: jax.Array) -> list[Loop]:
    """A batch gets each of JAX's schedules, and the faster counts."""
    loop = _loop(optax.lbfgs(), problem)

    def one_by_one(starts: jax.Array, args: Any, gtol: Any) -> Any:
        return jax.lax.map(lambda x0: loop(x0, args, gtol), starts)

    if x0.shape == problem.x0.shape:
        return [loop]
    # An accelerator would take minutes to run a large batch one by one.
    return [jax.vmap(loop, (0, None, None)), *[one_by_one] * (jax.default_backend() == "cpu")]


def _seconds(call: Callable[[], Any]) -> float:
    return best_time(call, patience=1.0)


def _loop(optimizer: Any, problem: Problem, cap: int = MOST_GRADIENTS) -> Loop:
    def loop(x0: jax.Array, args: Any, gtol: Any) -> Any:
        return run_optax(
            optimizer, lambda x: problem.fun(x, *args), x0, Limits(gtol, max_evals=cap)
        )

    return loop


def _trip_seconds(problem: Problem) -> float:
    solve = functools.partial(ttcg_jax.minimize, problem.fun, gtol=0, max_evals=TRIPS)
    return _seconds_each(functools.partial(jax.jit(solve), problem.x0, problem.args))


def _peer_trip_seconds(problem: Problem) -> float:
    program = jax.jit(_loop(optax.lbfgs(), problem, TRIPS))
    with jax.default_matmul_precision("highest"):
        return _seconds_each(functools.partial(program, problem.x0, problem.args, 0.0))


def _seconds_each(solve: Callable[[], Any]) -> float:
    evaluations = int(solve().nfev)
    return _seconds(solve) / evaluations


def _bytes_a_second(length: int) -> float:
    """Of x + α·d in place, which reads two vectors and writes one."""
    passes = 20

    @functools.partial(jax.jit, donate_argnums=0)
    def stream(x: jax.Array, d: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, passes, lambda i, x: x + i.astype(x.dtype) * d, x)

    d = jnp.ones(length, jnp.float32)
    x = stream(jnp.zeros_like(d), d).block_until_ready()

    def again() -> jax.Array:
        nonlocal x
        x = stream(x, d)
        return x

    return passes * 3 * d.nbytes / _seconds(again)
