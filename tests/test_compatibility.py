"""What one release did and a later one did not. Few of these need a solve to be compiled."""

import collections
import dataclasses
import enum
import os
import pickle
import tempfile
import typing
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import optax
import pytest
import releases
from numpy.testing import assert_allclose

import ttcg_jax
from ttcg_jax import Comparison, line_searches, minimize, multistart, upgrade_state
from ttcg_jax._batch.arguments import check_batch
from ttcg_jax._compare.rows import Row
from ttcg_jax._solve.arguments.objective import check_objective
from ttcg_jax._solve.arguments.unknowns import parted
from ttcg_jax._solve.compiling.capture import can_trace

QUICK = {"method": "prp", "gtol": 1e-7}
Plain = collections.namedtuple("Plain", "w other rider")
W, COUNTS = np.zeros(6), np.array([1, 2, 6])


def model(annotation, other, rider, kind="dataclass"):
    fields = [("w", jax.Array), ("other", annotation), ("rider", object)]
    if kind == "tuple":
        return typing.NamedTuple("Model", fields)(W, other, rider)
    made = dataclasses.make_dataclass("Model", fields)
    return jax.tree_util.register_dataclass(made)(W, other, rider)


def adds(m):
    return jnp.sum(m.w) + sum(jnp.sum(a * 1.0) for a in jax.tree.leaves(m.other))


def indexes(m):
    return jnp.sum(jnp.asarray(m.w)[m.other])


def reshapes(m):
    return jnp.sum(m.w.reshape(m.other))


def repeats(m):
    return sum(jnp.sum(m.w) for _ in range(m.other))


@pytest.mark.parametrize(
    ("x0", "fun", "is_fitted", "warning"),
    [
        (model(jax.Array, COUNTS, False), adds, False, None),
        (model(jax.Array, COUNTS > 1, False), adds, False, None),
        (model(jax.Array, COUNTS, "name", "tuple"), adds, False, None),
        (model(tuple[int, int], (2, 3), True), adds, False, None),
        (model(int | None, 2, True), adds, False, None),
        (model("int", 2, "name", "tuple"), adds, False, None),
        (model(object, 2, "name"), adds, False, None),
        (model(tuple, (2, 3), True), reshapes, False, None),
        (model(float, 2, abs), repeats, False, None),
        (Plain(W, (2, 3), "name"), reshapes, False, None),
        (Plain(W, 2, "name"), repeats, False, None),
        (Plain(W, np.array([0, 0, 1]), "name"), indexes, False, None),
        (Plain(W, COUNTS, False), adds, False, "held as data. To fit it, give it as floats"),
        (Plain(W, 2, "name"), adds, True, "fitted as an unknown. .* declare its field int"),
        (model(float, 1, abs), adds, True, "fitted"),
        (model(jax.typing.ArrayLike, jnp.array(1), False), adds, True, "fitted"),
        (Plain(None, COUNTS, False), lambda m: jnp.sum(m.other), True, None),
        (Plain(W, COUNTS, None), adds, True, None),
        ({"w": W, "other": 2, "rider": "name"}, None, True, None),
    ],
)
def test_the_rule_for_a_models_integers(x0, fun, is_fitted, warning, as_users_write):
    def works(x, frozen):
        return can_trace(check_objective(fun, (), False, None)._replace(frozen=frozen), x)

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        x, frozen = parted(x0, can_trace=works)
    assert bool(jax.tree.leaves(x["other"] if isinstance(x, dict) else x.other)) == is_fitted
    assert [w.filename for w in seen] == [__file__] * bool(warning)
    if warning:
        with pytest.warns(UserWarning, match=rf"x0\.other .*{warning}"):
            parted(x0, can_trace=works)
    assert parted(frozen.onto(x), is_solved=True)[1].leaves.keys() == frozen.leaves.keys()


def test_a_model_is_fitted_around_its_data_and_its_dropout_of_zero(as_users_write):
    class Model(eqx.Module):
        rate: jax.Array
        counts: jax.Array
        dropout: eqx.nn.Dropout

    start = Model(jnp.zeros(()), jnp.asarray(COUNTS), eqx.nn.Dropout(0))
    found = minimize(lambda m: jnp.sum((m.dropout(m.rate) - m.counts) ** 2), start, **QUICK)
    assert found.success and found.x.counts.tolist() == [1, 2, 6] and found.x.dropout.p == 0
    assert_allclose(found.x.rate, 3, rtol=1e-6)


def test_a_batch_of_models_has_the_same_rule(as_users_write):
    def fitted(fun, other):
        starts = Plain(np.zeros((2, 6)), other, "name")
        request = check_batch(lambda m, _: fun(m), starts, W[:2], {}, "starts", True, None)
        return bool(jax.tree.leaves(request.members.x0.other))

    with pytest.warns(UserWarning, match=r"starts\.other is an integer"):
        assert fitted(adds, np.array([1, 2]))
    assert not fitted(indexes, np.array([1, 2])) and not fitted(indexes, np.ones((2, 3), int))
    assert not fitted(adds, 2)


def test_a_function_may_hold_what_cannot_be_flattened():
    key = enum.Enum("Key", "a b")
    table = {key.a: jnp.ones(()), key.b: 2.0}
    fun = jax.tree_util.Partial(lambda table, x: jnp.sum((x - table[key.b]) ** 2), table)
    jac = jax.tree_util.Partial(lambda table, x: 2 * (x - table[key.b]), table)
    assert_allclose(minimize(fun, np.zeros(3), jac=jac, **QUICK).x, 2)
    jax.eval_shape(lambda: multistart(fun, np.zeros((2, 3)), **QUICK))


def test_a_lowered_precision_changes_no_results_structure_and_is_still_named():
    x, table = jnp.zeros(4, "float32"), jnp.eye(4, dtype="float32")

    def solve(precision):
        with jax.default_matmul_precision(precision):
            return minimize(lambda x, a: jnp.sum((a @ x - 1) ** 2), x, (table,), **QUICK)

    with jax.transfer_guard("disallow"):
        rough = solve("bfloat16")
    precise = jax.eval_shape(lambda: solve("highest"))
    assert jax.tree.structure(rough) == jax.tree.structure(precise) and rough.memory == 0
    failed = dataclasses.replace(rough, status=np.int32(ttcg_jax.Status.PRECISION_LIMIT))
    plain = dataclasses.replace(failed, _memory=np.int32(0))
    assert failed.message != plain.message

    # Release 0.4.0 gave such a result one more leaf.
    old = dataclasses.replace(plain, _has_rounded_products=np.True_)
    for saved in (old, upgrade_state(jax.tree.leaves(old), precise)):
        assert pickle.loads(pickle.dumps(saved)).message == failed.message and saved.memory == 0


def test_a_line_search_tells_whether_it_needs_the_length():
    assert line_searches.grippo_lucidi().needs_length
    assert line_searches.weak_wolfe(max_step=1.0).needs_length
    assert not (line_searches.strong_wolfe().needs_length or line_searches.armijo().needs_length)


OPTIMIZERS = {
    "direction": ttcg_jax.scale_by_ttcg,
    "search": lambda: ttcg_jax.ttcg(manifold={"w": ttcg_jax.manifolds.Sphere()}),
    "chain": lambda: ttcg_jax.ttcg(learning_rate=1.0),
    "classical": lambda: optax.masked(ttcg_jax.scale_by_ttcg("beale"), {"w": True, "b": True}),
}


@pytest.mark.parametrize(
    ("name", "size"), [*((name, 12) for name in OPTIMIZERS), ("direction", 1200)]
)
def test_tree_map_params_finds_the_parts_that_are_like_the_parameters(name, size):
    optimizer = OPTIMIZERS[name]()
    state = jax.eval_shape(optimizer.init, releases.start(size))
    marked = optax.tree_map_params(
        optimizer,
        lambda _, key: key,
        state,
        {"w": "w", "b": "b"},
        transform_non_params=lambda _: "",
    )
    for path, mark in jax.tree.leaves_with_path(marked):
        assert mark == {"['w']": "w", "['b']": "b"}.get(str(path[-1]), "")
    assert jax.tree.structure(marked) == jax.tree.structure(state)


def test_tree_map_params_leaves_alone_the_entries_that_it_cannot_tell():
    state = jax.eval_shape(ttcg_jax.ttcg().init, releases.start())
    mapped = optax.tree_map_params(ttcg_jax.ttcg(), lambda _: "like", state)
    assert mapped.grad == {"w": "like", "b": "like"} and mapped.carried == state.carried


def comparison(*labels):
    rows = (
        Row("p", 10, label, "CONVERGED", True, 1, 10 + i, 0.5, 0.0, 0.0)
        for i, label in enumerate(labels)
    )
    return Comparison(tuple(rows))


def drawn(comparison):
    return [
        line.get_label() for line in comparison.plot(ax=matplotlib.figure.Figure().subplots()).lines
    ]


def test_a_profile_leaves_out_only_true_cells(monkeypatch):
    def run_all(entrants, *_):
        labels = [c for label, e in entrants.items() for c in getattr(e, "labels", [label])]
        return comparison(*labels).rows

    monkeypatch.setattr(pytest.importorskip("ttcg_jax._compare.compare"), "run_all", run_all)
    labels = [f"dai_liao[t={t}]" for t in range(1, 7)]
    assert drawn(comparison(*labels)) == labels
    assert drawn(ttcg_jax.compare("dai_liao", "hager", grid={"t": range(1, 7)})) == labels[:4]
    labels = [f"mine[a={a}, b=1]" for a in range(6)]
    assert drawn(ttcg_jax.compare(dict.fromkeys(labels, "prp"), "hager")) == labels


def test_a_table_is_written_into_the_file_that_is_open(tmp_path):
    with tempfile.NamedTemporaryFile("r", dir=tmp_path) as file:
        os.link(file.name, link := tmp_path / "link.csv")
        for labels in (("first", "second"), ("third",)):
            comparison(*labels).to_csv(file.name)
            file.seek(0)
            assert [line.split(",")[2] for line in file] == ["method", *labels]
            assert Comparison.from_csv(link) == comparison(*labels)
        assert len(list(tmp_path.iterdir())) == 2


def test_an_empty_file_is_written_in_place_where_there_are_no_hard_links(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    with tempfile.NamedTemporaryFile("r", dir=tmp_path) as file:
        comparison("first").to_csv(file.name)
        assert "first" in file.read()
        comparison("second").to_csv(file.name)
        assert Comparison.from_csv(file.name) == comparison("second")
