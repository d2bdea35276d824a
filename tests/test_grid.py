"""The grid preconditioner, as users meet it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fresh_python import ROOT, run_python
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from test_export import assert_fit_for_accelerators

import ttcg_jax
from ttcg_jax import Status, minimize
from ttcg_jax.preconditioners import grid


def membrane(u, load=1.0):
    """Held at its rim, in a medium that stiffens."""
    padded = jnp.pad(u, 1)
    stretch = sum(jnp.sum(jnp.diff(padded, axis=axis) ** 2) for axis in range(u.ndim))
    return stretch / 2 + jnp.sum(u**4 - load * u) / len(u) ** 2


def test_it_solves_in_few_gradients():
    def solve(start, **options):
        return minimize(membrane, start, (50.0,), preconditioner="grid", gtol_rel=1e-8, **options)

    whole = solve(jnp.zeros((45, 38)))
    assert whole.success
    assert whole.nfev + whole.nhev < 70  # without it, about 200
    assert whole.nhev % 10 == 0  # nine colours and the test
    assert "stencil" not in whole.message
    assert solve(jnp.zeros((45, 38)), max_evals=5).status == Status.MAX_EVALS


def test_another_stencil_costs_only_iterations_and_is_named():
    wanted = np.sin(np.arange(50.0))

    def ring(u):
        error = u - wanted
        return jnp.sum(100 * (error - jnp.roll(error, 1)) ** 2 + error**2)

    result = minimize(ring, jnp.zeros(50), preconditioner="grid", gtol=1e-8)
    assert result.success
    assert_allclose(result.x, wanted, atol=1e-7)
    assert "radius" in result.message
    assert "periodic=True" in result.message
    assert result.memory == 0


def test_a_large_solve_that_spends_its_cap_is_told_of_it():
    options = {"gtol": 1e-9, "max_evals": 3, "method": "prp"}
    result = minimize(membrane, jnp.zeros(1000), **options)
    assert 'preconditioner="grid"' in result.message
    assert "grid" not in dataclasses.replace(result, jac=result.jac[:10]).message
    assert "grid" not in minimize(membrane, result.x, preconditioner=lambda v: v, **options).message


@pytest.mark.parametrize(
    ("x0", "how", "words"),
    [
        (np.zeros((4, 4)), {"axes": 2}, r"axes \(2,\).*\(4, 4\)"),
        (np.zeros((4, 4)), {"axes": (1, -1)}, "distinct axes"),
        ({"a": 0.0, "b": 1.0}, {}, "shape of its grid"),
        (np.zeros((4, 4)), {"periodic": (True,)}, "1 flags, but the grid has 2 axes"),
        (None, {"axes": (0, 1), "periodic": [True]}, "one flag for each grid axis"),
        (None, {"axes": (0, 0)}, "twice"),
        (None, {"axes": ()}, "axes must be an integer"),
        (None, {"axes": 1.0}, "axes must be an integer"),
        (None, {"radius": 1.5}, "radius must be one Python integer"),
        (None, {"radius": -1}, "zero or positive"),
        (None, {"periodic": 0}, "True or False"),
    ],
)
def test_a_grid_that_x_lacks_is_refused_before_anything_runs(x0, how, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(lambda x: 1 / 0, x0, preconditioner=grid(**how))


def test_it_is_refused_where_it_cannot_be_built():
    with pytest.raises(TypeError, match=r"Call ttcg_jax\.minimize"):
        ttcg_jax.ttcg(preconditioner="grid")
    with pytest.raises(TypeError, match="must be called"):
        minimize(membrane, np.zeros(9), preconditioner=grid)
    with pytest.raises(ValueError, match="takes no preconditioner"):
        minimize(membrane, np.zeros(9), (), ttcg_jax.methods.ttcg("full"), preconditioner="grid")


@pytest.mark.thorough
def test_the_check_the_errors_and_the_derivative_use_it():
    """In float32, on a string whose check alone would take hundreds of products."""
    points, where = 200, 60

    def string(u, load):
        return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / 2 - load * u[where]

    def solve(load):
        x0 = jnp.zeros(points, jnp.float32)
        result = minimize(string, x0, (load,), preconditioner="grid", errors_of=lambda u: u[where])
        return result.x[where], (result.success, result.nfev + result.nhev, result.errors.stderr)

    with jax.enable_x64(False):
        _, slope, (success, spent, error) = jax.jvp(solve, (2.0,), (1.0,), has_aux=True)
    compliance = (where + 1) * (points - where) / (points + 1)
    assert success
    assert spent < 80
    assert_allclose([slope, error**2], compliance, rtol=0.02)


@pytest.mark.thorough
def test_a_dense_row_spoils_neither_the_solve_nor_its_derivative():
    points = 2000

    def middle(area):
        def string(u):
            return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) * points

        rows = ttcg_jax.Constraint(lambda u: jnp.sum(u) / (points + 1), area, area)
        options = {"constraints": rows, "preconditioner": "grid", "gtol": 1e-7}
        result = minimize(string, np.zeros(points), **options)
        return result.x[points // 2], result

    height, slope, result = jax.jvp(middle, (2.0,), (1.0,), has_aux=True)
    assert result.success
    assert result.nfev + result.nhev < 300
    assert "stencil" not in result.message
    assert_allclose([height, slope], [3, 1.5], rtol=1e-4)


@pytest.mark.thorough
def test_a_sweep_over_padded_sizes():
    def string(u, size):
        u = jnp.where(jnp.arange(len(u), dtype=size.dtype) < size, u, 0)
        return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / 2 - jnp.sum(u)

    sizes = np.array([20, 200])
    options = {"preconditioner": "grid", "gtol": 1e-7, "bounds": (None, 1e6), "method": "prp"}
    found = ttcg_jax.sweep_sizes(string, np.zeros((2, 200)), sizes, **options).results
    assert found.success.all()
    assert_allclose(found.x[:, 0], sizes / 2)
    assert found.nfev.max() < 10


@pytest.mark.thorough
def test_on_a_manifold_it_is_built_from_the_surrounding_space():
    def string(u):
        return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2)

    sphere = ttcg_jax.manifolds.Sphere()
    result = minimize(string, np.ones(500), manifold=sphere, preconditioner="grid", gtol=1e-10)
    assert_allclose(result.fun, 4 * np.sin(np.pi / 1002) ** 2)
    assert result.nfev < 40
    assert "stencil" not in result.message


@pytest.mark.thorough
def test_it_continues_from_differences_of_gradients():
    @jax.custom_vjp
    def opaque(u):
        return membrane(u)

    opaque.defvjp(lambda u: (membrane(u), u), lambda u, bar: (bar * jax.grad(membrane)(u),))
    options = {"preconditioner": "grid", "gtol_rel": 1e-6}
    begun = minimize(opaque, np.zeros(300), max_iter=1, **options)
    result = minimize(opaque, begun, **options)
    assert result.success
    assert result.nit < 20
    assert "stencil" not in result.message


@pytest.mark.thorough
@pytest.mark.parametrize(("shape", "axes"), [((40, 4), 0), ((12, 11), None)])
def test_it_lowers_for_accelerators(shape, axes):
    def solve(x):
        return minimize(membrane, x, preconditioner=grid(axes), gtol=1e-4).x

    assert_fit_for_accelerators(solve, jax.ShapeDtypeStruct(shape, jnp.float32))


@pytest.mark.thorough
def test_a_sharded_x():
    run_python(__file__, cwd=ROOT / "tests")


def solve_sharded():
    jax.config.update("jax_num_cpu_devices", 2)

    def springs(u):
        return jnp.sum(jnp.diff(u, axis=1) ** 2) * 100 + jnp.sum((u - 1) ** 2)

    mesh = jax.make_mesh((2,), ("rows",), (AxisType.Explicit,))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    with jax.set_mesh(mesh):
        x0 = jax.device_put(np.sin(np.arange(60, dtype=np.float32)).reshape(2, 30), sharding)
        result = minimize(springs, x0, preconditioner=grid(axes=1), gtol=1e-3)
    assert result.success
    assert result.nit < 5
    assert result.x.sharding.is_equivalent_to(sharding, 2)


if __name__ == "__main__":
    solve_sharded()
