"""The `ttcg` command, as its user sees it."""

import csv
import dataclasses
import itertools
import re
import subprocess
import sys

import pytest

from ttcg_jax import methods, problems
from ttcg_jax._cli import main, reproduce
from ttcg_jax._compare.rows import Row
from ttcg_jax._compare.table import read_table
from ttcg_jax._papers import PAPERS

# Al-Bayati and Sharif's protocol, on two problems.
PAPER = "albayati2012"
OWN = list(PAPERS[PAPER].methods)


@pytest.fixture
def ttcg(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(reproduce, "_QUICK_PROBLEMS", 2)
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.fixture
def made_up_runs(monkeypatch):
    """Rows without solves. Each method's iterations count the commands so far."""
    commands = itertools.count(1)

    def run_all(options, cases, *_, **__):
        iterations = next(commands)
        for label, (problem, n) in itertools.product(options, cases):
            if label == "fr" and problem is not cases[0].problem:
                raise KeyboardInterrupt
            yield Row(problem.name, n, label, "CONVERGED_L2", True, iterations, 9, 0.1, 0.0, 0.0)

    monkeypatch.setattr(reproduce, "run_all", run_all)


def fields(out):
    return dict(re.split(r"\s{2,}", line, maxsplit=1) for line in out.splitlines())


def table_row(out, label):
    line = next(line for line in out.splitlines() if line.startswith(f"| {label} "))
    return [cell.strip() for cell in line.strip("|").split("|")[1:]]


def test_solve(ttcg):
    code, out, _ = ttcg("solve ext_rosenbrock -n 1e3")
    shown = fields(out)
    assert (code, shown["status"]) == (0, "CONVERGED")
    assert shown["problem"] == "ext_rosenbrock, n = 1000, float64"
    assert float(shown["max|g|"]) <= 1e-6 and float(shown["value"].split()[0]) < 1e-8
    assert 0 < int(shown["iterations"]) < int(shown["evaluations"])
    assert {"compile time", "run time"} <= shown.keys()


def test_failed_solve_exits_with_1(ttcg):
    options = "--method fr --line-search armijo --restart never --max-iter 2 --dtype float32"
    code, out, _ = ttcg(f"solve ext_rosenbrock -n 10 {options}")
    assert (code, fields(out)["status"], fields(out)["iterations"]) == (1, "MAX_ITER", "2")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("solve", "ttcg solve --help"),
        ("solve rosenbrock", "Did you mean 'ext_rosenbrock'"),
        ("solve ext_powell -n 10", "8 and 12"),
        ("solve qf1 -n 0", "smallest size"),
        *((f"solve qf1 -n {n}", "not a whole number") for n in ("1.5", "-3", "many", "inf", "nan")),
        ("solve qf1 -n 1e13", "GiB of memory"),
        ("solve qf1 -n 1e308", "GiB of memory"),
        ("solve qf1 --method ak4", "Did you mean 'ak3'"),
        ("solve qf1 --line-search wolfe", "weak_wolfe"),
        ("solve qf1 --gtol nan", "gtol must be"),
        ("solve qf1 --max-evals 0", "at least 1"),
        ("solve qf1 --dtype float16", "float32"),
        ("reproduce jameel", "Did you mean 'jameel2019'"),
        ("reproduce jameel2019 --methods ttgc", "Did you mean 'ttcg'"),
        (f"reproduce jameel2019 --out {sys.executable}", "exists"),
        ("list nothing", "problems"),
    ],
)
def test_a_mistake_is_one_line(ttcg, line, message):
    code, out, err = ttcg(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("ttcg: error: ") and message in err


def test_list(ttcg):
    assert {*methods._BY_NAME, *problems.names(), *PAPERS} <= set(ttcg("list")[1].split())
    assert ttcg("list problems")[1].splitlines() == list(problems.names())


def test_module_passes_on_the_exit_code():
    done = subprocess.run([sys.executable, "-m", "ttcg_jax", "solve", "?"], capture_output=True)
    assert done.returncode == 2 and b"Traceback" not in done.stderr


def test_reproduce_writes_rows_totals_and_profiles(ttcg, tmp_path):
    code, out, err = ttcg(f"reproduce {PAPER} --quick --out here --methods {' '.join(OWN)}")
    rows = read_table(tmp_path / "here/runs.csv").rows
    assert code == 0 and "4/4" in err
    assert [row.status for row in rows] == ["CONVERGED_L2"] * 4
    own = [row for row in rows if row.method == OWN[0]]
    totals = f"{sum(row.iterations for row in own)} / {sum(row.evaluations for row in own)}"
    assert table_row(out, OWN[0]) == ["2", totals, totals]
    assert (tmp_path / "here/totals.md").read_text() == out
    pictures = {path.stem for path in tmp_path.glob("here/*.png")}
    assert pictures == {"iterations", "evaluations", "time"}


@pytest.mark.usefixtures("made_up_runs")
class TestReproduceWithoutPictures:
    @pytest.fixture(autouse=True)
    def no_matplotlib(self, monkeypatch):
        monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)

    def test_full_run_shows_the_papers_totals_and_names_the_extra(self, ttcg):
        code, out, err = ttcg(f"reproduce {PAPER}")
        assert table_row(out, OWN[0]) == ["350", "350 / 3150", "350 / 3150", "11090 / 52387"]
        assert code == 0 and "`plot` extra" in err

    def test_methods_are_run_again_and_the_others_kept(self, ttcg, monkeypatch):
        monkeypatch.setitem(PAPERS, PAPER, dataclasses.replace(PAPERS[PAPER], sizes=(100,)))
        ttcg(f"reproduce {PAPER}")
        out = ttcg(f"reproduce {PAPER} --methods ttcg")[1]
        assert [table_row(out, label)[1] for label in (OWN[0], "ttcg")] == ["35 / 315", "70 / 315"]

    def test_interruption_keeps_the_rows(self, ttcg, tmp_path):
        code, _, err = ttcg(f"reproduce {PAPER} --quick --methods hs fr")
        rows = read_table(tmp_path / f"results/{PAPER}-quick/runs.csv").rows
        assert code == 130 and "runs.csv" in err
        assert [row.method for row in rows] == ["hs", "hs", "fr"]
        assert "Left out fr" in ttcg(f"reproduce {PAPER} --quick --methods dy")[2]

    def test_a_spreadsheets_table_is_read_and_its_added_column_kept(self, ttcg, tmp_path):
        path, command = tmp_path / "runs.csv", f"reproduce {PAPER} --quick --out . --methods"
        ttcg(f"{command} hs dy")
        header, *lines = path.read_text().replace(",", ";").replace(".", ",").splitlines()
        lines = [f"Größe {i};{line}" for i, line in enumerate(lines)]
        path.write_text("\n".join(["My runs", f"Note;{header.upper()}", *lines]), "utf-16")
        code, out, err = ttcg(f"{command} dy prp")
        assert code == 0 and "'My runs'" in err
        assert [table_row(out, name)[1] for name in ("hs", "dy")] == ["2 / 18", "4 / 18"]
        notes = [row["Note"] for row in csv.DictReader(path.read_text("utf-8").splitlines())]
        assert notes == ["Größe 0", "Größe 1", "Größe 2", "Größe 3", "", ""]

    def test_an_unreadable_cell_is_named_and_the_file_left(self, ttcg, tmp_path):
        path, command = tmp_path / "runs.csv", f"reproduce {PAPER} --quick --out . --methods"
        ttcg(f"{command} hs")
        path.write_bytes(spoilt := path.read_bytes().replace(b",9,", b",nine,"))
        code, _, err = ttcg(f"{command} dy")
        assert code == 2 and "row 2, column evaluations: 'nine'" in err
        assert path.read_bytes() == spoilt

    def test_a_foreign_table_is_not_overwritten(self, ttcg, tmp_path):
        (tmp_path / "runs.csv").write_text("a,b\n")
        assert ttcg(f"reproduce {PAPER} --out . --methods hs")[0] == 2
        assert (tmp_path / "runs.csv").read_text() == "a,b\n"

    def test_a_rerun_keeps_all_that_it_does_not_redo(self, ttcg, tmp_path):
        path, command = tmp_path / "runs.csv", f"reproduce {PAPER} --out ."
        ttcg(f"{command} --methods hs ttcg")
        header, *lines = path.read_text().splitlines()
        path.write_text("\n".join([f"{header},note", *(f"{line},mine" for line in lines)]))
        totals = (tmp_path / "totals.md").read_text()
        code, out, _ = ttcg(f"{command} --quick")
        table = read_table(path)
        noted = [row for row in table.rows if table.added_cells[row.run] == ["mine"]]
        assert (code, len(table.rows), len(noted)) == (0, 704, 700)
        assert [row.method for row in noted if row.iterations == 2] == ["ttcg"] * 2
        assert (tmp_path / "totals.md").read_text() == totals
        assert (tmp_path / "totals-quick.md").read_text() == out

    @pytest.mark.parametrize("content", ["a,b\n", f"My runs\n{','.join(Row._fields)}\n"])
    def test_what_a_whole_run_cannot_keep_goes_to_a_copy(self, ttcg, tmp_path, content):
        (tmp_path / "runs.csv").write_text(content)
        code, _, err = ttcg(f"reproduce {PAPER} --quick --out .")
        assert code == 0 and "runs.old1.csv" in err
        assert (tmp_path / "runs.old1.csv").read_text() == content
        assert len(read_table(tmp_path / "runs.csv").rows) == 6
