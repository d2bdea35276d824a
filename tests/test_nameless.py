"""Results that a release saved with Orbax or Equinox open whole through `upgrade_state`.

So do today's after the state has changed again. `nameless.py` wrote the files.
"""

import dataclasses
import functools
import re
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import nameless
import numpy as np
import pytest
import releases
from nameless import TARGET, WEIGHTS, arrays_in, unpickled
from numpy.testing import assert_allclose

from ttcg_jax import Constraint, Result, minimize, multistart, upgrade_state
from ttcg_jax._solve.results import checkpoint, formats

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:orbax", "ignore::UserWarning:orbax"
)

CALLS = nameless.calls()
PUBLIC = [field.name for field in dataclasses.fields(Result) if field.name[0] != "_"]
# Each kind of result is traced once, which takes most of a second. The quick tests take these.
QUICK = {"small", "with_errors", "constrained", "constrained_midway"}
CASES = [
    pytest.param(version, name, marks=[] if name in QUICK else pytest.mark.thorough)
    for version in (1, 2, 3, 4)
    for name in [*nameless.names(version), "multistart"]
]
# Where the plane meets the ball; and the multipliers there.
ON_BOTH = 1 / 3 + (TARGET - 2 / 3) / np.sqrt(7)
MULTIPLIERS = {"ball": np.sqrt(7) - 1, "plane": (4 - 2 * np.sqrt(7)) / 3}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """From a format and a name to what Orbax restores, and the leaves that Equinox wrote."""
    import orbax.checkpoint as ocp

    @functools.cache
    def opened(version):
        folder = nameless.unpack(version, tmp_path_factory.mktemp("nameless"))
        with ocp.StandardCheckpointer() as checkpointer:
            return folder, checkpointer.restore(folder / "orbax")

    def both(version, name):
        folder, restored = opened(version)
        return restored[name], list(arrays_in(folder / f"{name}.eqx"))

    return both


def go_on(name, start, **more):
    fun, _, options, _ = CALLS[name]
    return minimize(fun, start, **options, **more)


@functools.cache
def _like(is_of_format_4, name):
    if name == "multistart":
        batch = functools.partial(multistart, releases.loss, releases.starts())
        return jax.eval_shape(nameless.constrained_batch if is_of_format_4 else batch)
    if is_of_format_4:
        return jax.eval_shape(lambda: go_on(name, CALLS[name][1]))
    solve = releases.SOLVES[name]
    return jax.eval_shape(lambda: solve.go_on(solve.start()))


def like(version, name):
    return _like(version == 4, "constrained" if name == "constrained_midway" else name)


def entries(state):
    return checkpoint._leaves(jax.device_get(state))


@pytest.mark.parametrize(("version", "name"), CASES)
def test_it_opens_as_its_pickle_does(version, name, saved):
    by_orbax, by_position = (upgrade_state(s, like(version, name)) for s in saved(version, name))
    chex.assert_trees_all_equal(*(jax.tree.map(np.nan_to_num, r) for r in (by_orbax, by_position)))
    found, old = (getattr(r, "results", r) for r in (by_orbax, unpickled(version, name)))
    for field in PUBLIC:
        if getattr(old, field) is not None:
            np.testing.assert_equal(
                *(jax.device_get(jax.tree.leaves(getattr(r, field))) for r in (found, old))
            )
    assert np.all(found.message == old.message) and np.all(found.memory == old.memory)
    assert repr(by_orbax)
    if found.hess_inv is not None:
        assert not any(np.any(leaf) for leaf in jax.tree.leaves(found.undetermined))
    if old._state is not None and old.multipliers is None:
        assert (found._state.made_by, found._state.verifies) == (
            old._state.made_by,
            old._state.verifies,
        )
        chex.assert_trees_all_equal(*(jax.tree.leaves(r._state) for r in (found, old)))
        if version > 1:
            assert formats.by_shelf(found._state.names) == formats.by_shelf(old._state.names)
    # What was upgraded may be saved again.
    for again in (by_orbax, jax.tree.leaves(by_orbax))[: 1 + (found._memory is not None)]:
        again = upgrade_state(again, like(version, name))
        np.testing.assert_equal(*jax.device_get([jax.tree.leaves(r) for r in (again, by_orbax)]))


@pytest.mark.thorough
def test_one_of_format_1_goes_on_as_its_release_did(saved):
    """Those of the later formats have the very names of their pickles, which go on elsewhere."""
    upgraded = upgrade_state(saved(1, "small")[0], like(1, "small"))
    found = releases.SOLVES["small"].go_on(upgraded, releases.FURTHER, gtol=0.0).x["w"]
    later = releases.read_later(1, "result", "small")["w"]
    assert np.linalg.norm(found - later) < 0.1 * np.linalg.norm(upgraded.x["w"] - later)


@pytest.mark.parametrize("name", ["constrained", "constrained_midway"])
def test_a_constrained_result_keeps_its_multipliers(name, saved):
    old = unpickled(4, name)
    upgraded = upgrade_state(saved(4, name)[0], like(4, name))
    for state in (upgraded._state, checkpoint.of_format_4(old, old._course)):
        (kept,) = entries(state)["constraints_multipliers"]
        assert_allclose(kept, list(MULTIPLIERS.values()), atol=0.3)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["constrained", "constrained_midway"])
def test_a_constrained_result_goes_on_to_the_answer(name, saved):
    old = unpickled(4, name)
    for start in (old, upgrade_state(saved(4, name)[0], like(4, name))):
        result = go_on(name, start, gtol=1e-6)
        assert result.success
        assert_allclose(result.x, ON_BOTH, atol=1e-4)
        chex.assert_trees_all_close(result.multipliers, MULTIPLIERS, atol=1e-3)


@pytest.mark.thorough
def test_a_chain_of_equalities_goes_on(saved):
    upgraded = upgrade_state(saved(4, "chain_midway")[1], like(4, "chain_midway"))
    steps = 0.1 * np.arange(20)
    for start in (unpickled(4, "chain_midway"), upgraded):
        result = go_on("chain_midway", start)
        assert result.success
        assert_allclose(result.x, steps - np.average(steps, weights=WEIGHTS), atol=1e-4)


@functools.cache
def constrained():
    """A result of today's format, whose every number is zero."""
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like(4, "constrained"))


def test_multipliers_are_never_lost_in_silence():
    old, today = unpickled(4, "constrained"), constrained()
    lost = {name: a for name, a in old._course.items() if name != "schedule_multipliers"}
    names = tuple(name.replace("constraints_multipliers", "lost") for name in today._state.names)
    for damaged in (
        dataclasses.replace(old, _course=lost),
        dataclasses.replace(today, _state=dataclasses.replace(today._state, names=names)),
    ):
        with pytest.raises(ValueError, match=r"damaged: it lacks \w+_multipliers"):
            go_on("constrained", damaged)
    with pytest.warns(UserWarning, match="for 2 constraint values, but there are now 1"):
        jax.eval_shape(lambda: minimize(nameless.distance, old, constraints=Constraint(jnp.sum, 1)))


def test_a_like_of_another_solve_is_refused(saved):
    by_orbax, by_position = saved(3, "with_errors")
    with pytest.raises(ValueError, match=r"has .*hess_inv.*, which like lacks"):
        upgrade_state(by_orbax, like(3, "small"))
    with pytest.raises(ValueError, match="has no hess_inv"):
        upgrade_state(saved(3, "small")[0], like(3, "with_errors"))
    with pytest.raises(ValueError, match="another kind of solve"):
        upgrade_state(saved(3, "large")[0], like(3, "small"))
    for leaves in (by_position, saved(3, "small")[1][:-3]):
        with pytest.raises(ValueError, match="leaves are no state"):
            upgrade_state(leaves, like(3, "small"))


def test_a_model_keeps_its_names_and_flags():
    result = unpickled(3, "small")
    model = {"flag": True, "name": "tanh", "size": 3, **result.x}
    leaves = [np.asarray(a) for a in jax.tree.leaves(dataclasses.replace(result, x=model))]
    target = dataclasses.replace(like(3, "small"), x=model | {"flag": False})
    found = upgrade_state([a for a in leaves if a.dtype.kind != "U"], target).x
    assert found["flag"] is True and (found["name"], found["size"]) == ("tanh", 3)


def test_a_state_with_other_entries_tells_their_names():
    """Here a release has stored one entry in the place of another, and the shapes are the same."""

    def solve(start, **more):
        return minimize(nameless.bowl, start, method="prp", gtol=1e-6, **more)

    def with_entry(name):
        named = checkpoint.stored.named

        def more(parts):
            return named(parts) | ({} if isinstance(parts, dict) else {name: jnp.float64(7)})

        return mock.patch.object(checkpoint.stored, "named", more)

    with with_entry("dropped"):
        old = solve(np.zeros(4), max_iter=2)
    names = tuple(name.replace("dropped", "added") for name in old._state.names)
    label = formats.label(names, old._state.version, old._state.made_by)
    target = dataclasses.replace(old, _state=dataclasses.replace(old._state, names=names))
    assert label and checkpoint._is_labelled_so(old._state)
    assert not checkpoint._is_labelled_so(target._state)

    upgraded = upgrade_state(jax.tree.leaves(old), target)
    found, expected = entries(upgraded._state), entries(old._state)
    (unknown,) = found.keys() - expected.keys()
    assert re.fullmatch(r"#\d+", unknown) and found.pop(unknown) == expected.pop("dropped")
    np.testing.assert_equal(found, expected)
    assert checkpoint._is_labelled_so(upgraded._state)

    integers = old._state.integers.at[-2].add(1)
    newer = dataclasses.replace(old, _state=dataclasses.replace(old._state, integers=integers))
    with pytest.raises(ValueError, match="newer ttcg-jax"):
        upgrade_state(jax.tree.leaves(newer), target)
