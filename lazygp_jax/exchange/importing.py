"""Adds trials from elsewhere to a study: all of them or none, and none twice."""

from __future__ import annotations

import collections
import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lazygp_jax.exchange import cells, sources
from lazygp_jax.exchange.columns import Wanted
from lazygp_jax.exchange.result import Result, Source, active_only
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage import settings_file
from lazygp_jax.storage.journal import Event
from lazygp_jax.storage.settings import Settings
from lazygp_jax.storage.trial import Trial
from lazygp_jax.study import adding, warm_start
from lazygp_jax.study.study import Study

_Entry = tuple[dict[str, Any], Event]  # what `Study.add_all` takes, and how it will be stored


class Imported(NamedTuple):
    added: int
    known: int
    source: Source


def _wanted(settings: Settings, metric: Sequence[str]) -> Wanted:
    return Wanted(settings.space, (), (), metric, settings.sign)


def _respelt(params: Params, space: Space) -> Params:
    """bopt keeps every choice as text, so its "True" is our True, and our "8" may be its 8."""
    respelt = dict(params)
    for name in params.keys() & space.keys():
        try:
            space[name].accept(params[name])
        except ValueError:
            with contextlib.suppress(ValueError):
                respelt[name] = cells.value(space[name], str(params[name]))
    return active_only(space, respelt)[0]


def _entry(result: Result, settings: Settings, outside: bool, name: str) -> _Entry:
    """It is checked here, so that an error can name its place in the source."""
    entry: dict[str, Any] = {
        "params": _respelt(result.params, settings.space),
        "started": result.started,
        "finished": result.finished or (result.started and result.started + (result.run_time or 0)),
        "run_time": result.run_time,
        "notes": {"source": name} | ({"comment": result.comment} if result.comment else {}),
    }
    if result.state == "complete":
        entry |= {"value": result.value, "grad": result.grad}
    else:
        entry |= {"state": "failed", "reason": result.reason or "it failed"}
    try:
        event = adding.event(settings, entry, "imported", outside=True)
    except ValueError as error:
        raise ValueError(f"{result.where}: {error}") from None
    try:
        settings.space.accept(event["params"], outside=outside)
    except ValueError as error:
        raise ValueError(
            f"{result.where}: {error} Widen the range, or pass --outside_range to keep such trials."
        ) from None
    return entry, event


class _Known:
    """The study's results, each of which can answer for one imported result.

    A spreadsheet keeps 15 digits and shows fewer, so numbers need only agree to about 9.
    """

    def __init__(self, trials: Sequence[Trial]) -> None:
        self._unmatched: dict[tuple, list[list[float]]] = collections.defaultdict(list)
        for trial in trials:
            keys, numbers = self._split(trial.state, trial.params, trial.value)
            self._unmatched[keys[0]].append(numbers)

    @staticmethod
    def _split(state: str, params: Params, value: Any) -> tuple[list[tuple], list[float]]:
        values = [state, *params, *params.values(), value]
        numbers = [v for v in values if isinstance(v, float)]
        exact = tuple(None if isinstance(v, float) else repr(v) for v in values)
        # Near numbers fall in the same bucket or the next, wherever the edges are.
        bucket = math.floor(1e6 * sum(math.log(abs(v)) for v in numbers if v))
        return [(exact, bucket + step) for step in (0, -1, 1)], numbers

    def take(self, event: Event) -> bool:
        keys, numbers = self._split(event["state"], event["params"], event.get("value"))
        for key in keys:
            for index, other in enumerate(self._unmatched.get(key, ())):
                if all(map(math.isclose, numbers, other)):
                    del self._unmatched[key][index]
                    return True
        return False


def _check_direction(source: Source, ours: Settings) -> None:
    if source.direction not in (None, ours.direction):
        raise ValueError(
            f"its direction is {source.direction} and this study's is {ours.direction}. If the "
            "values do mean the same, export them as CSV and import that."
        )


def _add_new(study: Study, entries: list[_Entry], source: Source) -> Imported:
    with study.locked():
        known = _Known(study.trials)
        new = [entry for entry, event in entries if not known.take(event)]
        study.add_all(new, outside=True)
    return Imported(len(new), len(entries) - len(new), source)


def add_to(
    study: Study, path: Path, *, outside: bool = False, metric: Sequence[str] = ()
) -> Imported:
    """`metric` names a table's column for each objective, as COLUMN or NAME=COLUMN."""
    ours = study.settings
    with sources.blaming(path):
        source, _ = sources.read(path, _wanted(ours, metric))
        _check_direction(source, ours)
        entries = [_entry(result, ours, outside, path.name) for result in source.results]
    return _add_new(study, entries, source)


def import_into(
    directory: Path, path: Path, *, outside: bool = False, metric: Sequence[str] = ()
) -> Imported:
    """If `directory` holds no study, the source's own settings make one there."""
    if (directory / settings_file.NAME).exists():
        return add_to(Study.load(directory), path, outside=outside, metric=metric)
    with sources.blaming(path):
        source, theirs = sources.read(path, None)
        if theirs is None:
            raise ValueError(
                f"it does not say what the space is, and {directory} holds no study. Run "
                "`lazygp init` first."
            )
        entries = [_entry(result, theirs, True, path.name) for result in source.results]
    return _add_new(Study.create(directory, theirs), entries, source)


def read_prior(path: Path, ours: Settings, metric: Sequence[str] = ()) -> tuple[list[Params], str]:
    """Every row, or the best few if the rows have results; and a sentence that says which."""
    with sources.blaming(path, ""):
        source, _ = sources.read(path, _wanted(ours, metric), prior=True)
        _check_direction(source, ours)
        results, entries = [r for r in source.results if r.state == "complete"], []
        for result in results:
            params = {name: value for name, value in result.params.items() if name in ours.space}
            try:
                params = _respelt(params, ours.space)
                entries.append(ours.space.accept(params, outside=True, partial=True))
            except ValueError as error:
                raise ValueError(f"{result.where}: {error}") from None
        scored = [
            (p, r.value) for p, r in zip(entries, results, strict=True) if r.value is not None
        ]
        chosen = warm_start.best_few(scored, ours.sign) if scored else entries
        if not any(chosen):
            raise ValueError("it has no row to learn from. With a value column, rows need a value.")
    by = f", the best by {' and '.join(source.used)}" if source.used else ""
    unused = f" Columns ignored: {', '.join(source.ignored)}." if source.ignored else ""
    return chosen, f"The prior takes {len(chosen)} of the rows of {path}{by}.{unused}"
