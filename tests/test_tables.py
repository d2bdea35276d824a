"""`runs.csv`, after a spreadsheet or a person has saved it again."""

import csv
import math
import os

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ttcg_jax import Comparison
from ttcg_jax._compare.rows import Row
from ttcg_jax._compare.table import add_runs, read_table

HEADER = ",".join(Row._fields)
FIRST = "hager,1000,ak3,CONVERGED,True,12,2345,0.25,-4321.5,1e-07,"
SECOND = "qf1,10,ak3,ERROR,False,0,0,1.125,nan,inf,KeyError: x"
TEXT = f"{HEADER}\n{FIRST}\n{SECOND}\n"
ROWS = [
    Row("hager", 1000, "ak3", "CONVERGED", True, 12, 2345, 0.25, -4321.5, 1e-7),
    Row("qf1", 10, "ak3", "ERROR", False, 0, 0, 1.125, math.nan, math.inf, "KeyError: x"),
]
GERMAN = TEXT.replace(",", ";").replace(".", ",").replace("True", "WAHR").replace("False", "FALSCH")


def each_line(change):
    return "\n".join(",".join(change(line.split(","))) for line in TEXT.splitlines())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path)


SAVED = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "tabs": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac": TEXT.replace("\n", "\r"),
    "German": GERMAN,
    "German thousands": GERMAN.replace("1000", "1.000").replace("4321", "4.321"),
    "French thousands": GERMAN.replace("2345", "2\u202f345").replace("-4321", "−4\xa0321"),
    "English thousands": TEXT.replace("1000", '"1,000"').replace("-4321.5", '"-4,321.50"'),
    "quoted decimal commas": each_line(lambda cells: [f'"{c.replace(".", ",")}"' for c in cells]),
    "integers as reals": TEXT.replace("1000", "1000.0").replace(",10,", ",1.00E+01,"),
    "empty for NaN": TEXT.replace("nan", ""),
    "header's case": TEXT.replace(HEADER, HEADER.title().replace("_", " ")),
    "moved": each_line(reversed),
    "added": each_line(lambda cells: [*cells[:2], "note", *cells[2:]]),
    "trailing": each_line(lambda cells: [*cells, "", ""]) + "\n,,,\n",
    "spaces": TEXT.replace(",", " , "),
    "title": f"sep=;\nRuns, by method\n\n{GERMAN}",
    "pasted twice": TEXT + TEXT,
    "no last cell": TEXT.replace("1e-07,", "1e-07"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_it_is_read_rightly_and_survives_being_written(path, content):
    table = read(path, content)
    assert repr(table.rows) == repr(ROWS)
    table.write(path, [])
    assert path.read_text().startswith(HEADER) and repr(read_table(path).rows) == repr(ROWS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no row is a header"),
        (b"PK\x03\x04\xff\xfe", "no row is a header"),
        (TEXT.replace("seconds", "time"), "lacks seconds"),
        (TEXT.replace("error", "N"), "repeats n"),
        ("Title\n\n" + TEXT.replace("True", "maybe"), "row 4, column success: 'maybe'"),
        (TEXT.replace("1000", "1000.5"), "row 2, column n: '1000.5' is not a whole"),
        (TEXT.replace(",12,", ",,"), "row 2, column iterations"),
        (TEXT.replace("inf", "#NAME?"), "row 3, column grad_norm"),
        (TEXT.replace("0.25", "12.345.678"), "row 2, column seconds"),
        (TEXT.replace("qf1", ""), "row 3, column problem: it is empty"),
        (TEXT.replace("qf1", "é").encode("cp1252"), "row 3, column problem: .* UTF-8"),
        (GERMAN.replace("0,25", "0.25"), "row 3, column seconds: .* decimals or thousands"),
        (TEXT.replace(".", ","), "row 2 has 13 cells"),
        (TEXT[: TEXT.index(",nan")], "row 3 ends before column 'value'"),
        (TEXT.replace("1e-07,", '1e-07,"'), "row 2 opens a quotation mark"),
        (TEXT + FIRST.replace(",12,", ",13,"), "rows 2 and 4 differ"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_what_cannot_be_read_is_named(path, content, message):
    with pytest.raises(ValueError, match=message):
        read(path, content)


def test_text_in_a_legacy_code_page_is_written_back_as_it_was(path):
    read(path, f"{HEADER},заметка\n{FIRST},медленно\n".encode("cp1251")).write(path, ROWS[1:])
    lines = path.read_text("cp1251").splitlines()
    assert [line.split(",")[-1] for line in lines] == ["заметка", "медленно", ""]


def test_an_interruption_loses_none_of_the_users_cells(path):
    def fresh():
        yield ROWS[0]._replace(iterations=99)
        raise KeyboardInterrupt

    read(path, f"{HEADER},\n{FIRST},fast\n{SECOND},odd\n")
    with pytest.raises(KeyboardInterrupt):
        add_runs(path, fresh())
    table = read_table(path)
    assert [row.iterations for row in table.rows] == [99, 0]
    assert list(table.added_cells.values()) == [["fast"], ["odd"]]


def test_an_edit_made_during_a_study_is_kept(path):
    def fresh():
        yield ROWS[0]
        assert read_table(path).rows == ROWS[:1]
        path.write_text(f"{HEADER},note\n{FIRST},fast\n")
        yield ROWS[1]

    add_runs(path, fresh())
    assert list(read_table(path).added_cells.values()) == [["fast"], [""]]


def labelled(*labels):
    return Comparison(tuple(ROWS[0]._replace(problem=label, method=label) for label in labels))


@given(st.lists(st.text("'\"=+-@ \t\r\n,;|\\_aφ", max_size=5), min_size=1, unique=True))
@example(["=HS", "'=HS", "-g only", "+", "@a", "φ₁", "_base", "", "'", " a", "a ", "a '", "a"])
def test_any_label_is_text_and_comes_back(tmp_path_factory, labels):
    path = tmp_path_factory.mktemp("labels") / "runs.csv"
    labelled(*labels).to_csv(path)
    assert Comparison.from_csv(path) == labelled(*labels)
    assert path.read_bytes().startswith(b"\xef\xbb\xbf") != "".join(labels).isascii()
    with path.open(newline="", encoding="utf-8-sig") as file:
        cells = [row[name] for row in csv.DictReader(file) for name in ("problem", "method")]
    assert not [cell for cell in cells if cell[0] in "=+-@\t\r"]


def test_labels_as_earlier_releases_wrote_them(path):
    labels = ["=HS", "-g only", "'quoted'", "φ₁=0.3", "f'"]
    lines = [FIRST.replace("hager", label).replace("ak3", label) for label in labels]
    path.write_bytes("\r\n".join([HEADER, *lines, ""]).encode())
    assert Comparison.from_csv(path) == labelled(*labels)


def test_a_label_stays_in_its_markdown_cell():
    cells = [line.split(" | ")[0].rstrip() for line in str(labelled("|g|\n2")).splitlines()]
    assert cells[2:] == [r"| \|g\| 2"]


def test_joined_studies_open_whole_and_the_later_run_counts(path):
    joined = Comparison((ROWS[0], ROWS[0]._replace(evaluations=7)))
    joined.to_csv(path)
    assert Comparison.from_csv(path) == joined
    assert joined.totals()["ak3"].evaluations == 7


def test_saving_again_keeps_the_users_columns(path):
    path.write_text(f"note,{HEADER}\nfast,{FIRST}\n,{SECOND}\n")
    Comparison((ROWS[0]._replace(iterations=99),)).to_csv(path)
    table = read_table(path)
    assert [row.iterations for row in table.rows] == [99]
    assert list(table.added_cells.values()) == [["fast"]] and os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    "content",
    [
        f"{HEADER},note\n{SECOND},odd\n",
        f"{HEADER},note\n{FIRST},fast\n{FIRST},slow\n",
        f"My runs\n{TEXT}",
        TEXT.replace("True", "so-so"),
        TEXT.replace("seconds", "time"),
    ],
    ids=["note on another run", "two notes", "title", "spoilt cell", "renamed column"],
)
def test_an_edit_that_cannot_stay_is_kept_in_a_copy(path, content):
    path.write_text(content)
    path.with_name("runs.old1.csv").write_text("older")
    with pytest.warns(UserWarning, match="runs.old2.csv"):
        Comparison((ROWS[0],)).to_csv(path)
    assert read_table(path).rows == ROWS[:1]
    assert [path.with_name(f"runs.old{i}.csv").read_text() for i in (1, 2)] == ["older", content]


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    path.write_text(TEXT)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        labelled("new").to_csv(path)
    assert path.read_text() == TEXT and os.listdir(path.parent) == [path.name]


@pytest.mark.skipif(os.name != "posix", reason="links, permissions and devices are POSIX's")
def test_a_link_its_permissions_and_a_device_stay_what_they_are(path):
    path.write_text("something else")
    path.chmod(0o600)
    (link := path.with_name("link.csv")).symlink_to(path)
    labelled("new").to_csv(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert Comparison.from_csv(path) == labelled("new")
    os.mkfifo(pipe := path.with_name("pipe"))
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        labelled("new").to_csv(pipe)
        assert reader.read() == path.read_bytes()
