"""The core's other ways in do what its compiled loop does."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hard_cases import rosenbrock

from ttcg_jax import Status, minimize, scipy_method
from ttcg_jax._core import warm
from ttcg_jax._core.descent import trip
from ttcg_jax._core.descent.state import Evaluation
from ttcg_jax._core.layout import Layout
from ttcg_jax._core.state import first_state
from ttcg_jax._solve.arguments.options import check_options
from ttcg_jax._solve.running.problem import make_solver


@jax.jit
def cold_and_by_a_trip(value, gradient, lower, max_evals):
    x, layout = np.array([0.0, 0.5]), Layout.of(np.zeros(2))
    options = check_options("prp", max_evals=max_evals, gtol=1e-6, gtol_l2=1e-3)
    solver = make_solver(options.with_leaves(x, bounds=(lower, np.ones(2))), layout)
    first = first_state(solver, layout.pack(x), None)
    at = Evaluation(first.descent.x, layout.pack(gradient), None)
    by_a_trip, _ = trip.advance(solver, first.context, first.descent, at, value)
    return warm.cold_start(solver, first, at, value).descent.scalars, by_a_trip.scalars


@pytest.mark.parametrize(
    ("value", "gradient", "lower", "max_evals", "status"),
    [
        (1.0, [-1.0, 2.0], [0.0, 0.0], 9, -1),
        (1.0, [-1.0, 2.0], [0.0, 0.0], 1, Status.MAX_EVALS),
        (1.0, [5.0, 1e-4], [0.0, 0.0], 1, Status.CONVERGED_L2),
        (1.0, [-1.0, np.nan], [0.0, 1.0], 9, -1),
        (1.0, [-np.inf, 2.0], [0.0, 0.0], 9, -1),
        (np.inf, [-1.0, 2.0], [0.0, 0.0], 9, Status.NOT_FINITE_AT_START),
        (1.0, [-1.0, 2.0], [0.0, 2.0], 9, Status.CROSSED_BOUNDS),
    ],
    ids=["plain", "capped", "converged", "fixed", "edge", "infinite", "crossed"],
)
def test_a_cold_start_is_a_first_trip(value, gradient, lower, max_evals, status):
    cold, tripped = cold_and_by_a_trip(value, np.array(gradient), np.array(lower), max_evals)
    assert cold.status == status
    fields = [(now.status, now.nfev, now.best, now.is_active) for now in (cold, tripped)]
    chex.assert_trees_all_close(*jax.tree.map(float, fields))


def test_a_continued_solve_holds_no_second_trip():
    def solve(start):
        return minimize(rosenbrock, start, method="prp", gtol=1e-6)

    def searches(start):
        """Only the line search takes a logarithm."""
        return str(jax.make_jaxpr(solve)(start)).count(" log ")

    x0 = jnp.zeros(4)
    assert searches(jax.eval_shape(solve, x0)) == searches(x0) > 0


def test_asking_and_telling_takes_the_steps_of_the_compiled_loop():
    """Through a measurement by differences, which a function on the host forces on both."""

    def on_the_host(x):
        return scipy.optimize.rosen(np.asarray(x)), scipy.optimize.rosen_der(np.asarray(x))

    def fun(x):
        return jax.pure_callback(on_the_host, (jax.ShapeDtypeStruct((), x.dtype), x), x)

    compiled = minimize(fun, np.zeros(3), jac=True, max_iter=8)
    told = scipy.optimize.minimize(
        on_the_host, np.zeros(3), jac=True, method=scipy_method, options={"maxiter": 8}
    )
    assert (told.nit, told.nfev, told.nhev) == (8, compiled.nfev, compiled.nhev) and told.nhev > 0
    np.testing.assert_allclose(told.x, compiled.x, rtol=1e-5)
