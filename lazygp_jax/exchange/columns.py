"""Which column holds what, in our own tables and in other tools'. A new tool's names go here."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lazygp_jax.exchange import cells
from lazygp_jax.exchange.csv_table import Table
from lazygp_jax.space.encoding import Space

# Optuna and scikit-learn list only what was tuned. The others list all that a run logged.
TUNED = ("params_", "param_")
PARAMETER_PREFIXES = (*TUNED, "params.", "config/", "config_", "config.", "parameters/")
METRIC_PREFIXES = ("metrics.", "value_", "values_", "mean_test_", "metrics/", "summary.")
_CURVE_PREFIX = "intermediate_values_"
# Each of our own columns, with the other names that it goes by.
OWN = {
    "id": ("number",),
    "state": (),
    "value": ("FinalObjectiveValue",),
    "origin": (),
    "reason": ("system_attrs_fail_reason",),
    "created_at": ("datetime_start", "start_time", "created"),
    "finished_at": ("datetime_complete", "end_time", "end time"),
    "run_time": ("duration", "runtime", "time_total_s"),
    "output": (),
    "feasible": (),
    "curve": (),
}
# Only our own export has these. In other tables, they are common names for a result.
OF_A_CURVE = ("total", "cost")
_WORDS = {
    "complete": "complete completed finished success successful succeeded ok done terminated "
    "inactive published",
    "failed": "failed fail failure error errored crashed diverged timeout timedout memoryout oom "
    "outofmemory",
    "stopped": "stopped pruned earlystopped stopping",
    "unfinished": "running lost waiting pending queued scheduled new staged candidate inprogress "
    "paused suspended killed cancelled canceled aborted abandoned interrupted preempted preempting "
    "active created requested usercanceled syscanceled nodefail metricsunavailable",
}
STATES = {word: state for state, words in _WORDS.items() for word in words.split()}
_STATE_NAME = re.compile(r"((trial|run|job|st|sys|trainingjob)[ _./]?)?(state|status)")
_FLAGS = {"failed": True, "sys/failed": True, "success": False}  # the value that means failure


class Wanted(NamedTuple):
    """What a study needs of a table."""

    space: Space
    objectives: Sequence[str] = ()  # empty if its one objective has no name
    constrained: Sequence[str] = ()  # the other metrics that its constraints name
    flags: Sequence[str] = ()  # --metric: COLUMN or NAME=COLUMN
    sign: int = 1  # of its first objective
    max_steps: int | None = None


class UnclearMetric(ValueError):
    """No column is clearly the result."""


def state_word(text: str) -> str:
    """Also from an enum's name, such as TrialState.COMPLETE."""
    return re.sub(r"[ _-]", "", cells.folded(text).rpartition(".")[2])


def _after(prefixes: Sequence[str], heading: str) -> str | None:
    return next((heading[len(p) :] for p in prefixes if heading.lower().startswith(p)), None)


class Columns:
    """The places of a table's columns. Each column is taken once, and what is left is ignored."""

    def __init__(self, table: Table, wanted: Wanted) -> None:
        self.table, self._wanted, space = table, wanted, wanted.space
        self._free = Table(list(table.header), table.rows)
        # Exact spellings go first, so that "C" cannot take the column of "c".
        self.params = self._take_each({n: spellings(n) for n in space}, exact=True)
        self.params |= self._take_each({n: spellings(n) for n in space if n not in self.params})
        self.grads = self._take_each({name: (f"grad_{name}",) for name in space})
        self.own = self._take_each({n: (n, *more) for n, more in OWN.items() if n != "value"})
        self.states = [self.own["state"]] if "state" in self.own else []
        self.states += self._take(i for i, _ in self._left() if self._holds_states(i))
        flags = {i: _FLAGS[h.lower()] for i, h in self._left() if h.lower() in _FLAGS}
        self.failure_flags = {i: flags[i] for i in self._take(filter(self._holds_truths, flags))}
        steps = {i: _after([_CURVE_PREFIX], h) or "" for i, h in self._left()}
        self.steps = {i: int(s) for i, s in steps.items() if s.isdecimal() and len(s) < 19}
        self._take(self.steps)
        self.objectives: list[int] = []
        self.metrics: dict[str, int] = {}

    def _left(self) -> list[tuple[int, str]]:
        return [(i, heading) for i, heading in enumerate(self._free.header) if heading]

    def _take(self, places: Iterable[int]) -> list[int]:
        for place in (taken := list(places)):
            self._free.header[place] = ""
        return taken

    def _take_each(self, names: dict[str, Sequence[str]], exact: bool = False) -> dict[str, int]:
        found = {}
        for name, ways in names.items():
            if (place := self._free.column(*ways, exact=exact)) is not None:
                [found[name]] = self._take([place])
        return found

    def _distinct(self, place: int) -> set[str]:
        return {row.cells[place].strip() for row in self.table.rows} - {""}

    def _holds_truths(self, place: int) -> bool:
        return all(cells.truth(text) is not None for text in self._distinct(place))

    def _holds_states(self, place: int) -> bool:
        """By its name, or else because it tells finished runs from others."""
        heading = self.table.header[place]
        if _STATE_NAME.fullmatch(cells.folded(heading)):
            return True
        if _after(PARAMETER_PREFIXES, heading) or len(texts := self._distinct(place)) > len(STATES):
            return False
        states = {STATES.get(state_word(text)) for text in texts}
        is_switch = "inactive" in map(state_word, texts)  # it means "finished" only as a state
        return None not in states and "complete" in states and len(states) > 1 and not is_switch

    @property
    def is_ours_with_curves(self) -> bool:
        return self.own.keys() >= {"origin", "curve"}

    @property
    def ignored(self) -> list[str]:
        return [heading for _, heading in self._left()]

    def varied(self) -> list[str]:
        """Parameters that the other tool tuned, and the study lacks."""
        return [h for i, h in self._left() if _after(TUNED, h) and len(self._distinct(i)) > 1]

    def numeric(self) -> list[str]:
        """The columns that could be the result, the likeliest first."""
        found = [
            heading
            for i, heading in self._left()
            if _after(PARAMETER_PREFIXES, heading) is None
            and any(re.match(r"[+-]?[.,]?\d[\d.,eE+-]*$", text) for text in self._distinct(i))
        ]
        return sorted(found, key=lambda heading: _after(METRIC_PREFIXES, heading) is None)

    def is_a_tools(self) -> bool:
        """Whether it lists every run, and so is no choice of good ones."""
        prefixes = (*PARAMETER_PREFIXES, *METRIC_PREFIXES)
        return bool(self.states) or any(_after(prefixes, h) for h in self.table.header)

    def _metric(self, name: str) -> int | None:
        prefixes = (*METRIC_PREFIXES, "", "user_attrs_")
        return self._free.column(*(prefix + name for prefix in prefixes))

    def _flagged(self) -> dict[str, int]:
        unnamed, found = list(self._wanted.objectives) or [""], {}
        for flag in self._wanted.flags:
            name, equals, column = flag.partition("=")
            if self._metric(flag) is not None or not equals:
                name, column = next((n for n in unnamed if n not in found), "\0"), flag
            if name == "\0" or not (name in unnamed or self._wanted.objectives):
                raise ValueError(f"--metric {flag} matches no objective of this study.")
            exact = self._free.column(column)
            if (place := self._metric(column) if exact is None else exact) is None:
                raise ValueError(f"there is no column {column!r} for --metric. {self._offer()}")
            found[name] = place
        return found

    def _offer(self) -> str:
        numeric = self.numeric()
        return f"Those with numbers are {numeric[:15]}." if numeric else "No other has numbers."

    def _only_metric(self) -> int | None:
        """For a study with one objective: our own column, or the other tool's only metric."""
        if (place := self._free.column("value", *OWN["value"])) is not None:
            return place
        metrics = [i for i, h in self._left() if _after(METRIC_PREFIXES, h)]
        if len(metrics) != 1:
            return None
        heading = self.table.header[metrics[0]]
        if self._wanted.objectives and heading.lower() not in ("values_0", "mean_test_score"):
            return None  # it has a name, and that is not the objective's
        if heading.lower().startswith("mean_test_") and self._wanted.sign > 0:
            raise ValueError(
                f"a higher {heading} is better, and this study minimises. If that is meant, pass "
                f"--metric {heading}."
            )
        return metrics[0]

    def _holds_numbers(self, place: int) -> bool:
        texts = [text for text in self._distinct(place) if not cells.is_missing(text)]
        return all(cells.is_number(text) for text in texts)

    def find_objectives(self) -> None:
        """Fill in `objectives` and, if they have names, `metrics`."""
        flagged, names = self._flagged(), list(self._wanted.objectives)
        self._take(flagged.values())
        for index, name in enumerate(names or [""]):
            place = flagged.get(name)
            place = self._metric(name) if place is None and name else place
            if place is None:
                place = self._only_metric() if len(names) < 2 else self._metric(f"values_{index}")
            if place is None:
                raise UnclearMetric(
                    f"there is no column {name or 'value'!r}. Name the one to use with --metric "
                    f"{f'{name}=' * (len(names) > 1)}COLUMN. {self._offer()}"
                )
            self.objectives += self._take([place])
        self.metrics = dict(zip(names, self.objectives, strict=False)) | flagged
        self.metrics.pop("", None)

    def find_other_metrics(self, *, needs_constrained: bool) -> None:
        for name in self._wanted.constrained:
            if name not in self.metrics and (place := self._metric(name)) is not None:
                [self.metrics[name]] = self._take([place])
            if name not in self.metrics and needs_constrained:
                raise ValueError(
                    f"there is no column {name!r}, which a constraint names. Name the one to "
                    f"use with --metric {name}=COLUMN. {self._offer()}"
                )
        for place, heading in self._left():
            name = _after(METRIC_PREFIXES, heading) or ""
            if name and name not in self.metrics and self._holds_numbers(place):
                [self.metrics[name]] = self._take([place])
        if self.is_ours_with_curves:
            self.own |= self._take_each({name: (name,) for name in OF_A_CURVE})
        # Our own export of a named objective has its values twice.
        copy = self._free.column("value")
        if copy is not None and self._distinct(copy) <= self._distinct(self.objectives[0]):
            self._take([copy])


def spellings(name: str) -> list[str]:
    return [*(prefix + name for prefix in PARAMETER_PREFIXES), name]
