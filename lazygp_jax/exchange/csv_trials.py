"""Reads trials, or a prior, from a CSV: ours, another tuner's or tracker's, or a person's."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from lazygp_jax.core.state import State
from lazygp_jax.exchange import cells, columns, csv_table
from lazygp_jax.exchange.columns import Columns, Wanted
from lazygp_jax.exchange.csv_table import Row
from lazygp_jax.exchange.lengths import Lengths
from lazygp_jax.exchange.result import ForeignTrial, Source, active_only, checked_curve
from lazygp_jax.space.encoding import Params
from lazygp_jax.space.parameters import Categorical, Float, Int, identity, is_finite_number
from lazygp_jax.storage import parsing

_GRAVEST_FIRST = (State.FAILED, "unfinished", State.STOPPED, State.COMPLETE)


class _Sheet:
    def __init__(self, text: str, wanted: Wanted, *, needs_metric: bool) -> None:
        self.space = space = wanted.space
        self._kinds = dict(space)
        for name, former in space.former.items():  # earlier trials may hold a choice that is gone
            if present := getattr(space[name], "choices", ()):
                choices = dict.fromkeys(map(identity, [*former, *present]))
                self._kinds[name] = Categorical([choice for _, choice in choices])
        self.table = csv_table.find(text, [s for name in space for s in columns.spellings(name)])
        self.columns = found = Columns(self.table, wanted)
        # A conditional parameter that was never active has no column.
        missing = [name for name in space if name not in found.params and not space[name].when]
        if missing and needs_metric:
            raise ValueError(
                f"there is no column {missing[0]!r}. It needs one for each of {list(space)}, and "
                f"has {self.table.header}."
            )
        try:
            found.find_objectives()
            found.find_other_metrics(needs_constrained=needs_metric)
        except columns.UnclearMetric:
            if needs_metric or (found.is_a_tools() and found.numeric()):
                raise
            found.objectives = []
        numeric = [place for name, place in found.params.items() if _has_numbers(space[name])]
        numeric += [*found.objectives, *found.metrics.values(), *found.grads.values()]
        self.marks = csv_table.decimal_marks(self.table, numeric)
        self._lengths = Lengths(found, wanted.max_steps)
        self._reports: dict[int, list[Row]] = {}  # all of a trial's rows, by its last one's line
        self.rows = self._final_rows()

    def _final_rows(self) -> list[Row]:
        """Some tools write a row for each report of a trial, or for each round of halving."""
        table, rows = self.table, self.table.rows
        ignored = {name.lower() for name in self.columns.ignored}
        if {"iter", "n_resources"} <= ignored and (place := table.column("iter")) is not None:
            last = max((self.number(row, place) or 0 for row in rows), default=0)
            return [row for row in rows if (self.number(row, place) or 0) == last]
        if "trial_id" in ignored and (place := table.column("trial_id")) is not None:
            places = [place, *self.columns.params.values()]
            trials: dict[Any, list[Row]] = {}
            for row in rows:
                key = tuple(row.cells[i] for i in places) if row.cells[place] else row.line
                trials.setdefault(key, []).append(row)
            for reports in trials.values():
                reports.sort(key=lambda row: self._lengths.counts.get(row.line, math.inf))
                self._reports[reports[-1].line] = reports
            return [reports[-1] for reports in trials.values()]
        return rows

    @contextlib.contextmanager
    def _cell(self, row: Row, place: int) -> Iterator[str]:
        try:
            yield row.cells[place]
        except ValueError as error:
            problem = str(error).rstrip(".")
            raise ValueError(
                f"line {row.line}, column {self.table.header[place]!r}: {problem}."
            ) from None

    def text(self, row: Row, name: str) -> str:
        return row.cells[self.columns.own[name]].strip() if name in self.columns.own else ""

    def number(self, row: Row, place: int) -> float | None:
        with self._cell(row, place) as text:
            return None if cells.is_missing(text) else float(cells.number(text, self.marks[place]))

    def numbers(self, row: Row, places: dict[Any, int]) -> dict[Any, float]:
        found = {name: self.number(row, place) for name, place in places.items()}
        return {name: number for name, number in found.items() if number is not None}

    def params(self, row: Row) -> tuple[Params, list[str]]:
        """The active parameters that have a value, and the names of those that lack one."""
        params, faults = {}, {}
        for name, place in self.columns.params.items():
            try:
                with self._cell(row, place) as text:
                    params[name] = cells.value(self._kinds[name], text, self.marks[place])
            except ValueError as error:
                if not cells.is_null(row.cells[place]):
                    faults[name] = error
        params, lacking = active_only(self.space, params)
        for name in lacking:
            if name in faults:
                raise faults[name]
        return params, lacking

    def state(self, row: Row) -> str | None:
        """None if no column says."""
        found = set()
        for place in self.columns.states:
            with self._cell(row, place) as text:
                if word := columns.state_word(text):
                    if word not in columns.STATES:
                        raise ValueError(
                            f"{text!r} is not a known state; write complete, failed or running"
                        )
                    is_ours = word == State.PAUSED and self.text(row, "curve")
                    found.add(State.STOPPED if is_ours else columns.STATES[word])
        flags = self.columns.failure_flags.items()
        if any(cells.truth(row.cells[place]) == failed for place, failed in flags):
            return State.FAILED
        return self._lengths.corrected(row, next((s for s in _GRAVEST_FIRST if s in found), None))

    def curve(self, row: Row, state: str) -> list[tuple[int, float]]:
        if text := self.text(row, "curve"):
            with self._cell(row, self.columns.own["curve"]):
                return checked_curve(parsing.load_json(text))
        steps = self.columns.steps
        shift = 0 in steps.values()  # Optuna's users count from 0
        reported = self.numbers(row, {step + shift: place for place, step in steps.items()})
        if state == State.STOPPED and not reported and self._lengths.step(row):
            for report in self._reports.get(row.line, [row]):
                if step := self._lengths.step(report):
                    reported |= self.numbers(report, {step: self.columns.objectives[0]})
        return sorted(point for point in reported.items() if math.isfinite(point[1]))

    def _without_value(self, row: Row, place: int) -> str:
        """The state of a row that should have a value in this column, and has none."""
        if columns.state_word(self.text(row, "state")) == State.COMPLETE:
            raise ValueError(f"line {row.line} is complete but has no value; give it one.")
        # scikit-learn scores a fit that raised as NaN, which pandas writes as an empty cell.
        is_score = self.table.header[place].lower().startswith("mean_test_")
        return State.FAILED if is_score else "unfinished"

    def result(self, row: Row) -> ForeignTrial | None:
        """None for a trial that has not finished."""
        state, found = self.state(row) or State.COMPLETE, self.columns
        values = [self.number(row, place) for place in found.objectives if state == State.COMPLETE]
        if None in values:
            state = self._without_value(row, found.objectives[values.index(None)])
        if state == "unfinished":
            return None
        curve = self.curve(row, state)
        if state == State.STOPPED and not curve:
            return None
        params, lacking = self.params(row)
        if lacking and state != State.COMPLETE:  # Optuna's trial ended before it had drawn them all
            return None
        if lacking:
            raise ValueError(
                f"line {row.line}, column {lacking[0]!r}: it is empty. Fill it in or remove the "
                "row; or, if the parameter is inactive there, say so with a `when` in the study."
            )
        facts = self.numbers(row, {n: i for n, i in found.own.items() if n in columns.OF_A_CURVE})
        return ForeignTrial(
            f"line {row.line}",
            params,
            state,
            values[0] if state == State.COMPLETE else None,
            self.numbers(row, found.metrics),
            curve,
            self.numbers(row, found.grads),
            self.text(row, "reason") or None,
            cells.epoch_seconds(self.text(row, "created_at")),
            cells.epoch_seconds(self.text(row, "finished_at")),
            cells.seconds(self.text(row, "run_time")),
            total=facts.get("total"),
            cost=facts.get("cost"),
        )

    def has_best_step(self, row: Row) -> bool:
        """Whether our export gives it a value, as result="best" does to a stopped run."""
        place = self.table.column("value") if self.columns.is_ours_with_curves else None
        return place is not None and self.state(row) == State.STOPPED and bool(row.cells[place])

    def source(self, results: list[ForeignTrial]) -> Source:
        return Source(
            results,
            len(self._reports or self.table.rows) - len(results),
            ignored=self.columns.ignored,
            used=[self.table.header[place] for place in self.columns.objectives],
            remark=self._lengths.remark,
        )


def _has_numbers(kind: Any) -> bool:
    return isinstance(kind, Float | Int) or any(map(is_finite_number, kind.choices))


def read(text: str, wanted: Wanted) -> Source:
    sheet = _Sheet(text, wanted, needs_metric=True)
    if extra := sheet.columns.varied():
        raise ValueError(
            f"its trials also varied {extra[0]!r}, which this study lacks. Remove the column to "
            "import them regardless."
        )
    return sheet.source([result for row in sheet.rows if (result := sheet.result(row))])


def read_prior(text: str, wanted: Wanted) -> Source:
    """The rows that did not fail. Their params may be partial, and they may all lack a value."""
    sheet, results = _Sheet(text, wanted, needs_metric=False), []
    for row in sheet.rows:
        if sheet.state(row) not in (None, State.COMPLETE) and not sheet.has_best_step(row):
            continue
        values = [sheet.number(row, place) for place in sheet.columns.objectives]
        if all(map(is_finite_number, values)):
            metrics = sheet.numbers(row, sheet.columns.metrics)
            value = values[0] if values else None
            params = sheet.params(row)[0]
            results.append(ForeignTrial(f"line {row.line}", params, State.COMPLETE, value, metrics))
    return sheet.source(results)
