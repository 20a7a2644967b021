"""Adds trials from elsewhere to a study: all of them or none, and none twice."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lazygp_jax.core import best_step, outcome, ranking
from lazygp_jax.core.events import Added
from lazygp_jax.core.front import Front
from lazygp_jax.core.goal import Goal
from lazygp_jax.core.state import CUT_SHORT, State
from lazygp_jax.core.trial import Trial
from lazygp_jax.exchange import cells, sources
from lazygp_jax.exchange.columns import Wanted
from lazygp_jax.exchange.result import ForeignTrial, Source
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage.settings import Settings, settings_file
from lazygp_jax.study import warm_start
from lazygp_jax.study.control import added_results
from lazygp_jax.study.study import Study

_Entry = tuple[dict[str, Any], Added]  # what `Study.add_all` takes, and how it will be stored


class Imported(NamedTuple):
    added: int
    known: int
    source: Source


def _wanted(settings: Settings, metric: Sequence[str]) -> Wanted:
    goal = settings.goal
    objectives = goal.objectives if goal.is_named else ()
    others = [name for name in goal.limited if name not in goal.objectives]
    return Wanted(
        settings.space, objectives, others, metric, settings.sign, settings.options.max_steps
    )


def _respelt(params: Params, space: Space) -> Params:
    """bopt keeps every choice as text, so its "True" is our True, and our "8" may be its 8."""
    respelt = dict(params)
    for name in params.keys() & space.keys():
        try:
            space[name].accept(params[name])
        except ValueError:
            with contextlib.suppress(ValueError):
                respelt[name] = cells.value(space[name], str(params[name]))
    return respelt


def _entry(result: ForeignTrial, settings: Settings, outside: bool, name: str) -> _Entry:
    """It is checked here, so that an error can name its place in the source."""
    entry: dict[str, Any] = {
        "params": _respelt(result.params, settings.space),
        "started": result.started,
        "finished": result.finished or (result.started and result.started + (result.run_time or 0)),
        "run_time": result.run_time,
        "notes": {"source": name} | ({"comment": result.comment} if result.comment else {}),
    }
    entry |= {"metrics": result.metrics, "curve": result.curve, "cost": result.cost}
    if result.curve:  # a total that says nothing new would only raise an older study's format
        total = None if result.total == settings.options.max_steps else result.total
        entry |= {"total": total}
    if result.state == State.COMPLETE:
        entry |= {"value": result.value, "grad": result.grad}
    else:
        reason = "it failed" if result.state == State.FAILED else "it was stopped early"
        entry |= {"state": result.state, "reason": result.reason or reason}
    try:
        event = added_results.event(settings, entry, "imported", outside=True)
    except ValueError as error:
        raise ValueError(f"{result.where}: {error}") from None
    try:
        settings.space.accept(event.params, outside=outside)
    except ValueError as error:
        raise ValueError(
            f"{result.where}: {error} Widen the range, or pass --outside_range to keep such trials."
        ) from None
    return entry, event


class _Facts(NamedTuple):
    """What a result is recognised by."""

    params: Params
    state: State
    value: float | None
    metrics: Mapping[str, float]
    curve: Sequence[Sequence[Any]]


class _Known:
    """The study's results, each of which can answer for one imported result.

    A spreadsheet keeps 15 digits and shows fewer, so numbers need only agree to about 9.
    """

    def __init__(self, trials: Sequence[Trial], objectives: Sequence[str]) -> None:
        self._objectives = objectives
        self._unmatched: dict[tuple, list[list[float]]] = collections.defaultdict(list)
        for trial in trials:
            if trial.state in CUT_SHORT:  # it is known by the end of its curve
                facts = _Facts(trial.flat_params, State.STOPPED, None, {}, trial.curve)
            else:
                facts = _Facts(trial.flat_params, trial.state, trial.value, trial.metrics, ())
            keys, numbers = self._split(facts)
            self._unmatched[keys[0]].append(numbers)

    def _split(self, facts: _Facts) -> tuple[list[tuple], list[float]]:
        values = [facts.state, *facts.params, *facts.params.values(), facts.value]
        if facts.state == State.COMPLETE and len(self._objectives) > 1:
            values += [facts.metrics.get(name) for name in self._objectives]
        if facts.state == State.STOPPED and facts.curve:
            values += facts.curve[-1]
        numbers = [v for v in values if isinstance(v, float)]
        exact = tuple(None if isinstance(v, float) else repr(v) for v in values)
        # Near numbers fall in the same bucket or the next, wherever the edges are.
        bucket = math.floor(1e6 * sum(math.log(abs(v)) for v in numbers if v))
        return [(exact, bucket + step) for step in (0, -1, 1)], numbers

    def take(self, facts: _Facts) -> bool:
        keys, numbers = self._split(facts)
        for key in keys:
            for index, other in enumerate(self._unmatched.get(key, ())):
                if all(map(math.isclose, numbers, other)):
                    del self._unmatched[key][index]
                    return True
        return False


def _check_direction(theirs: Any, ours: Any) -> None:
    """Objectives are paired by name, or else because each side has only one."""
    if isinstance(theirs, dict) and isinstance(ours, dict):
        agree = all(theirs.get(name, way) == way for name, way in ours.items())
    else:
        ways = [
            list(each.values()) if isinstance(each, dict) else [each] for each in (theirs, ours)
        ]
        agree = theirs is None or ways[0] == ways[1]
    if not agree:
        raise ValueError(
            f"its direction is {theirs} and this study's is {ours}. If the values do mean the "
            "same, export them as CSV and import that."
        )


def _for_goal(source: Source, ours: Settings) -> Source:
    """A value, curve or gradient is of the source's first objective, which may not be ours."""
    _check_direction(source.direction, ours.direction)
    goal = ours.goal
    names = list(source.direction) if isinstance(source.direction, dict) else []
    for result in source.results if goal.is_named else ():
        if names or goal.objectives[0] in result.metrics:
            result.value = None  # it is among the metrics
        if names and names[0] != goal.objectives[0]:
            result.curve, result.grad = [], {}
        if not goal.is_single:
            result.grad = {}
    return source


def _without_stopped(source: Source, ours: Settings) -> Source:
    """Part of a curve means nothing without the length of a full run, or result="best"."""
    can_tell = ours.options.max_steps or ours.options.result == "best"
    kept = [r for r in source.results if r.state != State.STOPPED or (can_tell and r.curve)]
    left_out = len(source.results) - len(kept)
    return dataclasses.replace(source, results=kept, unfinished=source.unfinished + left_out)


def _readings(event: Added, ours: Settings) -> list[_Facts]:
    """The event's facts, and what result="best" would make of them."""
    ending = event.ending
    facts = _Facts(event.params, ending.state, ending.value, ending.metrics or {}, event.curve)
    if not (ours.options.result == "best" and ending.value is not None and event.curve):
        return [facts]

    def rank(value: float) -> tuple[bool, float]:
        metrics = {**facts.metrics, **ours.goal.named(value)}
        return best_step.rank(event.params, ours.goal, metrics)

    return [facts, facts._replace(value=min((value for _, value in event.curve), key=rank))]


def _add_new(study: Study, entries: list[_Entry], source: Source) -> Imported:
    with study.locked():
        known, ours = _Known(study.trials, study.objectives), study.settings
        new = [entry for entry, e in entries if not any(map(known.take, _readings(e, ours)))]
        study.add_all(new, outside=True)
    return Imported(len(new), len(entries) - len(new), source)


def add_to(
    study: Study, path: Path, *, outside: bool = False, metric: Sequence[str] = ()
) -> Imported:
    """`metric` names a table's column for each objective, as COLUMN or NAME=COLUMN."""
    ours = study.settings
    with sources.blaming(path):
        source, _ = sources.read(path, _wanted(ours, metric))
        source = _without_stopped(_for_goal(source, ours), ours)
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
        source = _for_goal(source, theirs)
        entries = [_entry(result, theirs, True, path.name) for result in source.results]
    return _add_new(Study.create(directory, theirs), entries, source)


def _best_few(entries: list[Params], results: list[ForeignTrial], goal: Goal) -> list[Params]:
    """Among those that the constraints leave. With several objectives, along the front."""
    scored: list[tuple[Params, list[float]]] = []
    margins = []
    for params, result in zip(entries, results, strict=True):
        own = {} if result.value is None else goal.named(result.value)
        metrics = outcome.result(result.metrics | own)
        assert isinstance(metrics, dict)
        goal.check(metrics, goal.objectives)
        losses = goal.losses(metrics)
        if all(map(math.isfinite, losses)):
            scored.append((params, losses))
            margins.append(goal.margins(params, metrics))
    left = [scored[row] for row in ranking.not_ruled_out(margins)]
    if results and not left:
        raise ValueError("none of its rows has a finite result and meets the constraints.")
    if goal.is_single:
        return warm_start.best_few([(params, losses[0]) for params, losses in left], 1)
    front = Front(len(goal.objectives))
    for row, (_, losses) in enumerate(left):
        front.add(row, losses)
    return [left[row][0] for row in ranking.ends_and_middle(front.ids())]


def read_prior(path: Path, ours: Settings, metric: Sequence[str] = ()) -> tuple[list[Params], str]:
    """Every row, or the best few if the rows have results; and a sentence that says which."""
    with sources.blaming(path, ""):
        source, _ = sources.read(path, _wanted(ours, metric), prior=True)
        results = [r for r in source.results if r.state == State.COMPLETE or r.value is not None]
        _for_goal(source, ours)
        entries = []
        for result in results:
            params = {name: value for name, value in result.params.items() if name in ours.space}
            try:
                params = _respelt(params, ours.space)
                entries.append(ours.space.accept(params, outside=True, partial=True))
            except ValueError as error:
                raise ValueError(f"{result.where}: {error}") from None
        is_scored = any(result.value is not None or result.metrics for result in results)
        chosen = _best_few(entries, results, ours.goal) if is_scored else entries
        if not any(chosen):
            raise ValueError("it has no row to learn from. With a value column, rows need a value.")
    by = f", the best by {' and '.join(source.used)}" if source.used else ""
    unused = f" Columns ignored: {', '.join(source.ignored)}." if source.ignored else ""
    unused += f" {source.remark}" if source.remark else ""
    return chosen, f"The prior takes {len(chosen)} of the rows of {path}{by}.{unused}"
