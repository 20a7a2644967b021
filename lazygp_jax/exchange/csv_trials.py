"""Reads trials, or a prior, from a CSV: ours, Optuna's `trials_dataframe()`, or a person's."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from typing import Any

from lazygp_jax.exchange import cells, csv_table
from lazygp_jax.exchange.csv_table import Row, Table
from lazygp_jax.exchange.result import Result, Source
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Float, Int, is_finite_number
from lazygp_jax.study import warm_start

# Each of our own columns, with the other names that it goes by.
OWN_COLUMNS = {
    "id": ("number",),
    "state": (),
    "value": ("values_0",),
    "origin": (),
    "reason": ("system_attrs_fail_reason",),
    "created_at": ("datetime_start",),
    "finished_at": ("datetime_complete",),
    "run_time": ("duration",),
    "output": (),
}
_COMPLETE, _FAILED = ("", "complete"), ("failed", "fail")
_UNFINISHED = ("running", "lost", "waiting", "pruned")
_NO_VALUE = ("", "na", "n/a", "#n/a", "none", "null")
_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:\.\d+)?)")


class _Sheet:
    def __init__(self, text: str, space: Space) -> None:
        self.space = space
        spellings = {name: (f"params_{name}", name) for name in space}
        self.table = table = csv_table.find(text, [s for pair in spellings.values() for s in pair])
        self.params = _places(table, spellings)
        for name, place in list(self.params.items()):  # "C" must not borrow the column of "c"
            if table.header[place] in space and table.header[place] not in spellings[name]:
                del self.params[name]
        taken = set(self.params.values())
        rest = table._replace(header=["" if i in taken else h for i, h in enumerate(table.header)])
        self.own = _places(rest, {name: (name, *more) for name, more in OWN_COLUMNS.items()})
        self.grads = _places(rest, {name: (f"grad_{name}",) for name in space})
        used = {*self.own.values(), *self.grads.values()}
        self.ignored = [name for i, name in enumerate(rest.header) if name and i not in used]
        numeric = [place for name, place in self.params.items() if _has_numbers(space[name])]
        numeric += [self.own["value"]] if "value" in self.own else []
        self.decimal = csv_table.decimal_mark(table, [*numeric, *self.grads.values()])

    @contextlib.contextmanager
    def _cell(self, row: Row, place: int) -> Iterator[str]:
        try:
            yield row.cells[place]
        except ValueError as error:
            raise ValueError(
                f"line {row.line}, column {self.table.header[place]!r}: {error}."
            ) from None

    def text(self, row: Row, name: str) -> str:
        return row.cells[self.own[name]].strip() if name in self.own else ""

    def read_params(self, row: Row, *, partial: bool) -> Params:
        params = {}
        for name, place in self.params.items():
            with self._cell(row, place) as text:
                try:
                    params[name] = cells.value(self.space[name], text, self.decimal)
                except ValueError:
                    if text.strip():
                        raise
                    if not partial:
                        raise ValueError("it is empty; fill it in or remove the row") from None
        return params

    def number(self, row: Row, place: int) -> float | None:
        with self._cell(row, place) as text:
            missing = cells.folded(text) in _NO_VALUE
            return None if missing else float(cells.number(text, self.decimal))

    def seconds(self, row: Row) -> float | None:
        text = self.text(row, "run_time")
        if found := _DURATION.fullmatch(text):
            return sum(
                float(n or 0) * s for n, s in zip(found.groups(), (86400, 3600, 60, 1), strict=True)
            )
        with contextlib.suppress(ValueError):
            return cells.number(text.replace(",", "."))
        return None

    def result(self, row: Row) -> Result | None:
        """None for a trial that has not finished."""
        state = cells.folded(self.text(row, "state")).removeprefix("trialstate.")
        if state not in _COMPLETE + _FAILED + _UNFINISHED:
            raise ValueError(
                f"line {row.line}: the state {self.text(row, 'state')!r} is not one of "
                f"{[*_COMPLETE[1:], *_FAILED, *_UNFINISHED]}."
            )
        value = self.number(row, self.own["value"]) if state in _COMPLETE else None
        if value is None and state == "complete":
            raise ValueError(f"line {row.line} is complete but has no value; give it one.")
        if value is None and state not in _FAILED:
            return None
        params = self.read_params(row, partial=state in _FAILED)
        if len(params) < len(self.space):  # Optuna's trial failed before it had drawn them all
            return None
        slopes = {name: self.number(row, place) for name, place in self.grads.items()}
        return Result(
            f"line {row.line}",
            params,
            value,
            {name: slope for name, slope in slopes.items() if slope is not None},
            self.text(row, "reason") or None,
            cells.epoch_seconds(self.text(row, "created_at")),
            cells.epoch_seconds(self.text(row, "finished_at")),
            self.seconds(row),
        )


def _places(table: Table, spellings: dict[str, Any]) -> dict[str, int]:
    found = {name: table.column(*names) for name, names in spellings.items()}
    return {name: place for name, place in found.items() if place is not None}


def _has_numbers(kind: Any) -> bool:
    return isinstance(kind, Float | Int) or any(map(is_finite_number, kind.choices))


def read(text: str, space: Space) -> Source:
    sheet = _Sheet(text, space)
    missing = [name for name in space if name not in sheet.params]
    if missing or "value" not in sheet.own:
        raise ValueError(
            f"there is no column {(missing or ['value'])[0]!r}. It needs one for each of "
            f"{[*space, 'value']}, and has {sheet.table.header}."
        )
    if "values_1" in sheet.ignored:
        raise ValueError("it has several objectives. Name the column of the one to keep 'value'.")
    if extra := [name for name in sheet.ignored if name.lower().startswith("params_")]:
        raise ValueError(
            f"its trials also varied {extra[0]!r}, which this study lacks. Remove the column to "
            "import them regardless."
        )
    found = [sheet.result(row) for row in sheet.table.rows]
    results = [result for result in found if result]
    return Source(results, len(found) - len(results), ignored=sheet.ignored)


def read_prior(text: str, space: Space, sign: int) -> tuple[list[Params], list[str]]:
    """Every row, or the best few if the rows have values; and the columns that were ignored."""
    sheet = _Sheet(text, space)
    scored, entries = [], []
    for row in sheet.table.rows:
        params = sheet.read_params(row, partial=True)
        try:
            entries.append(space.accept(params, outside=True, partial=True))
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
        value = sheet.number(row, sheet.own["value"]) if "value" in sheet.own else None
        state = cells.folded(sheet.text(row, "state"))
        if value is not None and is_finite_number(value) and state in _COMPLETE:
            scored.append((entries[-1], value))
    chosen = warm_start.best_few(scored, sign) if "value" in sheet.own else entries
    if not any(chosen):
        raise ValueError("it has no row to learn from. With a value column, rows need a value.")
    return chosen, sheet.ignored
