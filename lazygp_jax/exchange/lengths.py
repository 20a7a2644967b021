"""Tells the runs that a scheduler cut short from full ones, in tables that do not mark them."""

from __future__ import annotations

import re

from lazygp_jax.core.state import State
from lazygp_jax.exchange import cells
from lazygp_jax.exchange.columns import METRIC_PREFIXES, Columns
from lazygp_jax.exchange.csv_table import Row

_RAY, _SYNE_TUNE = "training_iteration", "st_worker_iter"
# What a multi-fidelity tuner grants a run. Its unit need not be a step.
_BUDGETS = ("budget", "TRIAL_BUDGET", "tuner/epochs", "resource", "fidelity")
# A program's own counters, which may as well hold its best epoch, or depend on its batch size.
_COUNTERS = ("epoch", "step", "iteration", "_step", "global_step", "epochs", "steps")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,'\s]\d{3})+")
_TUNED_LENGTH = re.compile(
    r"(.*[./])?((n|num|max|total|train)_?)?(epochs|iter|iters|iterations|steps|estimators|"
    r"(boost_)?rounds?)",
    re.IGNORECASE,
)


class Lengths:
    def __init__(self, found: Columns, max_steps: int | None) -> None:
        self._found, self._rows, self._max_steps = found, found.table.rows, max_steps
        self._tuned = [i for name, i in found.params.items() if _TUNED_LENGTH.fullmatch(name)]
        self.counts: dict[int, float] = {}  # by line; empty if the table does not say
        self.remark = self._heading = ""
        self._full, self._are_steps = 0.0, True
        self._is_syne_tunes = self._place(_SYNE_TUNE) is not None
        if "origin" not in found.own:  # our own export marks its stopped trials
            self._measure()

    def _place(self, *names: str) -> int | None:
        table, taken = self._found.table, {*self._found.params.values(), *self._found.objectives}
        headings = (cells.folded(heading).replace(" ", "_") for heading in table.header)
        places = {heading: i for i, heading in enumerate(headings) if i not in taken}
        ways = (prefix + name.lower() for name in names for prefix in ("", *METRIC_PREFIXES))
        return next((places[way] for way in ways if way in places), None)

    def _read(self, *names: str) -> dict[int, float]:
        if (place := self._place(*names)) is None:
            return {}
        self._heading, found = self._found.table.header[place], {}
        for row in self._rows:
            text = row.cells[place].strip()
            if _RAY in names and _THOUSANDS.fullmatch(text):
                raise ValueError(
                    f"line {row.line}, column {self._heading!r}: write {text!r} without a "
                    "thousands separator."
                )
            if (count := cells.seconds(text)) is not None:
                found[row.line] = count
        return found

    def _measure(self) -> None:
        steps, shift = self._max_steps or 0, 0
        # Syne Tune's own count starts again when a paused trial resumes.
        if counts := self._read(*(("epoch", _SYNE_TUNE) if self._is_syne_tunes else (_RAY,))):
            shift = min(counts.values()) == 0
            if max(counts.values()) + shift == 1 and not any(map(self._was_stopped, self._rows)):
                steps = 0  # each run reported once, at its end
        elif counts := self._read(*_BUDGETS):
            self._are_steps, steps = max(counts.values()) == steps, 0
        elif counts := self._read(*_COUNTERS):
            shift = max(counts.values()) == steps - 1
            if max(counts.values()) + shift != steps:
                if len(set(counts.values())) > 1:
                    self.remark = (
                        f"The rows differ in {self._heading!r}, and are taken as full runs. If "
                        "some were cut short, rename that column to 'budget' to leave them out."
                    )
                return
        self.counts = {line: count + shift for line, count in counts.items()}
        self._full = max([steps, *self.counts.values()])

    def _says(self, row: Row, name: str) -> str | None:
        place = self._found.table.column(name)
        return None if place is None else cells.folded(row.cells[place])

    def _was_stopped(self, row: Row) -> bool | None:
        """By the scheduler, as opposed to a crash or its own end. None if the table cannot say."""
        if (decision := self._says(row, "st_decision")) is not None:
            return decision in ("stop", "pause")
        return cells.truth(self._says(row, "done") or "")

    def _is_short(self, row: Row) -> bool:
        count = self.counts[row.line]
        tuned = (cells.seconds(row.cells[place].strip()) for place in self._tuned)
        if lengths := [length for length in tuned if length]:
            return count < min(lengths)
        return count < self._full and not (self._are_steps and count == self._max_steps)

    def corrected(self, row: Row, state: str | None) -> str | None:
        """The row's state, given what its other columns say."""
        if row.line not in self.counts or state == State.FAILED:
            return state
        if not self._is_short(row):
            # Syne Tune notes a trial's status as it reports, so a finished one is "InProgress".
            return None if self._is_syne_tunes and state == "unfinished" else state
        stopped = self._was_stopped(row)
        if self._is_syne_tunes and not stopped:
            return state
        if state == "unfinished" and not self._is_syne_tunes:
            return state
        self.remark = (
            f"Rows whose {self._heading!r} falls short of a full run do not count as complete. If "
            "they did finish, remove that column."
        )
        return "unfinished" if stopped is False else State.STOPPED

    def step(self, row: Row) -> int | None:
        """The row's place in a curve of this study."""
        count = self.counts.get(row.line, 0)
        fits = self._are_steps and 0 < count < (self._max_steps or 0) and count == int(count)
        return int(count) if fits else None
