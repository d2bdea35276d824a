"""Tables that read well in a terminal and paste into a page."""

import re
from collections.abc import Iterable, Sequence


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The first column is aligned left, and the others right."""
    cells = [[_escaped(str(cell)) for cell in row] for row in (header, *rows)]
    first, *widths = (max(3, *map(len, column)) for column in zip(*cells, strict=True))
    cells.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
    aligned = ([row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in cells)
    return "\n".join(f"| {' | '.join(row)} |" for row in aligned)


def _escaped(text: str) -> str:
    """A bar would end the cell, and a line break the row."""
    return re.sub(r"(\\*)\|", r"\1\1\\|", " ".join(text.splitlines()))
