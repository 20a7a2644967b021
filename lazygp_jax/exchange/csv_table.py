"""Finds the table in a CSV file: its delimiter, its header and its decimal mark."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from lazygp_jax.exchange import cells, headers

_DELIMITERS = ",;\t|"
_ROWS_ABOVE_HEADER, _HEADER_WITHIN = 50, 2 * 10**6  # lines, and characters
_LONGEST_CELL = 10**7  # a curve of 100,000 steps takes a third of this
_MOST_CELLS = 10**7
_TOO_MANY_CELLS = f"it has more than {_MOST_CELLS:,} cells, which is the limit."
_LINE = re.compile(r"[^\r\n]+(\r\n?|\n)?|\r\n?|\n")
_CURVE = re.compile(r'(?<=[,;\t|])"\[\[[^"]*+"')  # its commas separate no cells
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FRACTION = re.compile(r"[+\-\N{MINUS SIGN}]?\d*([.,])\d+(e[+-]?\d+)?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    header: list[str]
    rows: list[Row]

    def column(self, *names: str, exact: bool = False) -> int | None:
        """The place of the first of these names that is there, exactly or else in any case."""
        for spelling in (str, cells.folded)[: 2 - exact]:
            header = [*map(spelling, self.header)]
            for name in filter(None, names):
                if (count := header.count(spelling(name))) > 1:
                    raise ValueError(f"{count} columns are called {name!r}; keep one.")
                if count:
                    return header.index(spelling(name))
        return None


@contextlib.contextmanager
def _long_cells() -> Iterator[None]:
    before = csv.field_size_limit(_LONGEST_CELL)  # a global setting, so it is put back
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _rows(lines: Iterable[str], delimiter: str, first: int) -> Iterator[Row]:
    """The rows that are not blank. `first` is the number of the first line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                yield Row(line, [cells.restored(cell) for cell in row])
            line = first + reader.line_num
    except csv.Error as error:
        if "field limit" in str(error):
            raise ValueError(
                f"line {line} has a cell of more than {_LONGEST_CELL:,} characters, the limit."
            ) from None
        raise ValueError(f"line {line} is not valid CSV ({error}); check its quotes.") from None


def _cells_in(line: str, delimiter: str) -> list[str]:
    try:
        return [cell for row in _rows([line], delimiter, 1) for cell in row.cells]
    except ValueError:  # a title can have a stray quote
        return []


def _count(text: str, delimiter: str) -> int:
    return text.count(delimiter) + text.count("\n")


def find(text: str, names: Sequence[str]) -> Table:
    """The table under the line that has the most of these column names."""
    wanted = {cells.folded(name) for name in names}
    # \x1a is the end-of-file mark of old Windows tools.
    text = text.replace("\x1a", "")
    lines = io.StringIO(text[:_HEADER_WITHIN], newline="").readlines()
    scores = {
        (index, delimiter): len(wanted.intersection(map(cells.folded, _cells_in(line, delimiter))))
        for index, line in enumerate(lines[:_ROWS_ABOVE_HEADER])
        for delimiter in _DELIMITERS
    }
    if not any(scores.values()):
        first = next((line.strip() for line in lines if line.strip()), None)
        found = "It is empty" if first is None else f"Its first line is {first[:100]!r}"
        raise ValueError(f"no row names a parameter of this study. {found}.")
    start, delimiter = max(scores, key=scores.__getitem__)
    if (
        _count(text, delimiter) > _MOST_CELLS
        and _count(_CURVE.sub("", text), delimiter) > _MOST_CELLS
    ):
        raise ValueError(_TOO_MANY_CELLS)
    with _long_cells():
        rest = (line[0] for line in itertools.islice(_LINE.finditer(text), start, None))
        header, *rows = _rows(rest, delimiter, start + 1)
    above = [_cells_in(line, delimiter) for line in lines[:start]]
    below = rows[0].cells if rows else []
    flat, levels = headers.flattened([*filter(None, above)], header.cells, below, wanted)
    # They come again in files that were joined end to end.
    rows = [row for row in rows if row.cells not in (header.cells, *levels)]
    return Table(flat, _squared(flat, rows, delimiter))


def _is_index(rows: list[Row], place: int) -> bool:
    """Whether the column numbers the rows from 0, as pandas' unnamed one does."""
    numbers = {"".join(row.cells[place : place + 1]) for row in rows}
    return numbers == set(map(str, range(len(rows))))


def _too_wide(row: Row, delimiter: str) -> ValueError:
    fix = f"Give each column a name, and quote any cell that holds {delimiter!r}."
    if delimiter == "," and re.search(
        r"(^|,)[+-]?\d+,\d+([eE][+-]?\d+)?(,|$)", ",".join(row.cells)
    ):
        fix += " If its numbers have decimal commas, separate the columns with semicolons."
    return ValueError(f"line {row.line} has more cells than the header has names. {fix}")


def _squared(header: list[str], rows: list[Row], delimiter: str) -> list[Row]:
    width = max((i for i, name in enumerate(header, 1) if name), default=0)
    width += width < len(header) and _is_index(rows, width)
    if len(header) * len(rows) > _MOST_CELLS:
        raise ValueError(_TOO_MANY_CELLS)
    for row in rows:
        if any(cell.strip() for cell in row.cells[width:]):
            raise _too_wide(row, delimiter)
    return [Row(line, row + [""] * (len(header) - len(row))) for line, row in rows]


def decimal_marks(table: Table, columns: Iterable[int]) -> list[str]:
    """For each column, the mark that a number shows beyond doubt, as 0,5 does and 1,234 does not.

    Columns can differ: pandas changes the mark in those that hold numbers, but not in text.
    """
    marks, doubtful = {}, None
    for column in columns:
        for line, row in table.rows:
            text = row[column].strip()
            if found := _FRACTION.fullmatch(text):
                if not _MAY_BE_THOUSANDS.fullmatch(text):
                    marks[column] = found[1]
                    break
                if found[1] == ",":
                    doubtful = doubtful or (line, text)
    if doubtful and not marks:
        raise ValueError(
            f"line {doubtful[0]}: the comma in {doubtful[1]!r} could be a decimal mark or a "
            "thousands separator. Save the file with decimal points and no separators."
        )
    usual = "," if "," in marks.values() else "."
    return [marks.get(column, usual) for column in range(len(table.header))]
