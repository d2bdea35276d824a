"""What each release saved opens whole, and goes on. `tests/data/v*/write.py` wrote the files."""

import collections
import dataclasses
import functools
import json
import lzma
import pickle
import re

import chex
import jax
import numpy as np
import optax
import pytest
import releases
from fresh_python import ROOT, run_python
from numpy.testing import assert_allclose
from releases import FURTHER, OPTAX_RUNS, SAVED_AFTER, SOLVES, read_later, read_pickle, saved_as

from ttcg_jax import Status, upgrade_state

# Today's diagonal asks for more evidence than the releases' did, so from the same state the large
# runs learn other weights. That they begin from the saved ones is checked exactly.
NEARER = dict.fromkeys([*OPTAX_RUNS, *SOLVES], 0.1) | {"large": 0.5}
# The others go on to a tolerance, which compiles half as much.
JUDGED = {(1, "small"), (1, "converged"), (2, "small"), (2, "with_errors")}
JUDGED |= {(3, name) for name in ("small", "converged", "float32", "aux_and_history", "vmapped")}
# These reach the minimum, but not by their release's steps. With no tolerance, full memory no
# longer interpolates; the float32 run was saved a few roundings from its end; and the last was
# saved outside a search, where a descent begins again.
ON_OTHER_STEPS = {(2, "small"), (2, "float32"), (2, "vmapped")}


def to_go_on(kind):
    """Each compiles a solve. The quick tests take the default method, small and large."""
    return [
        pytest.param(
            version, name, marks=[] if name in ("small", "large") else pytest.mark.thorough
        )
        for version, name in saved_as(kind)
    ]


def distance(a, b):
    return optax.tree.norm(optax.tree.sub(a, b))


def assert_is_the_minimum(x, name):
    """In the bounded run every w is 0.75, where the slope in b is zero."""
    w, b, is_single = np.asarray(x["w"]), np.asarray(x["b"]), name == "float32"
    assert_allclose(w, 0.75 if name == "bounded" else 1, atol=1e-2 if is_single else 1e-4)
    if name == "bounded":
        assert_allclose(15.5 * w.size * np.sinh(0.75 - b), 2 * (b - 1), atol=1e-4)
    else:
        assert_allclose(b, 1, atol=1e-2 if is_single else 1e-4)


class Verbatim(pickle.Unpickler):
    """Reads our states into plain named tuples, which upgrade nothing."""

    def find_class(self, module, name):
        found = super().find_class(module, name)
        return collections.namedtuple(name, found._fields) if name.endswith("TTCGState") else found


def as_saved(version, name):
    with (releases.DATA / f"v{version}" / f"optax_{name}.pickle").open("rb") as file:
        return Verbatim(file).load()["state"]


def leaves_as_saved(version, name):
    return jax.tree.leaves(as_saved(version, name))


@pytest.fixture(scope="module")
def orbax_folders(tmp_path_factory):
    return {v: releases.unpack_orbax(v, tmp_path_factory.mktemp("orbax")) for v in releases.SAVED}


@pytest.mark.filterwarnings("ignore::DeprecationWarning:orbax", "ignore::UserWarning:orbax")
@pytest.mark.parametrize(("version", "name"), to_go_on("optax"))
def test_an_optax_state_goes_on_with_what_it_had_learned(version, name, orbax_folders):
    import orbax.checkpoint as ocp

    run, saved = OPTAX_RUNS[name], read_pickle(version, "optax", name)
    params, like = saved["params"], run.start()[1]
    state = upgrade_state(saved["state"], like=like)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, like)
    with ocp.StandardCheckpointer() as checkpointer:
        restored = checkpointer.restore(orbax_folders[version] / name)
    chex.assert_trees_all_equal(upgrade_state(restored["state"], like=like), state)
    chex.assert_trees_all_equal(upgrade_state(state, like=like), state)
    chex.assert_trees_all_equal(upgrade_state(leaves_as_saved(version, name), like=like), state)

    continued, afresh = (run.go_on(params, s, FURTHER)[0] for s in (state, like))
    later = read_later(version, "optax", name)
    assert distance(continued, later) < NEARER[name] * distance(afresh, later)
    if name in ("small", "large", "pairs", "classical", "float32"):
        assert_is_the_minimum(run.go_on(params, state, 300)[0], name)


@pytest.mark.parametrize(
    ("version", "direction", "weights"),
    [(1, "heading_d", "heading_diagonal_weights"), (2, "d", "metric_weights")],
)
def test_an_upgrade_keeps_the_direction_and_the_learned_diagonal(version, direction, weights):
    saved = as_saved(version, "large")
    state = upgrade_state(saved, like=OPTAX_RUNS["large"].start()[1])
    assert np.ptp(saved.carried[weights]["w"]) > 0
    chex.assert_trees_all_equal(state.carried["metric_weights"], saved.carried[weights])
    chex.assert_trees_all_equal(state.carried["d"], saved.carried[direction])


@pytest.mark.parametrize("version", releases.SAVED)
def test_an_unpickled_optax_state_goes_on_without_an_upgrade(version):
    run, saved = OPTAX_RUNS["small"], read_pickle(version, "optax", "small")
    upgraded = upgrade_state(saved["state"], like=run.start()[1])
    unpickled, expected = (run.go_on(saved["params"], s, 1) for s in (saved["state"], upgraded))
    chex.assert_trees_all_close(unpickled, expected, rtol=1e-9)


@pytest.mark.parametrize(("version", "name"), saved_as("optax"))
def test_an_unpickled_optax_state_has_the_structure_that_a_scan_needs(version, name):
    run = OPTAX_RUNS[name]
    saved, like = read_pickle(version, "optax", name)["state"], jax.eval_shape(run.start)[1]
    chex.assert_trees_all_equal_shapes_and_dtypes(saved, like)


@pytest.mark.thorough
def test_every_kind_of_optax_state_keeps_its_leaves():
    released = json.loads(lzma.decompress((releases.DATA / "v3/layouts.json.xz").read_bytes()))
    assert releases.layouts() == released


@pytest.mark.parametrize("version", releases.SAVED)
def test_an_optax_state_that_lacks_an_entry_or_a_leaf_is_refused(version):
    saved, like = as_saved(version, "small"), OPTAX_RUNS["small"].start()[1]
    with pytest.raises(ValueError, match="leaves are no state"):
        upgrade_state(jax.tree.leaves(saved)[:-1], like=like)
    del saved.carried["progress_noise"]
    with pytest.raises(ValueError, match="lacks progress_noise"):
        upgrade_state(saved, like=like)


@pytest.mark.parametrize("version", [2, 3])
def test_a_result_that_lacks_an_entry_is_refused(version):
    saved = read_pickle(version, "result", "large")
    names = tuple(name.replace("metric_weights", "lost") for name in saved._state.names)
    damaged = dataclasses.replace(saved, _state=dataclasses.replace(saved._state, names=names))
    with pytest.raises(ValueError, match="lacks metric_weights"):
        SOLVES["large"].go_on(damaged, 1)


def test_a_state_that_was_saved_leaf_by_leaf_under_its_paths():
    saved = {}
    with np.load(releases.DATA / "optax_state.npz") as file:
        for path in (path for path in file if path.startswith("large/")):
            *parents, leaf = re.findall(r"\w+", path)[1:]
            functools.reduce(lambda node, key: node.setdefault(key, {}), parents, saved)[leaf] = (
                file[path]
            )
    run, (params, by_paths) = OPTAX_RUNS["large"], (saved["run"][i] for i in "01")
    like = run.start()[1]
    state = upgrade_state(by_paths, like=like)
    chex.assert_trees_all_equal(
        state.carried["metric_weights"], by_paths["carried"]["heading_diagonal_weights"]
    )
    continued, afresh = (run.go_on(jax.device_put(params), s, FURTHER)[0] for s in (state, like))
    later = saved["later"]
    assert distance(continued, later) < NEARER["large"] * distance(afresh, later)


@pytest.mark.parametrize("version", releases.SAVED)
def test_a_state_of_another_optimizer_is_refused(version):
    small, classical = (read_pickle(version, "optax", n)["state"] for n in ("small", "classical"))
    with pytest.raises(ValueError, match="another method"):
        upgrade_state(classical, like=OPTAX_RUNS["small"].start()[1])
    with pytest.raises(ValueError, match="shape"):
        upgrade_state(small, like=OPTAX_RUNS["small"].optimizer().init(releases.start(14)))


@pytest.mark.parametrize(("version", "name"), to_go_on("result"))
def test_a_result_opens_and_its_solve_goes_on(version, name):
    solve, saved = SOLVES[name], read_pickle(version, "result", name)
    loss = jax.vmap(releases.loss) if solve.is_vmapped else releases.loss
    assert_allclose(saved.fun, loss(saved.x), rtol=1e-5 if name == "float32" else 1e-12)
    assert (saved.hess_inv is not None) == (name == "with_errors") and repr(saved)
    gtol = None if (version, name) in JUDGED else 1e-2 if name == "float32" else 1e-5
    go_on = functools.partial(solve.go_on, saved, gtol=gtol)
    if solve.saved_after is not None:
        assert np.all(saved.status == Status.MAX_ITER) and np.all(saved.nit == SAVED_AFTER)
    if solve.saved_after is not None and (version, name) not in ON_OTHER_STEPS:
        continued, later = go_on(FURTHER, gtol=gtol and 0.0), read_later(version, "result", name)
        assert np.all(continued.nit == SAVED_AFTER + FURTHER)
        assert distance(continued.x, later) < NEARER[name] * distance(saved.x, later)
    if name == "large":  # x, the gradient, the direction and the diagonal
        kept, vectors = go_on(0)._state.arrays, [a for a in saved._state.arrays if a.size > 1000]
        assert sum(any(np.array_equal(a, b) for b in kept) for a in vectors) >= 4
    ended = go_on()
    assert np.all(ended.success)
    assert_is_the_minimum(ended.x, name)
    if name == "with_errors":
        chex.assert_trees_all_close(ended.stderr, saved.stderr, rtol=1e-4)


@pytest.mark.parametrize(("version", "name"), saved_as("batch"))
def test_a_batch_opens_whole(version, name):
    out = read_pickle(version, "batch", name)
    saved = out.results
    assert np.all(saved.nit == SAVED_AFTER) and repr(out) and len(out.to_pandas()) == saved.nit.size
    values = jax.vmap(releases.loss)(
        jax.tree.map(lambda a: a.reshape(-1, *a.shape[saved.fun.ndim :]), saved.x)
    )
    assert_allclose(saved.fun.ravel(), values, rtol=1e-12)


ON_TWO_DEVICES = """
import pickle, sys
import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from releases import OPTAX_RUNS, read_pickle
from ttcg_jax import upgrade_state

mesh = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Auto,))
run, saved = OPTAX_RUNS["large"], read_pickle(1, "optax", "large")
place = lambda tree: jax.tree.map(
    lambda leaf: jax.device_put(leaf, NamedSharding(mesh, P("rows") if leaf.ndim else P())), tree
)
state = upgrade_state(saved["state"], like=place(run.start()[1]))
params, state = run.go_on(place(saved["params"]), state, 1)
assert not any(leaf.is_fully_replicated for leaf in jax.tree.leaves(state.carried) if leaf.ndim)
with open(sys.argv[1], "wb") as file:
    pickle.dump(jax.device_get((params, state)), file)
"""


def test_a_state_saved_on_one_device_goes_on_sharded_over_two_and_then_on_one_again(tmp_path):
    settings, path = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}, tmp_path / "run"
    run_python("-c", ON_TWO_DEVICES, path, cwd=ROOT / "tests", x64=True, **settings)
    run, saved = OPTAX_RUNS["large"], read_pickle(1, "optax", "large")
    by_way_of_two = run.go_on(*jax.device_put(pickle.loads(path.read_bytes())), FURTHER - 1)
    on_one = run.go_on(saved["params"], upgrade_state(saved["state"], like=run.start()[1]), FURTHER)
    chex.assert_trees_all_close(by_way_of_two[0], on_one[0], atol=1e-8)
