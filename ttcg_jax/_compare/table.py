"""A file of runs that its user may have edited: reading it, and writing it back with new runs."""

import csv
import dataclasses
import io
import pathlib
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ttcg_jax._compare import cells, files
from ttcg_jax._compare.files import Path
from ttcg_jax._compare.rows import Row
from ttcg_jax._compare.sheet import NoTableError, Sheet, as_name, read_sheet

Key = tuple[str, str, int]

_KINDS = Row.__annotations__
_REQUIRED = [name for name in Row._fields if name != "error"]
# A study waits so many times as long as saving took before it saves again.
_PAUSE_A_SAVE = 20


@dataclasses.dataclass(frozen=True)
class Table:
    """The runs, and what the user added to them."""

    rows: list[Row] = dataclasses.field(default_factory=list)
    added_columns: list[str] = dataclasses.field(default_factory=list)
    added_cells: dict[Key, list[str]] = dataclasses.field(default_factory=dict)
    title: str = ""

    def write(self, path: Path, fresh: Iterable[Row], put: Any = files.replace) -> None:
        """Write the table with new runs. One takes the place, and the user's cells, of the old."""
        new, blank = {row.run: row for row in fresh}, [""] * len(self.added_columns)
        rows = [new.pop(row.run, row) for row in self.rows]
        writer = csv.writer(buffer := io.StringIO())
        writer.writerow([*Row._fields, *self.added_columns])
        for row in [*rows, *new.values()]:
            text = row._replace(
                problem=cells.guarded(row.problem), method=cells.guarded(row.method)
            )
            writer.writerow([*text, *self.added_cells.get(row.run, blank)])
        put(path, _encoded(buffer.getvalue()))


def read_table(path: Path, *, may_repeat: bool = False) -> Table:
    """What `Table.write` wrote, even after a spreadsheet has saved it again."""
    try:
        return _table(read_sheet(pathlib.Path(path).read_bytes(), Row._fields), may_repeat)
    except (ValueError, csv.Error) as error:
        raise (NoTableError if isinstance(error, NoTableError) else ValueError)(
            f"{path} cannot be read as a table of runs, and is left as it is: {error}. Correct "
            "it, or name another."
        ) from None


def add_runs(path: Path, fresh: Iterable[Row]) -> None:
    """Save runs as they arrive. Each save reads the file again: its user may have it open."""
    waiting: list[Row] = []
    due = 0.0

    def save() -> None:
        (read_table(path) if files.has_content(path) else Table()).write(path, waiting)
        waiting.clear()

    try:
        for row in fresh:
            waiting.append(row)
            if (now := time.monotonic()) >= due:
                save()
                due = now + _PAUSE_A_SAVE * (time.monotonic() - now)
    finally:
        if waiting:
            save()


def write_runs(path: Path, rows: Sequence[Row]) -> None:
    """Make the file hold just these runs, and lose nothing that its user had added."""
    old, runs, is_losing = Table(), {row.run for row in rows}, False
    try:
        if files.has_content(path):
            old = read_table(path, may_repeat=True)
    except ValueError as error:
        is_losing = not isinstance(error, NoTableError)
    is_losing |= any(any(added) for run, added in old.added_cells.items() if run not in runs)
    is_losing |= bool(old.added_columns) and len(old.rows) > len(old.added_cells)
    if is_losing or old.title:
        message = f"{path} had edits that do not fit these runs. See {files.back_up(path)}."
        warnings.warn(message, stacklevel=3)
    dataclasses.replace(old, rows=list(rows)).write(path, [], put=files.rewrite)


def _encoded(text: str) -> bytes:
    """Without a byte-order mark, Excel would read the text in its legacy code page."""
    try:
        return text.encode("utf-8" if text.isascii() else "utf-8-sig")
    except UnicodeEncodeError:  # the user's cells are in such a page
        return text.encode("utf-8", "surrogateescape")


def _table(sheet: Sheet, may_repeat: bool) -> Table:
    places = _places(sheet.header)
    records = dict(_padded(sheet, least=1 + max(places[name] for name in _REQUIRED)))
    added = [
        i
        for i, heading in enumerate(sheet.header)
        if i not in places.values() and (heading or any(record[i] for record in records.values()))
    ]
    numeric = [i for name, i in places.items() if _KINDS[name] in (int, float)]
    mark = cells.decimal_mark(record[i] for record in records.values() for i in numeric)

    rows, added_cells, first_seen = [], {}, dict[Key, int]()
    for number, record in records.items():
        row = Row(**{name: _cell(record[i], name, number, mark) for name, i in places.items()})
        first = first_seen.setdefault(row.run, number)
        if first == number or (may_repeat and record != records[first]):
            rows.append(row)
            added_cells[row.run] = [record[i] for i in added]
        elif record != records[first]:
            raise ValueError(f"rows {first} and {number} differ, but are for the same run")
    return Table(rows, [sheet.header[i] for i in added], added_cells, sheet.title)


def _places(header: list[str]) -> dict[str, int]:
    names = list(map(as_name, header))
    if missing := [name for name in _REQUIRED if name not in names]:
        is_foreign = 2 * len(missing) > len(_REQUIRED)
        raise (NoTableError if is_foreign else ValueError)(f"its header lacks {', '.join(missing)}")
    if repeated := [name for name in Row._fields if names.count(name) > 1]:
        raise ValueError(f"its header repeats {', '.join(repeated)}")
    return {name: names.index(name) for name in Row._fields if name in names}


def _padded(sheet: Sheet, least: int) -> Iterator[tuple[int, list[str]]]:
    width = len(sheet.header)
    for number, record in sheet.records.items():
        if len(record) < least:
            raise ValueError(f"row {number} ends before column {sheet.header[len(record)]!r}")
        # An unquoted decimal comma does this, and moves every cell after it.
        if any(record[width:]):
            raise ValueError(f"row {number} has {len(record)} cells, and the header has {width}")
        yield number, (record + [""] * width)[:width]


def _cell(text: str, name: str, number: int, mark: str | None) -> Any:
    try:
        if _KINDS[name] is int:
            return cells.as_count(text, mark)
        if _KINDS[name] is float:
            return cells.as_real(text, mark)
        if _KINDS[name] is bool:
            return cells.as_flag(text)
        return cells.as_label(text) if name in ("problem", "method") else text
    except ValueError as error:
        raise ValueError(f"row {number}, column {name}: {error}") from None
