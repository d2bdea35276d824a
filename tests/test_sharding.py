"""Solves on several devices. JAX fixes their number as it starts, so a subprocess runs them."""

import collections
import contextlib
import functools
import json
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fresh_python import ROOT, run_python
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ttcg_jax import Constraint, methods, minimize, multistart, sweep
from ttcg_jax.manifolds import Grassmann, Sphere, Stiefel

pytestmark = pytest.mark.thorough

DEVICES = 4
KINDS = ["Auto", "Explicit"]
COLLECTIVE = r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("


def separable(x, weights):
    terms = jax.tree.map(lambda x, w: jnp.sum(w * (x - 1) ** 2 + (x - 1) ** 4), x, weights)
    return sum(jax.tree.leaves(terms))


def chain(x):
    return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def collectives(text):
    return collections.Counter(re.findall(COLLECTIVE, text))


def in_a_trip(text):
    """The descent, which opens each round; not its own inner loops, which hold the rare work."""

    def instructions(name):
        own = text.split(f"\n{name} ")[1].split("\n}\n")[0]
        listed = re.findall(r"(?:branch_computations={|(?:true|false)_computation=)([^}=]*)", own)
        return own + "".join(map(instructions, re.findall(r"%[\w.]+", " ".join(listed))))

    def first_loop(name):
        return re.search(r" while\(.*body=(%[\w.]+)", instructions(name))[1]

    return instructions(first_loop(first_loop("ENTRY")))


def sharded_x(mesh, leaves, **options):
    specs = {"vector": PartitionSpec(("a", "b")), "matrix": PartitionSpec("b", "a")}
    shardings = {name: NamedSharding(mesh, specs[name]) for name in leaves}
    weights = {"vector": np.linspace(1, 9, 4096), "matrix": np.linspace(1, 5, 128).reshape(8, 16)}
    weights = {name: weights[name] for name in leaves}
    x0, weights = (jax.device_put(t, shardings) for t in (jax.tree.map(np.sin, weights), weights))
    solve = jax.jit(lambda x0, weights: minimize(separable, x0, (weights,), **options))
    program = solve.lower(x0, weights).compile()
    result, text = program(x0, weights), program.as_text()
    return {
        "success": bool(result.success),
        "error": max(float(np.abs(np.asarray(x) - 1).max()) for x in result.x.values()),
        "stays": all(
            tree[name].sharding.is_equivalent_to(shardings[name], x0[name].ndim)
            for tree in (result.x, result.jac)
            for name in leaves
        ),
        "collectives": collectives(text),
        "a_trip": collectives(in_a_trip(text))["all-reduce"],
    }


def sharded_batch(mesh):
    starts = np.random.default_rng(0).uniform(0.5, 1.5, (24, 3))
    starts[5] = np.nan
    placed = jax.device_put(starts, NamedSharding(mesh, PartitionSpec(("a", "b"))))
    # Under jit only an explicit mesh shows.
    given = None if mesh.axis_types[0] == AxisType.Explicit else mesh
    solve = jax.jit(lambda s: multistart(chain, s, method="prp", batch_size=2, mesh=given))
    program = solve.lower(placed).compile()
    out, alone = program(placed), multistart(chain, starts, method="prp")
    return {
        "collectives": collectives(program.as_text()),
        "rows": [len(shard.data) for shard in out.results.x.addressable_shards],
        "status": [out.to_pandas().status.tolist(), alone.to_pandas().status.tolist()],
        "difference": float(np.nanmax(np.abs(np.asarray(out.results.x) - alone.results.x))),
        "best": [float(out.best.fun), float(np.nanmin(np.asarray(out.results.fun)))],
    }


def uneven_sweep(mesh):
    grid = {"c2": [0.01, 0.3, 0.9], "threshold": [0.2, 2]}
    run = functools.partial(
        sweep, chain, np.zeros(3), method="prp", grid=grid, gtol=1e-6, max_iter=6
    )
    return [run(mesh=m).results.fun.tolist() for m in (mesh, None)]


def inside_shard_map():
    """Each device solves its own problem; then all solve one, whose data they share out."""
    mesh, rows = jax.make_mesh((DEVICES,), ("i",)), PartitionSpec("i")
    data = jax.device_put(np.arange(2.0 * DEVICES), NamedSharding(mesh, rows))

    def own(data):
        return minimize(lambda x: jnp.sum(jnp.cosh(x - data)), np.zeros(2), history=2).x

    def common(data):
        return minimize(lambda x: jax.lax.psum(jnp.sum((x - data) ** 2), "i"), 0.0, method="prp").x

    def batch(data):
        def fun(x):
            return jnp.sum(jnp.cosh(x - data))

        return multistart(fun, np.eye(2), method="prp", gtol=1e-7, batch_size=1).results.x[1]

    def split(x0):
        return minimize(lambda x: jax.lax.psum(jnp.sum(x**2), "i"), x0).x

    def run(solve, out_specs):
        mapped = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=rows, out_specs=out_specs))
        return np.asarray(mapped(data)).tolist()

    with pytest.raises(ValueError, match="outside shard_map"):
        run(split, rows)
    return {"own": [run(own, rows), run(batch, rows)], "common": run(common, PartitionSpec())}


def errors_and_derivatives(mesh):
    """Of a sharded x, and of a batch on a mesh."""
    x0 = jax.device_put(np.zeros(8), NamedSharding(mesh, PartitionSpec(("a", "b"))))
    options = {"method": "prp", "gtol": 1e-8, "hess_inv": True}

    def total(centre):
        out = multistart(lambda x: jnp.sum((x - centre) ** 2), np.eye(4), mesh=mesh, **options)
        return jnp.sum(out.results.x), out.results.stderr

    slope, of_batch = jax.jit(jax.grad(total, has_aux=True))(1.0)
    of_one = minimize(lambda x: 2 * jnp.sum((x - 1) ** 2), x0, **options).stderr
    return [np.asarray(part).tolist() for part in (of_one, of_batch, slope)]


RANDOM = np.random.default_rng(0)
TABLE = RANDOM.normal(size=(40, 5))
TARGETS = TABLE @ RANDOM.normal(size=(5, 2)) + 1
STARTS = {"slopes": RANDOM.normal(size=(4, 5, 2)), "offsets": np.zeros((4, 2))}
# How the data and the starts are placed; whether the mesh is set, and given; the rest.
PLACINGS = {
    "replicated data": ((), None, False, True, ""),
    "replicated data, a set mesh, jit": ((), None, True, True, "jit"),
    "a set mesh alone": (None, None, True, True, ""),
    "split data": (("a",), None, False, True, ""),
    "split data, no mesh": (("a",), None, False, False, ""),
    "split data, a set mesh": (("a",), None, True, False, ""),
    "split starts, a closure": ((), (("a", "b"),), False, False, "closure"),
    "split starts and data": (("a",), ("b",), False, False, ""),
    "a sweep of split starts": ((), (("a", "b"),), False, True, "sweep"),
    "a derivative": ((), None, True, True, "grad"),
}


def regression(p, table, targets):
    return jnp.mean((table @ p["slopes"] + p["offsets"] - targets) ** 2)


def placed_batch(mesh, data_spec, starts_spec, is_set, is_given, how):
    """Every member's offsets, which are all 1; and so are their derivatives by a shift."""
    options = {"method": "prp", "gtol": 1e-9, "mesh": mesh if is_given else None}

    def place(tree, spec):
        return tree if spec is None else jax.device_put(tree, NamedSharding(mesh, jax.P(*spec)))

    def offsets(starts, data):
        if how == "sweep":
            out = sweep(
                regression, starts, data, grid={"c2": [0.1] * 3}, batched_x0=True, **options
            )
        elif how == "closure":
            out = multistart(lambda p: regression(p, *data), starts, **options)
        else:
            out = multistart(regression, starts, data, **options)
        return out.results.x["offsets"]

    def slope(starts, data):
        return jax.grad(lambda shift: offsets(starts, (data[0], data[1] + shift)).mean())(0.0)

    run = {"jit": jax.jit(offsets), "grad": jax.jit(slope)}.get(how, offsets)
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        found = run(place(STARTS, starts_spec), place((TABLE, TARGETS), data_spec))
    return {
        "error": float(np.abs(np.asarray(found) - 1).max()),
        "is_split": not found.is_fully_replicated,
    }


def placed_batches():
    seen = {}
    for kind in KINDS:
        mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(getattr(AxisType, kind),) * 2)
        seen |= {f"{kind}: {name}": placed_batch(mesh, *how) for name, how in PLACINGS.items()}
    return seen


def on_manifolds():
    """Rows are split for a frame and a sphere, and the batch axis for a stack of frames."""
    mesh, weights = jax.make_mesh((DEVICES,), ("i",)), np.arange(16.0)[:, None] + np.arange(2)
    shapes = {"frame": (16, 2), "sphere": (16, 2), "frames": (DEVICES, 16, 2)}
    start = {name: RANDOM.normal(size=shape) for name, shape in shapes.items()}
    start = jax.device_put(start, NamedSharding(mesh, PartitionSpec("i")))
    kinds = {"frame": Grassmann(), "sphere": Sphere(), "frames": Stiefel()}
    res = minimize(
        lambda p: sum(jnp.sum(weights * u**2) for u in p.values()), start, manifold=kinds
    )
    return [bool(res.success), float(res.fun), any(u.is_fully_replicated for u in res.x.values())]


def types_seen_by_a_callback():
    """On several devices it runs on a thread that has the global mode, here 32 bits."""
    jax.config.update("jax_enable_x64", False)
    seen, mesh = [], jax.make_mesh((DEVICES,), ("i",))
    with jax.enable_x64():
        x0 = jax.device_put(np.full(8, 0.1), NamedSharding(mesh, PartitionSpec("i")))
        options = {"method": "prp", "gtol": 1e-68, "callback": seen.append, "progress": True}
        found = minimize(lambda x: 1e-60 * separable(x, 1.0), x0, **options)
    last = seen[-1]
    return {
        "types": [leaf.dtype.name for leaf in (last.x, last.fun, last.jac, last.grad_norm)],
        "gap": float(np.abs(last.x - np.asarray(found.x)).max()),
        "values": [float(iterate.fun) for iterate in seen],
    }


def observe():
    seen = {}
    for kind in KINDS:
        mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(getattr(AxisType, kind),) * 2)
        seen[kind] = {
            "default": sharded_x(mesh, ["vector"]),
            "memory and bounds": sharded_x(
                mesh, ["vector", "matrix"], method=methods.ttcg(memory=3), bounds=(-2, 2)
            ),
            "batch": sharded_batch(mesh),
            "sweep": uneven_sweep(mesh),
        }
    seen["errors"] = errors_and_derivatives(mesh)
    return seen


def on_several_devices(name):
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(DEVICES)}
    strict = "-W", "error", "-W", "ignore:Error reading persistent compilation cache entry"
    return json.loads(run_python(*strict, __file__, name, cwd=ROOT, x64=True, **settings))


@pytest.fixture(scope="module")
def seen():
    return on_several_devices("observe")


@pytest.mark.parametrize("case", ["default", "memory and bounds"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_sharded_start_stays_sharded_and_is_never_gathered(seen, kind, case):
    solve = seen[kind][case]
    assert solve["success"]
    assert solve["error"] < 1e-6
    assert solve["stays"]
    assert list(solve["collectives"]) == ["all-reduce"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_trip_of_the_default_method_makes_three_all_reduces(seen, kind):
    assert seen[kind]["default"]["a_trip"] == 3


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_spreads_over_a_mesh_with_no_communication(seen, kind):
    batch = seen[kind]["batch"]
    assert batch["collectives"] == {}
    assert batch["rows"] == [6] * DEVICES
    assert batch["status"][0] == batch["status"][1]
    assert batch["status"][0].count("CONVERGED") == 23
    assert batch["difference"] < 1e-5
    assert batch["best"][0] == batch["best"][1]


@pytest.mark.parametrize("kind", KINDS)
def test_the_devices_need_not_divide_a_batch(seen, kind):
    on_the_mesh, alone = seen[kind]["sweep"]
    assert np.shape(alone) == (3, 2)
    np.testing.assert_allclose(on_the_mesh, alone, rtol=1e-8)
    assert len(np.unique(alone)) > 2


def test_a_batch_takes_its_data_and_starts_wherever_they_are():
    seen = on_several_devices("placed_batches")
    assert {name: found for name, found in seen.items() if found["error"] > 1e-6} == {}
    assert all(seen[f"{kind}: {name}"]["is_split"] for kind in KINDS for name in list(PLACINGS)[:4])


def test_manifolds_stay_sharded():
    assert on_several_devices("on_manifolds") == [True, pytest.approx(2 + 2 * DEVICES), False]


def test_a_callback_gets_float64_in_a_block_that_enables_it():
    seen = on_several_devices("types_seen_by_a_callback")
    assert seen["types"] == ["float64"] * 4
    assert seen["gap"] < 1e-8 and 0 < seen["values"][0] < 1e-58


@pytest.mark.parametrize("constraints", [None, Constraint(jnp.sum, 6, 6)])
def test_derivatives_and_errors_inside_shard_map(constraints):
    def summary(centre):
        def solved(centre, **options):
            def fun(x):
                return jnp.sum((x - centre) ** 2) / 2

            return minimize(fun, jnp.zeros(3), constraints=constraints, gtol=1e-5, **options)

        result = solved(centre, hess_inv=True, errors_of=lambda x: x[:1])
        slope = jax.grad(lambda centre: solved(centre).x[0])(centre)[0]
        return jnp.stack([slope, result.stderr[0] ** 2, result.errors.stderr[0] ** 2])

    mesh = jax.make_mesh((1,), ("i",), axis_types=(AxisType.Auto,))
    split = PartitionSpec("i")
    with jax.enable_x64(False):
        mapped = jax.jit(jax.shard_map(summary, mesh=mesh, in_specs=split, out_specs=split))
        assert np.allclose(mapped(jnp.arange(3.0)), 2 / 3 if constraints else 1, atol=1e-3)


def test_inside_shard_map():
    found = on_several_devices("inside_shard_map")
    np.testing.assert_allclose(found["own"], [np.arange(2 * DEVICES)] * 2, atol=1e-5)
    np.testing.assert_allclose(found["common"], DEVICES - 0.5, atol=1e-5)


def test_errors_and_derivatives_on_a_mesh(seen):
    for found, expected in zip(seen["errors"], (0.5, 0.5**0.5, 16), strict=True):
        np.testing.assert_allclose(found, expected)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
