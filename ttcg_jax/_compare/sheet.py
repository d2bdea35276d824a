"""Finding a table in a file that a spreadsheet has saved: its encoding, delimiter and header."""

import codecs
import csv
import io
import re
from collections.abc import Collection
from typing import NamedTuple

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ",;\t|"


class NoTableError(ValueError):
    """The file holds something else, as opposed to a table with a fault in it."""


class Sheet(NamedTuple):
    title: str  # whatever stands above the header
    header: list[str]
    records: dict[int, list[str]]  # by the row's number in a spreadsheet


def as_name(heading: str) -> str:
    return re.sub(r"[\s_-]+", "_", heading.strip().casefold())


def read_sheet(content: bytes, names: Collection[str]) -> Sheet:
    """The table under the row that has the most of `names`."""
    text = _decoded(content)

    def matches(record: list[str]) -> int:
        return len({as_name(cell) for cell in record}.intersection(names))

    readings = {delimiter: _records(text, delimiter) for delimiter in _DELIMITERS}
    delimiter = max(readings, key=lambda key: max(map(matches, readings[key]), default=0))
    records = readings[delimiter]
    header = max(records, key=matches, default=[])
    if not matches(header):
        raise NoTableError(f"no row is a header with {', '.join(names)}")
    if _records(f"{text}\nend", delimiter)[-1] != ["end"]:
        raise ValueError(f"row {len(records)} opens a quotation mark that is never closed")
    first = records.index(header)
    body = {
        number: record
        for number, record in enumerate(records, start=1)
        if number > first and any(record) and record != header
    }
    title = " ".join(cell for record in records[:first] for cell in record if cell)
    return Sheet(title, header, body)


def _decoded(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding)
    if content.count(0) > len(content) / 4:
        return content.decode(
            "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
        )
    # Nothing names a legacy code page. Its bytes are carried along, to be written back unread.
    return content.decode("utf-8-sig", "surrogateescape")


def _records(text: str, delimiter: str) -> list[list[str]]:
    lines = io.StringIO(text.replace("\ufeff", "").rstrip("\x1a"), newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [[cell.strip() for cell in record] for record in reader]
