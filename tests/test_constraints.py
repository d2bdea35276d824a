"""Constraints, against solutions in closed form and SciPy's SLSQP."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import ttcg_jax
from ttcg_jax import Constraint, Status, manifolds, minimize

thorough = pytest.mark.thorough
TARGET = np.array([2.0, 1.0, -1.0])


def distance(x, target=TARGET):
    return jnp.sum((x - target) ** 2)


def squared_norm(x, *_):
    return jnp.sum(x * x)


def total(x, *_):
    return jnp.sum(x)


@functools.partial(jax.jit, static_argnames="gtol")
def general(x0, cubic, matrix, squares, lower, upper, units=(1.0, 1.0, 1.0), gtol=None):
    """One program for many cases: three unknowns, and three quadratic rows."""
    of_x, of_rows, of_f = (jnp.asarray(unit, x0.dtype) for unit in units)

    def fun(y):
        x = y * of_x
        return of_f * jnp.sum(cubic[0] * x + cubic[1] * x**2 + cubic[2] * x**3)

    def rows(y):
        return of_rows * (matrix @ (y * of_x) + squares @ (y * of_x) ** 2)

    constraint = Constraint(rows, lower * of_rows, upper * of_rows)
    result = minimize(fun, x0 / of_x, constraints=constraint, gtol=gtol)
    return result, result.x * of_x, result.multipliers * of_rows / of_f


ZEROS, ONES, INF = np.zeros(3), np.ones(3), np.inf
NEAREST = (-2 * TARGET, ONES, ZEROS)


def solve(x0, cubic, *rows, dtype=float, units=(ONES, ONES, 1.0), **options):
    """Each row is (its linear terms, its squares, lower, upper)."""
    rows = [*rows, *[(ZEROS, ZEROS, -INF, INF)] * (3 - len(rows))]
    arrays = (np.array(a, dtype) for a in (x0, cubic, *zip(*rows, strict=True)))
    return general(*arrays, tuple(np.array(unit, dtype) for unit in units), **options)


# The nearest point to the target on a plane, within a ball that holds it back, by a far wall.
MIXED = (ONES, ZEROS, 1, 1), (ZEROS, ONES, -INF, 1), ([1, 0, 0], ZEROS, -5, 5)
_OUTWARD = TARGET - TARGET.mean()
_SHRINK = np.sqrt(2 / 3) / np.linalg.norm(_OUTWARD)
MIXED_X = 1 / 3 + _SHRINK * _OUTWARD
MIXED_MULTIPLIERS = [2 * TARGET.mean() - 2 / 3 / _SHRINK, 1 / _SHRINK - 1, 0]


@pytest.mark.parametrize("x0", [ZEROS, [5.0, -3.0, 4.0], [1e4, 1e4, -1e4], MIXED_X])
def test_an_equality_an_active_limit_and_an_idle_one(x0):
    result, x, multipliers = solve(x0, NEAREST, *MIXED)
    assert result.success
    assert_allclose(x, MIXED_X, atol=1e-6)
    assert_allclose(multipliers, MIXED_MULTIPLIERS, atol=1e-4)
    assert multipliers[2] == 0
    assert result.violation <= 1e-7
    assert_allclose(result.fun, distance(x) - TARGET @ TARGET)
    assert_allclose(result.jac, 2 * (x - TARGET))


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=thorough)])
@pytest.mark.parametrize("x0", [ZEROS, [5.0, -3.0, 4.0]])
def test_units_do_not_matter(x0, dtype):
    for rng in map(np.random.default_rng, range(12)):
        units = 10 ** rng.uniform(-4, 4, 3), 10 ** rng.uniform(-6, 6, 3), 10 ** rng.uniform(-8, 8)
        result, x, _ = solve(x0, NEAREST, *MIXED, dtype=dtype, units=units)
        assert result.success, units
        assert_allclose(x, MIXED_X, atol=1e-4 if dtype == np.float64 else 5e-3)


def test_a_multiplier_is_negative_at_a_lower_limit():
    _, x, multipliers = solve(ZEROS, NEAREST, ([0, 0, 1], ZEROS, 0, INF))
    assert_allclose(x, [2, 1, 0], atol=1e-6)
    assert_allclose(multipliers[0], -2, rtol=1e-5)


def test_redundant_rows():
    plane = (ONES, ZEROS, 1, 1), (2 * ONES, ZEROS, 2, 2), (ONES, ZEROS, -INF, 1)
    result, x, multipliers = solve(ZEROS, NEAREST, *plane)
    assert result.success
    assert_allclose(x, TARGET - 1 / 3, atol=1e-6)
    assert_allclose(multipliers @ np.array([1.0, 2, 1]), 2 / 3, rtol=1e-5)


@pytest.mark.parametrize("gtol", [None, pytest.param(1e-8, marks=thorough)])
def test_a_start_where_nothing_has_a_slope(gtol):
    result, x, multipliers = solve(ZEROS, (ZEROS, [3, 1, 2], ZEROS), (ZEROS, ONES, 1, 1), gtol=gtol)
    assert result.success
    assert_allclose(np.abs(x), [0, 1, 0], atol=1e-4)
    lagrangian_slope = 2 * x * (np.array([3.0, 1, 2]) + multipliers[0])
    assert np.abs(lagrangian_slope).max() <= 1.01 * (gtol or 1e-5)


def test_a_saddle_along_the_constraint_is_left():
    result, x, _ = solve([0, 0, 1], (ZEROS, [3, 1, 2], ZEROS), (ZEROS, ONES, 1, 1))
    assert result.success
    assert_allclose(np.abs(x), [0, 1, 0], atol=1e-4)


def test_no_floor_outside_the_feasible_set():
    walls = [(axis, ZEROS, -1, 1) for axis in np.eye(3)]
    result, x, _ = solve([1e-3, 2e-3, 1e-3], (ZEROS, ZEROS, -ONES), *walls)
    assert result.success
    assert_allclose(x, ONES, atol=1e-6)


def test_a_start_whose_slope_is_far_less_than_at_the_walls():
    """Its scales make every penalty too weak, which must not pass for an unbounded problem."""
    walls = [(axis, ZEROS, -1, 1) for axis in np.eye(3)]
    for x0 in np.random.default_rng(0).uniform(2e-5, 6e-5, (10, 3)):
        result, x, _ = solve(x0, (ZEROS, ZEROS, -ONES), *walls)
        assert result.success and np.abs(x.max() - 1) < 1e-6


def test_no_floor_inside_it():
    result, *_ = solve(ONES, (-ONES, ZEROS, ZEROS), ([1, -1, 0], ZEROS, 0, 0))
    assert result.status == Status.UNBOUNDED


def test_a_line_with_no_floor_does_not_hide_rows_that_conflict():
    rows = ([1, 0, 0], ZEROS, -INF, 1), ([1, 0, 0], ZEROS, 2, INF)
    result, x, _ = solve(ZEROS, ([0, -1, 0], [0, 0, 1], ZEROS), *rows)
    assert result.status == Status.INFEASIBLE
    assert_allclose(x[0], 1.5, atol=0.1)


def test_a_far_wall_is_no_ray():
    rows = ([1, -1, 0], ZEROS, 0, 0), ([1, 0, 0], ZEROS, -INF, 1e12)
    result, x, _ = solve(ONES, ([-1, -1, 0], [0, 0, 1], ZEROS), *rows)
    assert result.success
    assert_allclose(x[:2], 1e12, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=thorough)])
@pytest.mark.parametrize("far", [1e3, 1e8])
def test_a_far_start_loosens_no_tolerance(far, dtype):
    result, x, _ = solve(far * np.array([1, -2, 3]), NEAREST, (ZEROS, ONES, -INF, 1), dtype=dtype)
    assert result.success
    assert_allclose(x, TARGET / np.sqrt(6), atol=2e-3)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=thorough)])
@pytest.mark.parametrize("squares", [ZEROS, ONES])
def test_a_solution_where_every_term_vanishes(squares, dtype):
    walls = [(axis, ZEROS, 0, INF) for axis in np.eye(3)]
    result, x, multipliers = solve(ONES, ([1, 2, 3], squares, ZEROS), *walls, dtype=dtype)
    assert result.success
    assert_allclose(x, 0, atol=1e-6)
    assert_allclose(multipliers, [-1, -2, -3], rtol=1e-2)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_saddle_on_a_row_with_no_multiplier_is_left(sign):
    rows = ([sign, 0, 0], ZEROS, 0, INF), (ZEROS, ONES, -INF, 4)
    result, x, _ = solve(ZEROS, (ZEROS, [-1, 1, 1], ZEROS), *rows)
    assert result.success
    assert_allclose(x, [2 * sign, 0, 0], atol=1e-4)


def test_negative_curvature_that_no_feasible_move_has_is_no_saddle():
    wedge = ([1, 0.5, 0], ZEROS, 0, INF), ([1, -0.5, 0], ZEROS, -INF, 0)
    result, x, _ = solve(ZEROS, (ZEROS, [-1, 1, 1], ZEROS), *wedge)
    assert result.success
    assert_allclose(x, 0, atol=1e-6)


def test_a_constant_objective_finds_a_feasible_point():
    result, *_ = solve([5, -3, 4], (ZEROS, ZEROS, ZEROS), *MIXED)
    assert result.success
    assert result.violation <= 1e-7


@pytest.mark.parametrize("gap", [1.0, 1e-3])
@pytest.mark.parametrize("gtol", [None, pytest.param(1e-6, marks=thorough)])
def test_rows_that_conflict_end_half_way(gap, gtol):
    rows = (ONES, ZEROS, -INF, 1), (ONES, ZEROS, 1 + gap, INF)
    result, x, _ = solve(ZEROS, NEAREST, *rows, gtol=gtol)
    assert result.status == Status.INFEASIBLE
    assert_allclose(result.violation, gap / 2, rtol=0.01)
    assert_allclose(x.sum(), 1 + gap / 2, atol=0.01 * gap)


def test_the_message_names_the_worst_row():
    result, x, _ = solve(ONES, NEAREST, ([1, 0, 0], ZEROS, -5, 5), (ZEROS, ONES, -INF, -1))
    assert not result.success
    assert "constraints, entry [1], which is off by 1." in result.message
    assert_allclose(x, 0, atol=1e-3)


def test_traced_limits_that_cross():
    result, *_ = solve(ONES, NEAREST, (ONES, ZEROS, 2, 1))
    assert (result.status, result.nfev) == (Status.CROSSED_BOUNDS, 0)


@pytest.mark.parametrize(
    ("constraints", "error", "words"),
    [
        (Constraint(total, 2, 1), ValueError, "limits of constraints are crossed"),
        ([Constraint(total, np.nan)], ValueError, r"constraints\[0\] are crossed or NaN"),
        ({"cap": Constraint(total)}, ValueError, r"constraints\['cap'\] has no limit"),
        (Constraint(jnp.sin, np.zeros(2)), ValueError, r"shape \(2,\), but .* \(3,\)"),
        (Constraint(total, "low"), TypeError, "real numbers"),
        (Constraint(jnp.fft.fft, 0), TypeError, "real floating-point"),
        (Constraint(lambda x: x > 0, 1), TypeError, "real floating-point"),
        (Constraint(lambda x: (x, x[0]), 0), TypeError, "one array"),
        (Constraint(1.0, 0), TypeError, "must be a function"),
        ([total], TypeError, "must be a ttcg_jax.Constraint"),
        ({"type": "less", "fun": total}, ValueError, '"eq" or "ineq"'),
        (scipy.optimize.LinearConstraint(np.ones(2), 0), ValueError, "2 columns"),
        (scipy.optimize.LinearConstraint(ONES, 0, keep_feasible=True), ValueError, "keep_feasible"),
    ],
)
def test_bad_constraints_are_refused(constraints, error, words):
    with pytest.raises(error, match=words):
        minimize(distance, ONES, constraints=constraints)


BALL_AND_PLANE = {"plane": Constraint(total, 1, 1), "ball": Constraint(squared_norm, upper=1)}


@pytest.mark.parametrize(
    ("constraints", "multipliers", "words"),
    [
        (None, 1.0, "multipliers needs constraints"),
        (BALL_AND_PLANE, [1.0, 1.0], r"an entry for each of .*'ball'"),
        (BALL_AND_PLANE, {"plane": 1.0, "ball": ONES}, r"\['ball'\] has shape \(3,\)"),
    ],
)
def test_multipliers_of_another_layout_are_refused(constraints, multipliers, words):
    with pytest.raises(ValueError, match=words):
        minimize(distance, ONES, constraints=constraints, multipliers=multipliers)


@thorough
def test_a_guess_at_the_multipliers_helps_if_right_and_does_no_harm_if_wrong():
    def guessing(plane, ball):
        guess = {"plane": plane, "ball": ball}
        return minimize(distance, MIXED_X, constraints=BALL_AND_PLANE, multipliers=guess)

    guesses = np.array([MIXED_MULTIPLIERS[:2], [0, 0], [-50, -50], [np.nan, 1e6]])
    results = [guessing(*guess) for guess in guesses]
    for result in results:
        assert result.success
        assert_allclose(result.x, MIXED_X, atol=1e-6)
    assert 2 * results[0].nfev < results[1].nfev


def test_inside_shard_map_each_device_has_its_own_problem():
    def nearest(target):
        plane = Constraint(lambda x: total(x - target), 1, 1)
        return minimize(squared_norm, jnp.zeros(3), constraints=plane, gtol=1e-6).x

    mesh = jax.make_mesh((1,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    split = jax.sharding.PartitionSpec("i")
    solved = jax.shard_map(nearest, mesh=mesh, in_specs=split, out_specs=split)
    assert jax.eval_shape(solved, TARGET).shape == (3,)


@thorough
def test_a_solve_in_pieces_is_counted_recorded_and_stored():
    def go_on(start):
        return minimize(distance, start, constraints=BALL_AND_PLANE, max_iter=3, history=8)

    result = go_on(np.array([5.0, -3.0, 4.0]))
    assert (result.status, result.nit) == (Status.MAX_ITER, 3)
    for _ in range(30):
        if result.status == Status.MAX_ITER:
            result = go_on(pickle.loads(pickle.dumps(result)))
    assert result.success
    assert_allclose(result.x, MIXED_X, atol=1e-6)
    assert_allclose(result.multipliers["ball"], MIXED_MULTIPLIERS[1], rtol=1e-4)
    assert result.history.fun[-1] == result.fun
    # This name is a format: every later release must find it.
    assert "arrays:constraints_multipliers" in result._state.names


@thorough
def test_continuing_with_other_limits_or_none():
    def within(radius, start):
        return minimize(distance, start, constraints=Constraint(squared_norm, upper=radius))

    result = within(-1.0, ONES)
    assert result.status == Status.INFEASIBLE
    for radius in (1.0, 1.5, 1.5, 0.1):
        result = within(radius, result)
        assert result.success
        assert_allclose(result.x, TARGET * np.sqrt(radius / 6), atol=1e-5)
    assert_allclose(minimize(distance, result).x, TARGET, atol=1e-6)


@thorough
def test_caps_and_callbacks_span_all_rounds(capsys):
    seen = []
    options = {"constraints": BALL_AND_PLANE, "callback": seen.append, "progress": True}
    for cap in (1, 2, 7, 20):
        result = minimize(distance, 3 * ONES, max_evals=cap, **options)
        assert result.status == Status.MAX_EVALS
        assert result.nfev + result.nhev <= cap
        assert_allclose(result.fun, distance(result.x))
        assert f"off by {result.violation:.3g}" in result.message
    seen.clear()
    result = minimize(distance, 3 * ONES, max_evals=999, **options)
    assert result.success
    assert [it.nit for it in seen] == list(range(1, result.nit + 1))
    assert_allclose([it.fun for it in seen], [distance(it.x) for it in seen])
    assert "minimize" in capsys.readouterr().err


@thorough
def test_pytrees_bounds_aux_and_a_norm_at_zero():
    def fun(p, target):
        return distance(p["w"], target) + (p["b"] - 3) ** 2, p["b"]

    ball = Constraint(lambda p, _: jnp.linalg.norm(p["w"]), upper=1)
    start, bounds = {"w": ZEROS, "b": 0.0}, ({"w": 0.0}, {"b": 2.0})
    result = minimize(fun, start, (TARGET,), has_aux=True, bounds=bounds, constraints=[ball])
    assert result.success
    assert_allclose(result.x["w"], np.array([2, 1, 0]) / np.sqrt(5), atol=1e-6)
    assert result.aux == 2


@thorough
def test_beside_a_manifold():
    plane = Constraint(total, 1, 1)
    result = minimize(distance, np.eye(3)[2], manifold=manifolds.Sphere(), constraints=plane)
    assert result.success
    assert_allclose(result.x, MIXED_X, atol=1e-5)
    assert_allclose(result.jac @ result.x, 0, atol=1e-12)


@thorough
@pytest.mark.parametrize("driver", ["vmap", "multistart"])
def test_a_batch_with_an_infeasible_member(driver):
    radii, ball = np.array([1.0, -1.0, 9.0]), Constraint(lambda x, r: squared_norm(x) - r, upper=0)
    if driver == "vmap":
        one = functools.partial(minimize, lambda x, _: distance(x), ONES, constraints=ball)
        results = jax.vmap(one)(radii)
    else:
        options = {"batched_args": True, "constraints": ball, "hess_inv": True}
        batch = ttcg_jax.multistart(lambda x, _: distance(x), np.ones((3, 3)), radii, **options)
        results = batch.results
        assert_allclose(results.hess_inv[2], np.eye(3) / 2, atol=1e-9)
        assert batch.best.fun == results.fun[2]
    assert list(results.status) == [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED]
    assert_allclose(results.x[::2], [TARGET / np.sqrt(6), TARGET], atol=1e-6)
    assert "off by 1" in results.message[1]


@thorough
def test_derivatives_follow_the_data_and_the_limits():
    def solved(target, radius, low):
        limits = [Constraint(squared_norm, upper=radius**2), Constraint(lambda x, _: x[2], low)]
        result = minimize(distance, ONES, (target,), constraints=[*limits, Constraint(total, -9)])
        return jnp.stack([*result.x, result.fun, result.multipliers[0]])

    def exact(target, radius, low):
        shrink = jnp.sqrt(radius**2 - low**2) / jnp.linalg.norm(target[:2])
        x = jnp.append(shrink * target[:2], low)
        return jnp.stack([*x, distance(x, target), 1 / shrink - 1])

    found, wanted = (jax.jit(jax.jacrev(f, (0, 1, 2)))(TARGET, 1.0, 0.2) for f in (solved, exact))
    for got, expected in zip(found, wanted, strict=True):
        assert_allclose(got, expected, atol=1e-5)


@thorough
def test_error_bars_keep_the_active_rows():
    sigmas = np.array([1.0, 2.0, 3.0, 4.0])
    rows = [Constraint(total, 1, 1), Constraint(total, 1, 1), Constraint(squared_norm, upper=99)]
    result = minimize(
        lambda x: jnp.sum((x / sigmas) ** 2) / 2,
        np.ones(4),
        bounds=(None, np.array([INF, INF, INF, 0.1])),
        constraints=rows,
        hess_inv=True,
        errors_of=lambda x: x[:2],
    )
    variances = sigmas[:3] ** 2
    covariance = np.diag(variances) - np.outer(variances, variances) / variances.sum()
    assert_allclose(result.hess_inv[:3, :3], covariance, atol=1e-8)
    assert_allclose(result.errors.covariance, covariance[:2, :2], atol=1e-6)
    assert_allclose(result.stderr, [*np.sqrt(np.diag(covariance)), np.nan])


@thorough
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 2e-2)])
def test_a_long_chain_of_equalities(dtype, error):
    """The least effort that moves a mass from rest to rest: a linear system gives it."""
    steps = 150
    differences, means = (
        np.eye(steps, steps + 1, 1) + k * np.eye(steps, steps + 1) for k in (-1, 1)
    )
    dynamics = np.kron(np.eye(2, 3), differences) - np.kron(np.eye(2, 3, 1), means / 2 / steps)
    ends = np.eye(3 * steps + 3)[[0, steps, steps + 1, 2 * steps + 1]]
    matrix, goal = np.vstack([dynamics, ends]), np.eye(2 * steps + 4)[-3]
    effort = np.repeat([0, 0, 1 / steps], steps + 1)
    system = np.block([[np.diag(2 * effort), matrix.T], [matrix, np.zeros((len(goal),) * 2)]])
    wanted = np.linalg.solve(system, np.r_[0 * effort, goal])[: len(effort)]

    rows = scipy.optimize.LinearConstraint(scipy.sparse.csr_array(matrix), goal, goal)
    x0 = np.zeros(len(effort), dtype)
    result = minimize(lambda z: effort.astype(dtype) @ z**2, x0, constraints=rows)
    assert result.success
    assert_allclose(result.fun, effort @ wanted**2, rtol=error)


@thorough
def test_memory_grows_with_the_sum_of_unknowns_and_rows():
    def solve(data):
        slopes = Constraint(lambda x, _: jnp.diff(x), -0.1, 0.1)
        return minimize(distance, jnp.zeros_like(data), (data,), constraints=slopes).x

    size = 10**6
    program = jax.jit(solve).lower(jax.ShapeDtypeStruct((size,), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 40 * 4 * (2 * size)


SCIPYS = [
    scipy.optimize.LinearConstraint(ONES, 1, 1),
    scipy.optimize.NonlinearConstraint(lambda x: x @ x, -INF, 1),
    {"type": "ineq", "fun": lambda x, wall: wall - x[0], "args": (5.0,)},
]


@thorough
def test_scipys_forms_in_minimize():
    result = minimize(distance, ZEROS, (TARGET,), constraints=SCIPYS)
    assert result.success
    assert_allclose(np.hstack(result.multipliers), MIXED_MULTIPLIERS, atol=1e-4)


@thorough
@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - TARGET)])
def test_scipy_method_agrees_with_slsqp(jac):
    def fun(x):
        return float(np.sum((x - TARGET) ** 2))

    problem = {"jac": jac, "constraints": SCIPYS, "bounds": [(None, 0.8), (0, None), (None, None)]}
    theirs = scipy.optimize.minimize(fun, ZEROS, method="SLSQP", tol=1e-12, **problem)
    with jax.enable_x64(False):
        ours = scipy.optimize.minimize(fun, ZEROS, method=ttcg_jax.scipy_method, **problem)
    assert ours.success
    assert_allclose(ours.x, theirs.x, atol=1e-6)
    assert ours.violation <= 1e-7
    assert ours.multipliers.shape == (3,)


@thorough
def test_scipy_method_passes_on_a_constraints_error():
    def row(x):
        return 1 / int(x[0] < 1.5) + x[1]

    with pytest.raises(ZeroDivisionError):
        ttcg_jax.scipy_method(distance, ONES, constraints={"type": "ineq", "fun": row})


@thorough
def test_a_rope_that_starts_slack_does_not_run_off_in_single_precision():
    """Dido's problem. The area grows with the length, so a weak penalty lets both grow."""
    spacing, angle = 1 / 201, scipy.optimize.brentq(lambda t: t / np.sin(t) - 1.3, 0.1, 3)

    def length(y):
        return jnp.sum(jnp.sqrt(spacing**2 + jnp.diff(jnp.pad(y, 1)) ** 2))

    with jax.enable_x64(False):
        rope = Constraint(length, 1.3, 1.3)
        result = minimize(lambda y: -spacing * y.sum(), np.zeros(200), constraints=rope)
    segment = (angle - np.sin(2 * angle) / 2) / (2 * np.sin(angle)) ** 2
    assert_allclose(-result.fun, segment, rtol=2e-3)
    assert result.violation < 1e-3
