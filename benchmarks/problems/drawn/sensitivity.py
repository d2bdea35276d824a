"""Derivatives and error bars at the solution of a QP, judged by its planted active set."""

import numpy as np

from benchmarks.problems.drawn import parts
from benchmarks.problems.drawn.parts import Answer, Draw, largest
from benchmarks.problems.drawn.planted import planted
from benchmarks.problems.drawn.quadratic import MODEL


def derivatives(rng: np.random.Generator, size: int, decades: float) -> Draw:
    """Those of a mix of x and the multipliers: by the linear term, the limits and the bounds."""
    program, (*_, rows, bounds) = planted(rng, size)
    problem, units = program.in_random_units(rng, decades)
    of_x, of_multipliers = rng.normal(size=size), rng.normal(size=rows.size)
    problem.data["mix"] = of_x / units.x, of_multipliers * units.rows / units.f

    # The KKT matrix is symmetric, so one solve with it gives all the derivatives.
    normals = program.normals(rows, bounds)
    kkt = np.block([[program.hessian, normals.T], [normals, np.zeros((len(normals),) * 2)]])
    adjoint = np.linalg.solve(kkt, np.hstack([of_x, of_multipliers[rows], np.zeros(bounds.sum())]))
    exact = np.zeros(size + rows.size + size)
    exact[np.hstack([np.ones(size, bool), rows, bounds])] = adjoint
    exact[:size] *= -1
    to_natural = np.hstack([units.f / units.x, units.rows, units.x])

    def judge(answer: Answer) -> dict[str, float]:
        found = np.hstack(answer.sensitivity) * to_natural
        return {"sensitivity": largest(found - exact) / largest(exact)}

    return Draw(MODEL._replace(asks_for="derivatives"), problem, judge)


def error_bars(rng: np.random.Generator, size: int, decades: float) -> Draw:
    """The covariance of three linear outputs, from the Hessian's inverse on the active face."""
    program, (*_, rows, bounds) = planted(rng, size)
    problem, units = program.in_random_units(rng, decades)
    outputs, face = rng.normal(size=(3, size)), parts.null_space(program.normals(rows, bounds))
    problem.data["outputs"] = outputs / units.x
    exact = outputs @ face @ np.linalg.solve(face.T @ program.hessian @ face, face.T @ outputs.T)

    def judge(answer: Answer) -> dict[str, float]:
        error = largest(answer.sensitivity * units.f - exact)
        return {"sensitivity": error / max(largest(exact), 0.1)}

    return Draw(MODEL._replace(asks_for="covariance"), problem, judge)
