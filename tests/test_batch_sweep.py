"""`sweep`, its table and picture, and `ttcg sweep`."""

import csv
import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest
from compilations import compilations

from ttcg_jax import line_searches, methods, minimize, problems, restarts, sweep
from ttcg_jax._cli import main
from ttcg_jax._cli import sweep as command

PROBLEM = problems.get("ext_rosenbrock")
X0 = np.array([-1.2, 1, -1.2, 1])
# Out of alphabetical order, in which a pytree would put the names.
GRID = {"phi2": [0.0, 0.4], "phi1": [0.0, 0.3, 1.0]}
OPTIONS = {"line_search": "strong_wolfe", "max_iter": 100, "gtol": 1e-6}
traces = []


def rosenbrock(x):
    traces.append(1)
    return PROBLEM.fun(x)


@pytest.fixture(scope="module")
def swept():
    return sweep(rosenbrock, X0, grid=GRID, **OPTIONS)


def test_cells_agree_with_solo_runs_and_the_best_is_the_cheapest_success(swept):
    # Two programs round differently, which a long run amplifies, so the first steps are compared.
    short = OPTIONS | {"max_iter": 6}
    begun, ended = jax.device_get(
        (sweep(rosenbrock, X0, grid=GRID, **short).results, swept.results)
    )
    costs = {}
    for i, j in np.ndindex(2, 3):
        cell = {"phi2": GRID["phi2"][i], "phi1": GRID["phi1"][j]}
        solo = minimize(rosenbrock, X0, method=methods.jameel_abdullah(**cell), **short)
        assert (begun.status[i, j], begun.nfev[i, j]) == (solo.status, solo.nfev)
        np.testing.assert_allclose(begun.x[i, j], solo.x, atol=1e-8)
        assert not ended.success[i, j] or np.allclose(ended.x[i, j], 1, atol=1e-4)
        costs[tuple(cell.items())] = ended.nfev[i, j] if ended.success[i, j] else np.inf
    assert len(np.unique(begun.fun.round(6))) > 2 and len(set(costs.values())) > 2
    assert swept.best == dict(min(costs, key=costs.get))
    assert list(jax.jit(lambda out: out)(swept).grid) == list(GRID)


def test_other_values_compile_nothing_and_no_success_has_no_best(swept):
    grid = {"phi2": [0.1, 0.2], "phi1": [0.5, 0.6, 0.7]}
    with compilations() as names:
        out = sweep(rosenbrock, X0, grid=grid, **OPTIONS | {"max_iter": 1})
    assert names == []
    assert out.best is None
    assert len(out.plot(matplotlib.figure.Figure().subplots()).collections[0].get_offsets()) == 6


def test_a_cheap_failure_is_not_the_best(swept):
    nfev = np.where(swept.results.success, swept.results.nfev, 1)
    assert (nfev == 1).any()
    changed = dataclasses.replace(swept, results=dataclasses.replace(swept.results, nfev=nfev))
    assert changed.best == swept.best


def test_the_table_has_a_labelled_row_for_each_cell(swept):
    table = swept.to_pandas().set_index(["phi2", "phi1"])
    assert list(table) == ["success", "status", "nit", "nfev", "fun", "grad_norm"]
    assert table.status[0.0, 0.0] == "MAX_ITER"
    np.testing.assert_array_equal(table.nfev.unstack(), swept.results.nfev)


def test_the_heat_map_marks_failures_and_the_best(swept):
    ax = swept.plot(matplotlib.figure.Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("phi2", "phi1")
    failed = ~np.asarray(swept.results.success)
    np.testing.assert_array_equal(ax.images[0].get_array().mask, failed.T)
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), np.argwhere(failed))
    best = [GRID[name].index(value) for name, value in swept.best.items()]
    np.testing.assert_array_equal(ax.patches[0].get_center(), best)


@pytest.mark.thorough
def test_constants_of_every_part_combine_with_starts_and_sizes():
    sizes, x0 = [2, 4, 4], np.stack([X0, X0, X0 / 2])
    grid = {"tau": [0.5], "line_search.tau": [1.0, 50.0], "threshold": [0.2, 5.0]}

    def options(tau=1.0, search_tau=1.0, threshold=0.2):
        return {
            "method": methods.liu_xu(tau),
            "line_search": line_searches.grippo_lucidi(search_tau),
            "restart": restarts.any_of(restarts.periodic(), restarts.powell(threshold)),
            "max_iter": 8,
            "gtol": 1e-9,
        }

    out = sweep(PROBLEM.fun, x0, grid=grid, sizes=sizes, batch_size=5, **options())
    assert out.results.x.shape == (1, 2, 2, 3, 4)
    table = out.to_pandas()
    assert table.fun.nunique() > 6
    for row in table[table.n == 4].itertuples(index=False):
        solo = minimize(PROBLEM.fun, x0[row.member], **options(*row[:3]))
        assert row.fun == pytest.approx(float(solo.fun), rel=1e-8)
    with pytest.raises(ValueError, match="one or two parameters"):
        out.plot()


@pytest.mark.thorough
def test_a_traced_grid_over_many_data_sets():
    @jax.jit
    def solve(c2, centres):
        def fun(x, centre):
            return jnp.sum(jnp.cosh(x - centre))

        return sweep(fun, X0, centres, method="prp", grid={"c2": c2}, batched_args=True, gtol=1e-7)

    out = solve(np.array([0.01, 0.9]), np.array([1.0, 2.0, 3.0]))
    np.testing.assert_allclose(out.results.x[..., 0], [[1, 2, 3]] * 2, atol=1e-5)
    assert out.best == {"c2": (0.01, 0.9)[out.results.nfev.sum(1).argmin()]}
    assert out.plot(matplotlib.figure.Figure().subplots()).images[0].get_array().shape == (1, 2)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "at least one parameter"),
        ({"phi1": []}, "at least one real number"),
        ({"phi1": 0.3}, "list or a vector"),
        ({"phi1": ["a"]}, "real number"),
        ({"phi1": [np.nan]}, "finite"),
        ({"phi3": [0.1]}, "Did you mean 'phi"),
        ({"accelerate": [0, 1]}, "Unknown parameter"),
        ({"memory": [0, 5]}, "cannot be swept"),
        ({"c2": [0.5, 1.5]}, "c2 must be between 0 and 1"),
        ({"c1": [1e-4, 0.3], "c2": [0.2, 0.9]}, "c1 < c2"),
        ({"threshold": [-1]}, "threshold must be positive"),
        ({"c2": [0.5], "line_search.c2": [0.5]}, "twice"),
    ],
)
def test_a_bad_grid_is_refused_before_tracing(grid, message):
    traces.clear()
    with pytest.raises(ValueError, match=message):
        sweep(rosenbrock, X0[:2], grid=grid)
    assert not traces


def read(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


SMALL = ["-n", "4", "8", "--grid", "phi1=0.1:0.5:3", "phi2=0,0.4"]


def test_the_command_writes_rows_and_a_picture(tmp_path, capsys):
    table, picture = tmp_path / "rows.csv", tmp_path / "map.png"
    arguments = ["sweep", "ext_trigonometric", *SMALL, "--csv", str(table), "--plot", str(picture)]
    assert main(arguments) == 0
    assert "12 of 12 solved; best at phi1 = " in capsys.readouterr().out
    rows = read(table)
    assert ",".join(rows[0]) == "problem,phi1,phi2,n,success,status,nit,nfev,fun,grad_norm"
    assert list(rows[7].values())[:5] == ["ext_trigonometric", "0.3", "0.4", "8", "True"]
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert main([*arguments, "--max-iter", "0"]) == 1


def test_an_interrupted_suite_keeps_its_rows(tmp_path, monkeypatch):
    def interrupted(fun, *arguments, **options):
        if fun is problems.suite("jameel2019")[1].fun:
            raise KeyboardInterrupt
        return sweep(fun, *arguments, **options)

    monkeypatch.setattr(command, "sweep", interrupted)
    assert main(["sweep", "jameel2019", *SMALL, "--csv", str(tmp_path / "rows.csv")]) == 130
    assert [row["problem"] for row in read(tmp_path / "rows.csv")] == ["ext_trigonometric"] * 12


def test_an_old_table_goes_only_once_the_new_one_replaces_all_of_it(tmp_path, monkeypatch):
    def interrupted(fun, *arguments, **options):
        if fun is not problems.get("ext_trigonometric").fun:
            raise KeyboardInterrupt
        return sweep(fun, *arguments, **options)

    def run(name):
        code = main(["sweep", name, *SMALL, "--csv", str(tmp_path / "rows.csv")])
        return code, [path.read_text() for path in sorted(tmp_path.glob("rows.old*.csv"))]

    monkeypatch.setattr(command, "sweep", interrupted)
    (tmp_path / "rows.csv").write_text(mine := "problem,my notes\n")
    assert run("ext_trigonometric") == run("ext_trigonometric") == (0, [mine])
    whole = (tmp_path / "rows.csv").read_text()
    assert run("hager") == (130, [mine])
    assert run("jameel2019") == (130, [mine, whole])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("jameel219", "Did you mean 'jameel2019'"),
        ("hager --grid phi1", "is not like"),
        ("hager --grid phi1=0:1:0", "is not like"),
        ("hager --grid phi1=0 phi1=1", "twice"),
        ("hager --method fr", "Unknown parameter of fr"),
        ("hager -n 1e13", "GiB"),
        ("hager --grid phi1=0:1:10000 phi2=0:1:10000", "fewer values"),
        ("ext_rosenbrock -n 7", "multiple of 2"),
        ("hager --batch-size 0", "at least 1"),
        ("hager --plot map.txt", "picture's format"),
        ("hager --plot missing/map.png", "no folder"),
        ("hager --plot map.png --grid phi1=0 phi2=0 c2=0.5", "one or two"),
    ],
)
def test_the_command_refuses_a_mistake_and_spares_an_old_table(
    arguments, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows.csv").write_text("old")
    assert main(["sweep", *arguments.split(), "--csv", "rows.csv"]) == 2
    assert message in capsys.readouterr().err
    assert (tmp_path / "rows.csv").read_text() == "old"
