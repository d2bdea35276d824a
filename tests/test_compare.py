"""`compare`: its rows are `minimize`'s, a failure stays in its row, and the tables add up."""

import math

import jax
import jax.numpy as jnp
import matplotlib.figure
import pytest

import ttcg_jax
from ttcg_jax import Comparison, compare, methods, problems, restarts
from ttcg_jax._compare.plan import group_cases, label_methods, list_cases
from ttcg_jax._compare.rows import Row
from ttcg_jax._compare.table import read_table
from ttcg_jax._papers import PAPERS
from ttcg_jax.problems import Problem


def damped(p, weight):
    return methods.Terms(d=weight * p.gy / p.gg_prev)


def faulty(p):
    return p.no_such_product


def raising(x):
    raise KeyError("no data")


def test_shared_program_gives_the_runs_of_minimize():
    traces = []

    def counted(x, size):
        traces.append(x.shape)
        return problems.get("raydan1").fun(x, size)

    own = Problem("counted", counted, jnp.ones, takes_size=True)
    mine = methods.from_rule(damped, weight=0.5)
    # The period is the true size, not the padded one.
    options = {"restart": restarts.periodic(), "max_iter": 9, "gtol": 1e-6}
    comparison = compare(["fr", mine], ["ext_powell", own], [5, 2e1], **options)
    rows = {(row.method, *row.case): row for row in comparison.rows}
    assert {row.case for row in rows.values()} == {
        *(("ext_powell", n) for n in (4, 20)),
        *(("counted", n) for n in (5, 20)),
    }
    assert traces == [(20,)]
    for label, method, name, n in (("fr", "fr", "raydan1", 5), ("damped", mine, "ext_powell", 20)):
        problem = problems.get(name)
        result = ttcg_jax.minimize(problem.fun, problem.x0(n), method=method, **options)
        row = rows[label, name.replace("raydan1", "counted"), n]
        assert (row.iterations, row.evaluations) == (result.nit, result.nfev)
        assert row.status == ttcg_jax.Status(int(result.status)).name
        assert row.grad_norm == pytest.approx(float(result.grad_norm), rel=1e-4)


def test_failures_are_rows_and_end_nothing(tmp_path):
    chosen = [
        Problem("raising", raising, jnp.ones),
        Problem("vector", lambda x: x, jnp.ones),
        Problem("short_start", jnp.sum, lambda n: jnp.ones(1)),
        Problem("nan", lambda x: jnp.sum(jnp.sqrt(-x)), jnp.ones),
        Problem("bowl", lambda x: jnp.sum((x - 2) ** 2), jnp.ones),
    ]
    with pytest.warns(RuntimeWarning, match="8 of 10 runs raised.*KeyError"):
        comparison = compare([methods.from_rule(faulty), "prp"], chosen, 5, dtype="float32")
    rows = {(row.method, row.problem): row for row in comparison.rows}
    assert "no_such_product" in rows["faulty", "bowl"].error
    assert "must return a scalar" in rows["prp", "vector"].error
    assert "shape (5,)" in rows["prp", "short_start"].error
    assert rows["prp", "nan"].status == "NOT_FINITE_AT_START"
    assert [key for key, row in rows.items() if row.success] == [("prp", "bowl")]

    comparison.to_csv(tmp_path / "runs.csv")
    assert repr(read_table(tmp_path / "runs.csv").rows) == repr(list(comparison.rows))


def row(problem, method, evaluations, success=True, value=0.0):
    return Row(problem, 10, method, "", success, evaluations // 2, evaluations, 0.5, value)


TABLE = Comparison(
    (
        *(row("easy", "a", 10), row("easy", "b", 20)),
        *(row("tie", "a", 6), row("tie", "b", 6)),
        *(row("hard", "a", 2, success=False), row("hard", "b", 100)),
        *(row("two_minima", "a", 4), row("two_minima", "b", 8, value=1.0)),
    )
)


def test_totals_with_failed_runs_and_without():
    assert TABLE.totals() == {"a": (4, 3, 11, 22, 2.0), "b": (4, 4, 67, 134, 2.0)}
    assert TABLE.totals(common=True) == {"a": (3, 3, 10, 20, 1.5), "b": (3, 3, 17, 34, 1.5)}
    cells = [cell.strip() for cell in str(TABLE).splitlines()[-1].strip("|").split("|")]
    assert cells == ["b", "4", "67 / 134", "17 / 34"]


def test_head_to_head_counts_a_failure_as_a_loss():
    assert TABLE.head_to_head("a", "b") == (2, 1, 1)
    assert TABLE.head_to_head("a", "b", value_tol=1e-3) == (1, 1, 1)
    assert TABLE.head_to_head("b", "a", "time") == (1, 0, 3)
    with pytest.raises(ValueError, match="Did you mean 'iterations'"):
        TABLE.head_to_head("a", "b", "iteration")


@pytest.mark.parametrize(("value_tol", "solved"), [(math.inf, 3 / 4), (1e-3, 2 / 3)])
def test_profile_ends_at_the_share_solved(value_tol, solved):
    ax = TABLE.plot(value_tol=value_tol, ax=matplotlib.figure.Figure().subplots())
    assert {line.get_label(): line.get_ydata()[-1] for line in ax.lines} == {"a": solved, "b": 1}


def test_padding_is_bounded():
    cases = list_cases("qf1", [10, 1000, 3000, 5000, 100_000])

    def sizes(pad):
        return {group.length: [case.n for case in group.cases] for group in group_cases(cases, pad)}

    assert sizes(pad=True) == {1000: [1000, 10], 5000: [5000, 3000], 100_000: [100_000]}
    assert sizes(pad=False) == {case.n: [case.n] for case in cases}


def test_methods_of_one_name_are_labelled_by_their_parameters():
    labels = label_methods(["fr", methods.dai_liao(0.1), methods.dai_liao(2.0)])
    assert list(labels) == ["fr", "dai_liao(t=0.1)", "dai_liao(t=2.0)"]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"methods": []}, ValueError, "no method"),
        ({"methods": ["fr", "fr"]}, ValueError, "Label them"),
        ({"methods": [damped]}, TypeError, "from_rule"),
        ({"problems": "rosenbrock"}, ValueError, "Did you mean 'ext_rosenbrock'"),
        ({"problems": [jnp.sum]}, TypeError, "Problem"),
        ({"problems": ["qf1", "andrei2008"]}, ValueError, "2 problems are called 'qf1'"),
        ({"sizes": []}, ValueError, "no size"),
        ({"sizes": 2.5}, TypeError, "integer"),
        ({"sizes": 0}, ValueError, "smallest size"),
        ({"gtol": -1.0}, ValueError, "gtol"),
        ({"dtype": "int32"}, ValueError, "float32 or float64"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        compare(**{"methods": ["fr"], "problems": "qf1"} | arguments)


def test_float64_needs_64_bit_mode():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        compare(["fr"], "qf1", dtype="float64")


@pytest.mark.parametrize("paper", PAPERS.values(), ids=list(PAPERS))
def test_rivals_share_their_papers_protocol(paper):
    own, *rivals = paper.methods.values()
    for rival in rivals:
        assert (rival.line_search, rival.restart) == (own.line_search, own.restart)
        assert rival._first_step == own._first_step
    assert paper.reported.keys() <= paper.methods.keys()
