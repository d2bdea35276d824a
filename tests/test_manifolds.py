"""Unknowns on spheres and frames: the geometry itself, and all that works with it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ttcg_jax
from ttcg_jax import Preconditioner, Status, line_searches, methods, minimize
from ttcg_jax.manifolds import Grassmann, Manifold, Sphere, Stiefel

thorough = pytest.mark.thorough
N = 30


def random_array(seed, shape, dtype=float):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def hermitian(seed, size, dtype=float):
    half = random_array(seed, (size, size), dtype)
    return (half + half.conj().T) / 2


MATRIX = hermitian(0, N)
VALUES, VECTORS = np.linalg.eigh(MATRIX)


def energy(x, matrix=MATRIX):
    return jnp.sum(jnp.real(jnp.conj(x) * (matrix @ x)))


def inner(u, v):
    return np.vdot(u, v).real


def departure(manifold, x):
    x = np.asarray(x)
    if isinstance(manifold, Sphere):
        return np.abs(np.sum(np.abs(x) ** 2, manifold.axis) - 1).max()
    return np.abs(np.conj(x).mT @ x - np.eye(x.shape[-1])).max()


@pytest.mark.parametrize("dtype", [float, pytest.param(complex, marks=thorough)])
@pytest.mark.parametrize("manifold", [Sphere(), Sphere(axis=-1), Stiefel(), Grassmann()], ids=repr)
def test_gradient_transport_and_hessian(manifold, dtype):
    matrix = hermitian(1, 5, dtype)

    def fun(x):  # it depends on the columns' span alone
        return energy(x, matrix) + jnp.sum(jnp.sum(jnp.real(jnp.conj(x) * x), -1) ** 2)

    def gradient(x):
        return manifold.project(x, jnp.conj(jax.grad(fun)(x)))

    @jax.jit
    def facts(point, raw, other):
        x = manifold._placed(point)
        u, v = manifold.project(x, raw), manifold.project(x, other)
        products = [manifold.project(x, jax.jvp(gradient, (x,), (w,))[1]) for w in (u, v)]
        _, velocity = jax.jvp(lambda w: manifold.retract(x, w), (0 * u,), (u,))
        slope = jax.jvp(lambda w: fun(manifold.retract(x, w)), (0 * u,), (u,))[1]
        there, near = manifold.retract(x, u), manifold.retract(x, 1e-7 * u)
        change = (manifold.project(x, gradient(near)) - gradient(x)) / 1e-7
        carried = manifold.project(there, v)
        again = manifold.project(there, carried)
        return x, u, v, *products, velocity, slope, gradient(x), there, change, carried, again

    @given(st.integers(0, 2**31))
    def check(seed):
        point, raw, other = random_array(seed, (3, 2, 5, 3), dtype)
        x, u, v, hu, hv, velocity, slope, g, there, change, carried, again = jax.device_get(
            facts(point, raw, other)
        )
        assert max(departure(manifold, x), departure(manifold, there)) < 1e-12
        assert abs(inner(raw - u, v)) < 1e-12
        assert_allclose(velocity, u, atol=1e-12)
        assert_allclose(slope, inner(g, u), atol=1e-10)
        assert_allclose(again, carried, atol=1e-12)
        assert inner(carried, carried) <= inner(v, v)
        assert_allclose(inner(hu, v), inner(u, hv), atol=1e-9)
        assert_allclose(change, hu, atol=1e-3)

    check()


@pytest.mark.parametrize(
    ("manifold", "columns", "dtype"),
    [
        (Grassmann(), (3,), "complex64"),
        pytest.param(Sphere(), (), "float32", marks=thorough),
        pytest.param(Sphere(), (), "complex128", marks=thorough),
        pytest.param(Stiefel(), (3,), "float64", marks=thorough),
    ],
)
def test_lowest_states_succeed_despite_their_symmetry(manifold, columns, dtype):
    matrix = hermitian(2, N, dtype)
    res = minimize(energy, random_array(3, (N, *columns), dtype), (matrix,), manifold=manifold)
    least = np.linalg.eigvalsh(matrix)[: np.prod(columns, dtype=int)].sum()
    assert res.success and res.x.dtype == dtype and departure(manifold, res.x) < 1e-5
    assert_allclose(res.fun, least, rtol=1e-5)
    assert np.abs(res.jac).max() < 0.02


@thorough
def test_a_start_on_an_excited_state_is_left():
    res = minimize(lambda x: jnp.sum(VALUES * x**2), np.eye(N)[1], manifold=Sphere())
    assert res.success
    assert_allclose(res.fun, VALUES[0], rtol=1e-8)


@thorough
@pytest.mark.parametrize(
    "options",
    [
        {"method": methods.ttcg(0)},
        {"method": methods.ttcg("full")},
        {"method": methods.ttcg(3), "preconditioner": lambda v: v / np.linspace(1, 2, N)},
        {"method": "beale"},
        {"method": "tt_prp", "line_search": line_searches.weak_wolfe(accelerate=True)},
        {"method": "jameel_abdullah", "line_search": "armijo"},
    ],
)
def test_every_kind_of_method_keeps_to_the_manifold(options):
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(departure(Sphere(), x)), x)
        return energy(x)

    res = minimize(fun, 7 * random_array(4, (N,)), manifold=Sphere(), gtol=1e-6, **options)
    jax.effects_barrier()
    assert res.success and max(seen) < 1e-14 and res.nfev < 1000
    assert_allclose(res.fun, VALUES[0], rtol=1e-9)


@thorough
def test_a_long_run_in_single_precision_does_not_drift():
    def fun(x):
        gram = x.mT @ x - jnp.eye(2, dtype=x.dtype)
        return jnp.sum(jnp.diff(x, n=2, axis=0) ** 2 * jnp.array([[1, 2]], x.dtype)), abs(
            gram
        ).max()

    start = random_array(5, (3000, 2), "float32")
    res = minimize(fun, start, has_aux=True, manifold=Stiefel(), gtol=0, max_iter=10_000)
    assert res.nit > 3000 and res.aux < 1e-5 and departure(Stiefel(), res.x) < 1e-5


def mixed(p):
    rows = jnp.sum(p["spins"] * np.array([[1.0, 2, 2], [0, 3, 4]]))
    return energy(p["u"]) + rows + jnp.sum((p["w"] + 1) ** 2) + jnp.abs(p["z"] - 1j) ** 2


@thorough
def test_curved_bounded_and_complex_leaves_side_by_side():
    start = {"u": random_array(6, (N, 2)), "spins": np.ones((2, 3)), "w": np.ones(2), "z": 2 + 0j}
    manifold = {"u": Grassmann(), "spins": Sphere(axis=-1)}
    res = minimize(mixed, start, manifold=manifold, bounds=({"w": 0.0}, {}), gtol=1e-7, history=200)
    assert res.success and np.all(res.x["w"] == 0)
    assert_allclose(res.fun, VALUES[:2].sum() - 8 + 2, rtol=1e-10)
    assert_allclose(res.history.grad_norm[-1], res.grad_norm)


def ball(radius):
    return Manifold(
        lambda x, v: v - x * jnp.sum(x * v) / radius**2,
        lambda x, v: radius * (x + v) / jnp.linalg.norm(x + v),
    )


@thorough
def test_a_users_manifold_and_the_derivative_in_what_it_closes_over():
    def solution(radius):
        res = minimize(
            lambda x: x @ np.array([3.0, 4.0]), np.array([1.0, 0]), manifold=ball(radius)
        )
        return jnp.append(res.x, res.fun)

    assert_allclose(solution(2.0), [-1.2, -1.6, -10], atol=1e-5)
    assert_allclose(jax.jacrev(solution)(2.0), [-0.6, -0.8, -5], atol=1e-5)


@thorough
def test_derivatives_of_an_eigenvector():
    change, start = hermitian(7, N), random_array(8, (N,))

    def ours(t):
        return (
            minimize(energy, start, (MATRIX + t * change,), manifold=Sphere(), gtol=1e-10).x[0] ** 2
        )

    def exact(t):
        return jnp.linalg.eigh(MATRIX + t * change)[1][0, 0] ** 2

    for derivative in (jax.grad, jax.hessian):
        assert_allclose(jax.jit(derivative(ours))(0.0), derivative(exact)(0.0), rtol=1e-6)


@thorough
def test_batches_and_continuing():
    starts, options = random_array(9, (3, N)), {"manifold": Sphere(), "gtol": 1e-7}
    starts[1] = 0
    for results in (
        ttcg_jax.multistart(energy, starts, **options).results,
        jax.vmap(lambda x: minimize(energy, x, **options))(starts),
    ):
        assert results.status.tolist() == [0, Status.NO_START_ON_MANIFOLD, 0]
        assert results.nfev[1] == 0 and np.all(results.x[1] == 0)
        assert_allclose(results.fun[::2], VALUES[0])
    swept = ttcg_jax.sweep(energy, starts[0], grid={"phi1": [0.2, 0.5]}, **options).results
    assert swept.success.all()
    assert_allclose(swept.fun, VALUES[0])
    begun, whole = (minimize(energy, starts[0], max_iter=k, **options) for k in (6, 12))
    assert_allclose(minimize(energy, begun, max_iter=6, **options).x, whole.x, atol=1e-8)


@thorough
def test_optax_puts_the_parameters_on_the_manifold_and_keeps_them_there():
    matrix, opt = hermitian(10, N, complex), ttcg_jax.ttcg(manifold={"u": Stiefel()})

    def loss(params):
        return energy(params["u"], matrix)

    def step(run, _):
        params, state = run
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        grad = jax.tree.map(jnp.conj, grad)
        change, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        params = optax.apply_updates(params, change)
        return (params, state), (params["u"], state.info.num_linesearch_steps)

    params = {"u": jnp.asarray(random_array(11, (N, 2), complex))}
    (params, _), (path, trials) = jax.lax.scan(step, (params, opt.init(params)), length=80)
    assert departure(Stiefel(), path) < 1e-12 and trials[:25].mean() < 2
    assert_allclose(loss(params), np.linalg.eigvalsh(matrix)[:2].sum(), rtol=1e-10)


@pytest.mark.parametrize(
    ("start", "options", "error", "words"),
    [
        (np.ones((2, 3)), {"manifold": Stiefel()}, ValueError, "p ≤ n"),
        (np.ones(3), {"manifold": Sphere(axis=1)}, ValueError, "axes"),
        (np.ones(3), {"manifold": Sphere}, TypeError, "parentheses"),
        ({"u": np.ones(3)}, {"manifold": {"v": Sphere()}}, ValueError, "names 'v'"),
        (np.ones(3), {"manifold": Sphere(), "bounds": (0, None)}, ValueError, "both"),
        (np.ones(3), {"manifold": Manifold(jnp.vdot, jnp.add)}, ValueError, "project"),
        (np.zeros(3), {"manifold": Sphere()}, ValueError, "zero vector"),
        (np.ones((3, 2)), {"manifold": Stiefel()}, ValueError, "dependent columns"),
    ],
)
def test_what_does_not_fit_is_refused(start, options, error, words):
    with pytest.raises(error, match=words):
        minimize(
            lambda x: jnp.sum(jax.tree.leaves(x)[0]), start, method="prp", gtol=1e-6, **options
        )


def stiffening(x, rates):
    return jnp.sum(jnp.exp(rates * x) - 2 * rates * x) + jnp.sum(jnp.diff(x) ** 2)


def factored(x, rates):
    return jax.scipy.linalg.cho_factor(jax.hessian(stiffening)(x, rates))


RATES = np.geomspace(0.1, 30, 40)
NEWTON = Preconditioner(jax.scipy.linalg.cho_solve, factored)


def test_a_preconditioner_is_set_up_at_doubling_counts():
    places = []

    def setup(x, rates):
        jax.debug.callback(lambda x: places.append(np.array(x)), x)
        return factored(x, rates)

    start = np.linspace(3, 0.4, 40)
    following = Preconditioner(NEWTON.apply, setup)
    res = minimize(stiffening, start, (RATES,), preconditioner=following, gtol=1e-8)
    jax.effects_barrier()
    assert res.success and res.nit < 80 and 3 <= len(places) <= np.log2(res.nit) + 2
    np.testing.assert_array_equal(places[0], start)
    assert np.abs(places[-1] - res.x).max() < 0.1


@thorough
def test_a_preconditioner_that_follows_x_in_a_batch_a_derivative_and_a_continued_solve():
    start, rates = np.linspace(3, 0.4, 40), np.stack([RATES, RATES[::-1] / 4])
    out = ttcg_jax.multistart(
        stiffening, start, (rates,), batched_x0=False, batched_args=True, preconditioner=NEWTON
    )
    assert out.results.success.all()
    begun = minimize(stiffening, start, (RATES,), preconditioner=NEWTON, max_iter=6)
    ended = minimize(stiffening, begun, (RATES,), preconditioner=NEWTON)
    assert ended.success
    assert_allclose(ended.x, out.results.x[0], atol=1e-4)

    def first(factor, **options):
        return minimize(stiffening, ended.x, (factor * RATES,), gtol=1e-9, **options).x[0]

    assert_allclose(jax.grad(first)(1.0, preconditioner=NEWTON), jax.grad(first)(1.0), rtol=1e-6)


def test_other_interfaces_refuse_a_preconditioner_that_follows_x():
    with pytest.raises(TypeError, match="Only minimize and the batches"):
        ttcg_jax.ttcg(preconditioner=NEWTON)
