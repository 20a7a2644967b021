"""Adds trials from elsewhere to a study: all of them or none, and none twice."""

from __future__ import annotations

import collections
import contextlib
import json
import math
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from lazygp_jax.exchange import bopt, cells, csv_trials, exporting
from lazygp_jax.exchange.result import Result, Source
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import is_finite_number
from lazygp_jax.storage import files, outcome, settings, settings_file, stores, versions
from lazygp_jax.storage.journal import Event
from lazygp_jax.study.study import Study

_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"SQLite format", b"\x1f\x8b", b"PAR1", b"\x80\x04")


class Imported(NamedTuple):
    added: int
    known: int
    source: Source


@contextlib.contextmanager
def blaming(path: Path, consequence: str = "Nothing was imported.") -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error} {consequence}".strip()) from None


def read_text(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith(_BINARY):
        raise ValueError("it is a workbook, an archive or a database; save it as CSV.")
    return files.decode(raw)


def _from_json(study: Any) -> Source:
    if not isinstance(study, dict) or not isinstance(study.get("trials"), list):
        raise ValueError("it has no list of 'trials', as `lazygp export` writes.")
    source = Source(direction=study.get("direction"))
    for index, trial in enumerate(study["trials"]):
        if not (isinstance(trial, dict) and "params" in trial):
            raise ValueError(f"entry {index} of its trials has no 'params'.")
        where, state = (
            f"trial {trial.get('id', index)}",
            str(trial.get("state", "complete")).lower(),
        )
        if state in ("running", "lost"):
            source.unfinished += 1
            continue
        if state != "failed" and (state != "complete" or trial.get("value") is None):
            raise ValueError(f"{where} must be complete with a value, failed, running or lost.")
        value = trial["value"] if state == "complete" else None
        times = (cells.epoch_seconds(trial.get(key)) for key in ("created_at", "finished_at"))
        result = Result(where, trial["params"], value, trial.get("grad") or {}, trial.get("reason"))
        result.started, result.finished, result.run_time = *times, trial.get("run_time")
        source.results.append(result)
    return source


def _file_in(path: Path) -> Path:
    """The file that stands for a path: a study's settings, or a bopt directory's meta.yml."""
    if path.name == stores.JOURNAL:
        return path.with_name(stores.SETTINGS)
    if not path.is_dir():
        return path
    for name in (stores.SETTINGS, "meta.yml"):
        if (path / name).is_file():
            return path / name
    raise ValueError(f"it has neither a study's {stores.SETTINGS} nor bopt's meta.yml.")


def _is_yaml(path: Path, text: str) -> bool:
    return path.suffix.lower() in (".yml", ".yaml") or bool(
        re.search("(?m)^hyperparameters:", text)
    )


def _read(path: Path, space: Space | None) -> tuple[Source, settings.Settings | None]:
    """The trials, and the settings if the source has any."""
    if path.name == stores.SETTINGS:
        other = Study.load(path.parent, read_only=True)
        return _from_json(exporting.as_json(other)), settings_file.parse(path, path.read_bytes())
    text = read_text(path)
    if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
        try:
            study = json.loads(text)
        except json.JSONDecodeError as error:
            raise ValueError(f"it is not valid JSON: {error}.") from None
        source = _from_json(study)
        versions.check_format(path, study.get("format", versions.FORMAT))
        return source, settings.from_plain(study) if "space" in study else None
    if _is_yaml(path, text):
        found = bopt.read(text)
        # bopt runs its program from the directory that holds meta.yml.
        program = found.program and found.program | {"workdir": str(path.absolute().parent)}
        made = settings.checked(
            found.space, "maximize", chosen=found.options, program=program or None
        )
        return found.source, made
    return (csv_trials.read(text, space) if space else Source()), None


def _event(result: Result, space: Space, outside: bool, name: str) -> Event:
    try:
        params = space.accept(_respelt(result.params, space), outside=True)
        if result.value is None:
            ending = outcome.fields(
                space, None, state="failed", reason=result.reason or "it failed"
            )
        else:
            ending = outcome.fields(space, result.value, result.grad)
    except ValueError as error:
        raise ValueError(f"{result.where}: {error}") from None
    try:
        space.accept(params, outside=outside)
    except ValueError as error:
        raise ValueError(
            f"{result.where}: {error} Widen the range, or pass --outside_range to keep such trials."
        ) from None
    run_time = result.run_time if is_finite_number(result.run_time) else None
    finished = result.finished or (result.started and result.started + (run_time or 0))
    notes = {"source": name} | ({"comment": result.comment} if result.comment else {})
    known = {"started": result.started, "run_time": run_time}
    event = {"time": finished or time.time(), "params": params, "origin": "imported", **ending}
    return (
        event | {key: value for key, value in known.items() if value is not None} | {"notes": notes}
    )


def _respelt(params: Any, space: Space) -> Any:
    """bopt keeps every choice as text, so its "True" is our True, and our "8" may be its 8."""
    if not isinstance(params, dict):
        return params
    respelt = dict(params)
    for name in params.keys() & space.keys():
        try:
            space[name].accept(params[name], outside=True)
        except ValueError:
            with contextlib.suppress(ValueError):
                respelt[name] = cells.value(space[name], str(params[name]))
    return respelt


class _Known:
    """The study's results, each of which can answer for one imported result.

    A spreadsheet keeps 15 digits and shows fewer, so numbers need only agree to about 9.
    """

    def __init__(self) -> None:
        self._unmatched: dict[tuple, list[list[Any]]] = collections.defaultdict(list)

    @staticmethod
    def _split(params: Params, value: float | None) -> tuple[list[tuple], list[float]]:
        values = [*params.values(), value]
        numbers = [v for v in values if isinstance(v, float)]
        exact = tuple(repr(v) for v in values if not isinstance(v, float))
        # Near numbers fall in the same bucket or the next, wherever the edges are.
        bucket = math.floor(1e6 * sum(math.log(abs(v)) for v in numbers if v))
        return [(exact, bucket + step) for step in (0, -1, 1)], numbers

    def add(self, params: Params, value: float | None) -> None:
        keys, numbers = self._split(params, value)
        self._unmatched[keys[0]].append(numbers)

    def take(self, params: Params, value: float | None) -> bool:
        keys, numbers = self._split(params, value)
        for key in keys:
            for index, other in enumerate(self._unmatched.get(key, ())):
                if all(map(math.isclose, numbers, other)):
                    del self._unmatched[key][index]
                    return True
        return False


def import_into(directory: Path, path: Path, *, outside: bool = False) -> Imported:
    """If `directory` holds no study, the source's own settings make one there."""
    exists = (directory / stores.SETTINGS).exists()
    store = stores.Directory(directory) if exists else None
    with blaming(path):
        source, theirs = _read(_file_in(path), store.settings.space if store else None)
        ours = store.settings if store else theirs
        if ours is None:
            raise ValueError(
                f"it does not say what the space is, and {directory} holds no study. Run "
                "`lazygp init` first."
            )
        if source.direction not in (None, ours.direction):
            raise ValueError(
                f"its direction is {source.direction} and this study's is {ours.direction}. If the "
                "values do mean the same, export them as CSV and import that."
            )
        events = [_event(r, ours.space, outside or not exists, path.name) for r in source.results]
    store = store or stores.create(directory, ours, None)
    with store.transaction() as record:
        known = _Known()
        for trial in record.trials.values():
            if trial.state in ("complete", "failed"):
                known.add(trial.params, trial.value)
        new = [event for event in events if not known.take(event["params"], event.get("value"))]
        if new:
            store.commit(*({"op": "add", "id": i} | e for i, e in enumerate(new, record.next_id)))
    return Imported(len(new), len(events) - len(new), source)
