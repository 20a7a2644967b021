"""Finds the table in a CSV file: its delimiter, its header and its decimal mark."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from lazygp_jax.exchange import cells

_DELIMITERS = ",;\t|"
_ROWS_ABOVE_HEADER = 50
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FRACTION = re.compile(r"[+\-\N{MINUS SIGN}]?\d*([.,])\d+(e[+-]?\d+)?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    header: list[str]
    rows: list[Row]

    def column(self, *names: str) -> int | None:
        """The place of the first of these names that is there, exactly or else in any case."""
        for spelling in (str, cells.folded):
            for name in names:
                found = [i for i, h in enumerate(self.header) if spelling(h) == spelling(name)]
                if len(found) > 1:
                    raise ValueError(f"{len(found)} columns are called {name!r}; keep one.")
                if found:
                    return found[0]
        return None


def _rows(lines: Sequence[str], delimiter: str, first: int) -> Iterator[Row]:
    """The rows that are not blank. `first` is the number of the first line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                yield Row(line, [cells.restored(cell) for cell in row])
            line = first + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {line} is not valid CSV ({error}); check its quotes.") from None


def _names_in(line: str, delimiter: str) -> set[str]:
    try:
        return {cells.folded(cell) for row in _rows([line], delimiter, 1) for cell in row.cells}
    except ValueError:  # a title can have a stray quote
        return set()


def find(text: str, names: Sequence[str]) -> Table:
    """The table under the line that has the most of these column names."""
    wanted = {cells.folded(name) for name in names}
    # \x1a is the end-of-file mark of old Windows tools.
    lines = io.StringIO(text.replace("\x1a", ""), newline="").readlines()
    scores = {
        (index, delimiter): len(wanted & _names_in(line, delimiter))
        for index, line in enumerate(lines[:_ROWS_ABOVE_HEADER])
        for delimiter in _DELIMITERS
    }
    if not any(scores.values()):
        first = next((line.strip() for line in lines if line.strip()), None)
        found = "It is empty" if first is None else f"Its first line is {first[:100]!r}"
        raise ValueError(f"no row names a parameter of this study. {found}.")
    start, delimiter = max(scores, key=scores.__getitem__)
    header, *rows = _rows(lines[start:], delimiter, start + 1)
    return Table([name.strip() for name in header.cells], _squared(header, rows))


def _squared(header: Row, rows: list[Row]) -> list[Row]:
    width = max(i for i, name in enumerate(header.cells, 1) if name.strip())
    squared = []
    for line, row in rows:
        if row == header.cells:  # files that were joined end to end
            continue
        if any(cell.strip() for cell in row[width:]):
            raise ValueError(
                f"line {line} has more cells than the header. If its numbers have decimal commas, "
                "quote them or separate the columns with semicolons."
            )
        squared.append(Row(line, row + [""] * (len(header.cells) - len(row))))
    return squared


def decimal_mark(table: Table, columns: Iterable[int]) -> str:
    """Whichever mark a number shows beyond doubt, as 0,5 does and 1,234 does not."""
    doubtful = None
    for column in columns:
        for line, row in table.rows:
            text = row[column].strip()
            if found := _FRACTION.fullmatch(text):
                if not _MAY_BE_THOUSANDS.fullmatch(text):
                    return found[1]
                if found[1] == ",":
                    doubtful = doubtful or (line, text)
    if doubtful:
        raise ValueError(
            f"line {doubtful[0]}: the comma in {doubtful[1]!r} could be a decimal mark or a "
            "thousands separator. Save the file with decimal points and no separators."
        )
    return "."
