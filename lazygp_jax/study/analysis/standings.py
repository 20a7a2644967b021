"""The table of a comparison, as users get it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lazygp_jax import extras
from lazygp_jax.core.trial import Basis, Prediction, Trial, duration, short
from lazygp_jax.space import nesting
from lazygp_jax.space.encoding import Params
from lazygp_jax.study.analysis import markup
from lazygp_jax.study.analysis.confirmation import LEAST_SEEDS
from lazygp_jax.study.analysis.markup import Table

_UNCONFIRMED = "Some figures are from single runs. Run confirm, to see which methods really differ."


@dataclass(frozen=True)
class Entry:
    """One method's line.

    Attributes:
        params, median, lower, upper, basis, trial: its answer, as `Study.recommend` gives one.
            Until it has one, the figures are NaN, and the rest None.
        trials, steps, cost, seconds: what its tuning has spent. Runs of `confirm` do not count.
        failures: its failed runs.
        differs: whether it is really behind the leader. None for the leader, or if it is not known.
        warnings: the reasons to think that it was tuned too little.
        scaling: with a `Scale`, its own exponents, as `Study.scaling` gives them.
        values: its results from `confirm`, by their seeds.
    """

    name: str
    trials: int
    steps: int
    cost: float
    seconds: float
    failures: int
    params: Params | None = None
    median: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    basis: Basis | None = None
    trial: Trial | None = None
    differs: bool | None = None
    warnings: tuple[str, ...] = ()
    scaling: dict[str, dict[str, Prediction[float]]] | None = None
    values: dict[int, float] = field(default_factory=dict, repr=False)
    # How far each end of the interval was moved out, as the best of several params was chosen.
    _allowance: tuple[float, float] = field(default=(0.0, 0.0), repr=False)


def estimate(first: Entry, second: Entry) -> Any:
    """A `differences.Estimate` of the first's figure less the second's."""
    from lazygp_jax.models import differences  # SciPy is slow to load

    seeds = sorted(first.values.keys() & second.values.keys())
    if len(seeds) >= LEAST_SEEDS:
        values = (np.array([entry.values[seed] for seed in seeds]) for entry in (first, second))
        return differences.paired(*values)
    quantiles = (np.array([entry.lower, entry.median, entry.upper]) for entry in (first, second))
    return differences.unpaired(*quantiles)


def difference(first: Entry, second: Entry) -> Prediction[float]:
    lower, median, upper = map(float, estimate(first, second).quantiles())
    below, above = np.add(first._allowance, second._allowance[::-1]).tolist()
    return Prediction(median, lower - below, upper + above)


def _stated(median: float, lower: float, upper: float) -> str:
    middle, interval = markup.figure(median, lower, upper)
    return f"{middle} ({interval})" if interval else middle


class Comparison(Mapping[Any, Entry]):
    """Each method's `Entry`, from the best. Printed, it is a table and its warnings.

    A method's key is its value of the compared parameter, or a tuple if there are several.
    """

    def __init__(
        self,
        entries: Mapping[Any, Entry],
        compared: tuple[str, ...],
        has_steps: bool,
        by_size: Table | None,
        warnings: list[str],
    ) -> None:
        self._entries = dict(entries)
        self._compared = compared
        self._has_steps = has_steps
        self._by_size = by_size
        self.warnings = warnings

    def __getitem__(self, method: Any) -> Entry:
        if method not in self._entries:
            raise KeyError(f"There is no method {method!r}; the study has {list(self)}.")
        return self._entries[method]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def leader(self) -> Any:
        return next(iter(self))

    # The leader's, as a `Confirmation` has its winner's.

    @property
    def params(self) -> Params:
        return self[self.leader].params or {}

    @property
    def median(self) -> float:
        return self[self.leader].median

    @property
    def lower(self) -> float:
        return self[self.leader].lower

    @property
    def upper(self) -> float:
        return self[self.leader].upper

    def difference(self, first: Any, second: Any) -> Prediction[float]:
        """The first's figure less the second's, for their chosen params, with its 95% interval.
        After `confirm`, it is paired by seed."""
        for entry in (self[first], self[second]):
            if entry.params is None:
                raise ValueError(f"The method {entry.name} has no result yet; run more trials.")
        return difference(self[first], self[second])

    def _spent(self, entry: Entry) -> str:
        parts = [f"{entry.trials} trials"]
        if self._has_steps:
            parts.append(f"{entry.steps} steps")
        parts.append(f"cost {short(entry.cost)}" if entry.cost else duration(entry.seconds))
        return ", ".join(parts)

    def _row(self, entry: Entry) -> list[str]:
        leader = self[self.leader]
        params = nesting.flattened(entry.params or {})
        tuned = {name: value for name, value in params.items() if name not in self._compared}
        is_ranked = entry is not leader and entry.params is not None
        verdict = {True: "yes", False: "not shown", None: ""}[entry.differs]
        return [
            entry.name,
            _stated(entry.median, entry.lower, entry.upper),
            _stated(*difference(entry, leader)) if is_ranked else "",
            verdict,
            self._spent(entry),
            str(entry.failures),
            markup.spelt(tuned),
        ]

    def table(self) -> Table:
        method = ", ".join(self._compared)
        figures = "figure (95%)", "less the leader's (95%)", "differs"
        header = [method, *figures, "tuning", "failures", "params"]
        return Table(header, [self._row(entry) for entry in self.values()])

    @property
    def notes(self) -> list[str]:
        is_unconfirmed = any(entry.basis == "single run" for entry in self.values())
        return [*self.warnings, _UNCONFIRMED] if is_unconfirmed else self.warnings

    def paragraphs(self) -> list[str]:
        """In Markdown."""
        tables = filter(None, [self.table(), self._by_size])
        return [*(table.markdown() for table in tables), *map(markup.in_markdown, self.notes)]

    def to_markdown(self) -> str:
        return "\n\n".join(self.paragraphs())

    def to_latex(self) -> str:
        return self.table().latex()

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each method. Its params' columns start `params_`."""
        extras.require("pandas", "pandas")
        import pandas

        left_out = ("name", "params", "trial", "scaling", "values", "_allowance")
        columns = [each.name for each in dataclasses.fields(Entry) if each.name not in left_out]
        rows = []
        for entry in self.values():
            params = nesting.flattened(entry.params or {})
            own = {name: getattr(entry, name) for name in columns}
            rows.append(own | {f"params_{name}": value for name, value in params.items()})
        index = pandas.Index(
            list(self), name=self._compared if self._compared[1:] else self._compared[0]
        )
        return pandas.DataFrame(rows, index)

    def __repr__(self) -> str:
        return self.to_markdown()

    def _repr_markdown_(self) -> str:
        return self.to_markdown()
