"""Reading a cell, as spreadsheets in any country write it, and keeping a label as text."""

import math
import re
from collections.abc import Iterable

_FLAGS = {
    **dict.fromkeys(["true", "1", "yes", "wahr", "vrai", "verdadero", "verdadeiro"], True),
    **dict.fromkeys(["vero", "waar", "sant", "prawda", "истина"], True),
    **dict.fromkeys(["false", "0", "no", "falsch", "faux", "falso"], False),
    **dict.fromkeys(["onwaar", "falskt", "fałsz", "ложь"], False),
}
_MISSING = {"", "na", "n/a", "#n/a"}
# 1.234 and 1,234 are each a thousand or so in one country, and little over one in another.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
# A spreadsheet would take such a start for a formula, and a reader trims spaces. An apostrophe
# guards each end; a label that looks guarded already gets one more, so the way back is plain.
_OPEN_START, _OPEN_END = r"'*(?:[=+\-@\s]|\Z)", r"\s'*\Z"


def decimal_mark(numbers: Iterable[str]) -> str | None:
    """The mark on which all the cells that show one agree, if they do."""
    marks = set()
    for text in map(_plain, numbers):
        found = re.findall("[.,]", text)
        if found and found.count(found[-1]) == 1 and not _AMBIGUOUS.fullmatch(text):
            marks.add(found[-1])
    return marks.pop() if len(marks) == 1 else None


def as_real(cell: str, mark: str | None) -> float:
    text = _plain(cell)
    if text.casefold() in _MISSING:
        return math.nan
    if (grouped := _GROUPED.fullmatch(text)) and (separator := grouped[1]) != mark:
        if mark is None and separator in ".,":
            raise ValueError(
                f"in {cell!r}, {separator!r} may mark decimals or thousands, and the other cells "
                "do not settle it"
            )
        text = text.replace(separator, "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"{cell!r} is not a number") from None


def as_count(cell: str, mark: str | None) -> int:
    number = as_real(cell, mark)
    if not (number >= 0 and number.is_integer()):
        raise ValueError(f"{cell!r} is not a whole number")
    return int(number)


def as_flag(cell: str) -> bool:
    if cell.casefold() not in _FLAGS:
        raise ValueError(f"{cell!r} is neither True nor False")
    return _FLAGS[cell.casefold()]


def as_label(cell: str) -> str:
    if not cell:
        raise ValueError("it is empty")
    if re.search("[\udc80-\udcff]", cell):
        raise ValueError(f"{cell!r} is not in UTF-8, which is the encoding to save with")
    if re.match(f"'{_OPEN_START}", cell):
        cell = cell[1:]
    return cell.removesuffix("'") if re.search(_OPEN_END, cell) else cell


def guarded(label: str) -> str:
    """The cell that `as_label` reads as `label`, and that a spreadsheet shows as text."""
    start, end = re.match(_OPEN_START, label), re.search(_OPEN_END, label)
    return "'" * bool(start) + label + "'" * bool(end)


def _plain(cell: str) -> str:
    """Without the marks that make a spreadsheet keep a number as text."""
    return cell.removeprefix("'").removeprefix('="').removesuffix('"').replace("−", "-")
