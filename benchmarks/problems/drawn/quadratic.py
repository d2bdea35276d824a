"""Quadratic and linear programs: convex, infeasible, unbounded, or started on a saddle."""

import numpy as np
import scipy.optimize

from benchmarks.problems.drawn import parts
from benchmarks.problems.drawn.parts import INFEASIBLE, UNBOUNDED, Answer, Draw, Model, largest
from benchmarks.problems.drawn.planted import Program, planted, random_rows

MODEL = Model(parts.quadratic_form, parts.linear_rows)


def convex(
    rng: np.random.Generator, size: int, decades: float, kind: str = "plain", reach: float = 1
) -> Draw:
    """Judged by its planted solution. The start is about `reach` from the origin."""
    program, solution = planted(rng, size, kind)
    program.x0 *= reach
    problem, units = program.in_random_units(rng, decades)
    best = program.value(solution.x)
    size_of_f = max(abs(best), np.abs(program.linear * solution.x).sum())

    def judge(answer: Answer) -> dict[str, float]:
        x, multipliers = units.natural(answer)
        errors = {
            "excess": (program.value(x) - best) / size_of_f,
            "violation": program.violation(x),
            "stationarity": program.stationarity(x, multipliers),
        }
        if kind in ("plain", "linear"):  # otherwise they are not unique, or barely determined
            error = largest(multipliers - solution.multipliers)
            errors["multipliers"] = error / max(1, largest(solution.multipliers))
        return errors

    return Draw(MODEL, problem, judge)


def _in_standard_form(rng: np.random.Generator, costs: np.ndarray, matrix: np.ndarray) -> Program:
    """A feasible LP with x ≥ 0, from x = 0. The first half of its rows are equalities."""
    count, size = matrix.shape
    upper, zeros = matrix @ rng.random(size), np.zeros(size)
    lower = np.where(np.arange(count) < count // 2, upper, -np.inf)
    return Program(np.diag(zeros), costs, matrix, lower, upper, zeros, zeros + np.inf, zeros)


def standard_form(rng: np.random.Generator, size: int, decades: float) -> Draw:
    """A sparse LP with nothing planted, judged by HiGHS. Some are unbounded."""
    shape = max(2, size // 2), size
    matrix = rng.normal(size=shape) * (rng.random(shape) < max(0.3, 3 / size))
    program = _in_standard_form(rng, rng.normal(1, 1, size), matrix)
    equal, limits = program.lower == program.upper, program.upper
    best = scipy.optimize.linprog(
        program.linear, matrix[~equal], limits[~equal], matrix[equal], limits[equal]
    )
    problem, units = program.in_random_units(rng, decades)
    if not best.success:
        return Draw(MODEL, problem, None, UNBOUNDED)

    def judge(answer: Answer) -> dict[str, float]:
        x = answer.x / units.x
        return {
            "excess": (program.value(x) - best.fun) / (1 + np.abs(program.linear * best.x).sum()),
            "violation": program.violation(x) / (1 + largest(best.x)),
        }

    return Draw(MODEL, problem, judge)


def unbounded(rng: np.random.Generator, size: int) -> Draw:
    """An LP with a ray along which no row changes, and f falls for ever."""
    ray = rng.uniform(0.5, 1, size)
    ray[2::3] = 0
    along = ray / (ray @ ray)
    across = np.eye(size) - np.outer(ray, along)
    matrix = rng.normal(size=(max(2, size // 2), size)) @ across
    program = _in_standard_form(rng, rng.normal(size=size) @ across - along, matrix)
    return Draw(MODEL, program.in_random_units(rng, 0)[0], None, UNBOUNDED)


def infeasible(rng: np.random.Generator, size: int, decades: float) -> Draw:
    """The last row contradicts a positive mix of the first three, by 0.01 to 1."""
    program, solution = planted(rng, size)
    rows, upper, mix = program.matrix[:3], program.upper[:3], rng.uniform(0.5, 1, 3)
    np.copyto(upper, rows @ solution.x + 1, where=np.isinf(upper))
    program.matrix[-1] = mix @ rows
    program.lower[-1], program.upper[-1] = mix @ upper + 10 ** rng.uniform(-2, 0), np.inf
    return Draw(MODEL, program.in_random_units(rng, decades)[0], None, INFEASIBLE)


def saddle(rng: np.random.Generator, size: int, decades: float) -> Draw:
    """An indefinite QP in a box. Its start meets the first-order conditions, but is no minimum."""
    program, solution = planted(rng, size)
    face = parts.null_space(program.normals(solution.active_rows, solution.active_bounds))
    curvatures, axes = np.linalg.eigh(face.T @ program.hessian @ face)
    softest = face @ axes[:, 0]
    change = (curvatures[0] + 10 ** rng.uniform(-1.5, 0)) * np.outer(softest, softest)
    program.hessian -= change
    program.linear += change @ solution.x
    program.least = np.maximum(program.least, solution.x - 3)
    program.most = np.minimum(program.most, solution.x + 3)
    program.x0 = solution.x
    problem, units = program.in_random_units(rng, decades)
    return Draw(MODEL, problem, lambda answer: program.as_a_local_minimum(*units.natural(answer)))


def weak_saddle(rng: np.random.Generator, size: int, on_bounds: bool) -> Draw:
    """At x = 0, rows or bounds touch with zero multipliers, and a feasible way curves down."""
    count, zeros, down = max(2, size // 3), np.zeros(size), parts.rotation(rng, size)[0]
    matrix, hessian = random_rows(rng, count, size), parts.definite(rng, size, 10)
    matrix[matrix @ down < 0] *= -1
    hessian -= (down @ hessian @ down + 0.5) * np.outer(down, down)
    lower, least, most = np.zeros(count), zeros - 1, zeros + 1
    if on_bounds:
        lower -= 100
        least[:count][down[:count] > 0] = most[:count][down[:count] <= 0] = 0
    program = Program(hessian, zeros, matrix, lower, lower + np.inf, least, most, zeros)

    def judge(answer: Answer) -> dict[str, float]:
        if largest(answer.x) < 0.01:  # it has not left the saddle
            return {"excess": 1.0}
        return program.as_a_local_minimum(answer.x, answer.multipliers)

    return Draw(MODEL, program.in_random_units(rng, 0)[0], judge)
