"""`compare` with a grid: each cell is a method, in the tables and in the pictures."""

import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest

from ttcg_jax import Comparison, compare, line_searches, methods
from ttcg_jax._compare.grid import cells_by_method, with_grid
from ttcg_jax._compare.rows import Row
from ttcg_jax._solve.arguments.options import check_options
from ttcg_jax.problems import Problem


@pytest.fixture
def ax():
    return matplotlib.figure.Figure().subplots()


@pytest.mark.thorough
def test_cells_are_the_runs_of_their_methods_and_share_a_program():
    traces = []

    def damped(p, weight):
        traces.append(1)
        return methods.Terms(d=weight * p.gy / p.gg_prev)

    def method(weight=1.0, c2=0.1):
        search = line_searches.strong_wolfe(c2=c2)
        return methods.from_rule(damped, line_search=search, weight=weight)

    chosen = ["ext_powell", "raydan1", Problem("raising", lambda x: x[0][0], jnp.ones)]
    grid, options = {"weight": [1.0, 0.0, 0.5], "c2": [0.1, 0.9]}, {"gtol": 1e-2, "max_iter": 9}
    cells = {
        f"damped[weight={weight:g}, c2={c2}]": method(weight, c2)
        for weight in grid["weight"]
        for c2 in grid["c2"]
    }
    with pytest.warns(RuntimeWarning, match="12 of 36 runs raised"):
        rows = {
            row.run: row for row in compare([method()], chosen, [8, 30], grid=grid, **options).rows
        }
    assert len(traces) < len(cells)
    alone = compare(cells, chosen[:2], [8, 30], **options).rows
    assert len({row.evaluations for row in alone}) > 6
    for row in alone:
        assert rows[row.run][:7] == row[:7]
        assert rows[row.run].value == pytest.approx(row.value, rel=1e-6)


def test_a_grid_beside_a_method_that_lacks_its_parameter():
    out = compare(["dai_liao", "scipy:CG"], "hager", [5, 9], grid={"t": [0.1, 9]}, gtol=1e-4)
    solved = {label: total.solved for label, total in out.totals().items()}
    assert solved == {"dai_liao[t=0.1]": 2, "dai_liao[t=9]": 2, "scipy:CG": 2}
    first, second = out.rows[:2]
    assert first.seconds / first.evaluations == pytest.approx(second.seconds / second.evaluations)


def test_each_method_is_varied_over_its_own_parameters():
    entrants = {name: check_options(name) for name in ("jameel_abdullah", "dai_liao", "fr")}
    fine = 0.3 + np.array([0, 1e-8])
    varied = with_grid(entrants, {"phi1": np.float32([-0.1, 1e-7]), "t": fine})
    assert varied["fr"] is entrants["fr"]
    labels = varied["jameel_abdullah"].labels + varied["dai_liao"].labels
    assert cells_by_method(labels) == {
        "jameel_abdullah": {
            "jameel_abdullah[phi1=-0.1]": {"phi1": -0.1},
            "jameel_abdullah[phi1=1e-07]": {"phi1": 1e-7},
        },
        "dai_liao": {"dai_liao[t=0.3]": {"t": 0.3}, "dai_liao[t=0.30000001]": {"t": 0.30000001}},
    }


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "at least one parameter"),
        ([0.1, 0.2], "at least one parameter"),
        ({"phi1": [0.1], "phi3": [0.1]}, "Did you mean 'phi"),
        ({"phi1": [0.1, 0.1]}, "repeats a value"),
        ({"c2": [2]}, "between 0 and 1"),
        ({"phi1": [1]}, "both a method and a cell"),
    ],
)
def test_a_bad_grid_is_refused(grid, message):
    with pytest.raises(ValueError, match=message):
        compare({"m": "jameel_abdullah", "m[phi1=1]": "fr"}, "hager", grid=grid)


def run(problem, label, evaluations, status="CONVERGED"):
    return Row(problem, 10, label, status, status == "CONVERGED", 1, evaluations, 0.5, 0.0, 0.0)


# The cheapest cell has a failure, and (a, b) = (2, 7) was not run.
STUDY = Comparison(
    (
        *(run("p", "m[a=1, b=7]", 1), run("q", "m[a=1, b=7]", 2, "MAX_ITER")),
        *(run(p, f"m[a={a}, b={b}]", 10 * a + b) for p in "pq" for a in (3, 1, 2) for b in (6, 5)),
        *(run(p, "m[a=3, b=7]", 37) for p in "pq"),
        *(run(p, "rival", 99) for p in "pq"),
    )
)


def test_the_best_has_the_fewest_failures_and_then_evaluations():
    assert STUDY.best == "m[a=1, b=5]"
    assert Comparison((run("p", "m", 1, "MAX_ITER"),)).best is None


def test_a_saved_study_draws_its_map(tmp_path, ax):
    STUDY.to_csv(tmp_path / "runs.csv")
    Comparison.from_csv(tmp_path / "runs.csv").plot_grid(ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    assert ax.images[0].get_array().tolist() == [[30, 50, 70], [32, 52, 72], [3, None, 74]]
    assert [(text.get_position(), text.get_text()) for text in ax.texts] == [((0, 2), "1")]
    assert ax.get_legend().get_texts()[0].get_text() == "1 failed: MAX_ITER"
    assert ax.patches[0].get_center().tolist() == [0, 0]


def test_the_profile_has_the_best_cells_and_every_other_method(ax):
    labels = {line.get_label() for line in STUDY.plot(ax=ax).lines}
    assert labels == {"rival", *(f"m[a={a}, b={b}]" for a in (1, 2) for b in (5, 6))}
    assert "best 4 of 8 cells" in ax.get_title()
    ax.clear()
    assert len(STUDY.plot(ax=ax, methods=["m[a=3, b=7]", "rival"]).lines) == 2


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: Comparison(STUDY.rows[-2:]).plot_grid(), "no grid"),
        (lambda: STUDY.plot_grid("rival"), "Choose from: m"),
        (lambda: STUDY.plot(methods=["rivl"]), "Did you mean 'rival'"),
        (lambda: STUDY.plot(value_tol=0), "Raise value_tol"),
        (lambda: Comparison((run("p", "m", 1), run("q", "n", 1))).plot(), "by all 2 methods"),
        (lambda: Comparison((*STUDY.rows, run("p", "m[c=1]", 1))).plot_grid(), "different param"),
    ],
)
def test_a_picture_that_cannot_be_drawn_says_why(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
