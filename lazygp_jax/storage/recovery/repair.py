"""Makes a damaged journal sound, and keeps all of it that can be kept."""

from __future__ import annotations

import collections
import json
import time
from pathlib import Path
from typing import NamedTuple

from lazygp_jax.core.state import OPEN
from lazygp_jax.storage import consistency as checks
from lazygp_jax.storage import journal, locks, settings
from lazygp_jax.storage.journal import Event, salvage, versions
from lazygp_jax.storage.record import Record, deleted_in
from lazygp_jax.storage.recovery import lost_pauses
from lazygp_jax.storage.settings import Settings, changes, settings_file

_STARTS = ("ask", "add")


class Remark(NamedTuple):
    line: int
    text: str


class Repair(NamedTuple):
    remarks: list[Remark]  # what was dropped or mended; none if the journal was sound
    backup: Path | None


class _Line(NamedTuple):
    number: int
    event: Event


def repair(directory: Path) -> Repair:
    path = directory / journal.NAME
    if not (path.is_file() or (directory / settings_file.NAME).is_file()):
        raise FileNotFoundError(f"{directory} holds no study. Check the path.")
    with locks.writing(directory / locks.FOLDER):
        raw = path.read_bytes() if path.exists() else b""
        if (written := settings_file.stored(directory)) is None:
            raise ValueError(
                f"{directory} has no {settings_file.NAME}, and its journal has no sound copy of "
                "it. Restore that file, and repair again."
            )
        mender = _Mender(path, written)
        events = mender.mended(raw)
        backup = None
        if mender.remarks:
            backup = journal.set_aside(path, "backup", raw)
            journal.rewrite(path, journal.after(raw), journal.encoded(events, mender.format))
        if not (directory / settings_file.NAME).exists():
            settings_file.write(directory / settings_file.NAME, written)
            mender.say(0, f"restored {settings_file.NAME} from the journal")
    return Repair(sorted(mender.remarks, key=lambda remark: remark.line), backup)


class _Mender:
    def __init__(self, path: Path, written: Settings) -> None:
        self._path, self._written = path, written
        self.remarks: list[Remark] = []
        self.format = versions.FORMAT
        self._damaged: list[int] = []  # lines that could not be read

    def say(self, line: int, text: str) -> None:
        self.remarks.append(Remark(line, text))

    def _drop(self, line: _Line, why: Exception | str) -> None:
        """It is quoted, so that a result can be added again by hand."""
        why = checks.problem(why) if isinstance(why, Exception) else why
        self.say(line.number, f"dropped, as {why:.200}: {json.dumps(line.event):.300}")

    def mended(self, raw: bytes) -> list[Event]:
        lines = self._in_order(self._numbered(self._readable(raw)))
        lines = self._with_pauses(lines)
        highest = max((event["id"] for _, event in lines if _is_of_a_trial(event)), default=-1)
        while len(fewer := self._meaningful(lines)) < len(lines):
            lines = fewer  # a line that failed halfway may have misled the rest
        events = [event for _, event in lines]
        used = [event["id"] for event in events if _is_of_a_trial(event)]
        if highest > max(used, default=-1):  # a process or a log may still have that id
            events.append({"op": "note", "id": highest, "notes": {}})
            events.append({"op": "delete", "id": highest, "time": time.time()})
        return events

    def _readable(self, raw: bytes) -> list[_Line]:
        lines: list[_Line] = []
        partial: list[_Line] = []
        has_header = is_open = False
        for index, (number, event, text, is_whole_line) in enumerate(salvage.pieces(raw)):
            if event is None:
                self._damaged.append(number)
                self.say(number, f"dropped, as it is not JSON: {text.strip()[:200]!r:.300}")
                partial += [_Line(number, ask) for ask in salvage.asks(text)]
                continue
            is_open = bool(event.pop("more", False))
            if not is_whole_line:
                self.say(number, "kept what was whole in it")
            if event.get("journal") == journal.KIND and isinstance(event.get("format"), int):
                versions.check_format(self._path, max(event["format"], 1))
                if has_header := has_header or (index == 0 and event["format"] > 0):
                    self.format = self.format if index else event["format"]
                if index:
                    self.say(number, "dropped, as it is a header out of place")
                continue
            try:
                checks.check_shape(event)
                if event["op"] == "settings":
                    settings.from_plain(event)
                lines.append(_Line(number, event))
            except checks.FAULTS as error:
                self._damaged.append(number)
                self._drop(_Line(number, event), error)
                partial += [_Line(number, ask) for ask in salvage.asks(text)]
        if raw.strip() and not has_header:
            self.say(1, "restored the header")
        if is_open:
            self.say(number, "kept the write that stops here, though its end is missing")
        return self._with_starts(lines, partial)

    def _with_starts(self, lines: list[_Line], partial: list[_Line]) -> list[_Line]:
        """A result is nothing without its params, which a damaged line may still have."""
        lacking = {event["id"] for _, event in lines if event["op"] == "tell"}
        lacking -= {event["id"] for _, event in lines if event["op"] in _STARTS}
        for line in partial:
            if line.event["id"] in lacking and isinstance(line.event["params"], dict):
                self.say(line.number, f"kept the params of trial {line.event['id']}")
                lines.append(line)
        return sorted(lines, key=lambda line: line.number)

    def _with_pauses(self, lines: list[_Line]) -> list[_Line]:
        """Without its pause or resume, a trial's later lines would be dropped or mistimed."""
        options = [event.get("options") or {} for _, event in lines if event["op"] == "settings"]
        was_resumable = self._written.options.resumable or any(o.get("resumable") for o in options)
        if self.format < 3 or not was_resumable:
            return lines
        whole = [[line] for line in lines]
        for index, event in lost_pauses.missing(lines, self._damaged):
            number = lines[index].number
            whole[index].insert(-1, _Line(number, event))
            what = "a resume" if event["op"] == "resume" else "the end of a run"
            self.say(number, f"restored {what} of trial {event['id']} before it")
        return [line for group in whole for line in group]

    def _numbered(self, lines: list[_Line]) -> list[_Line]:
        """Where hosts gave two trials one id, the second gets another."""
        spare = 1 + max((event["id"] for _, event in lines if _is_of_a_trial(event)), default=-1)
        starts: dict[int, list[Event]] = collections.defaultdict(list)  # by their ids in the file
        ended: set[int] = set()
        breaks: set[str] = set()  # pauses, losses and resumes
        kept = []
        for line in lines:
            event = line.event
            namesakes = starts[event["id"]] if _is_of_a_trial(event) else []
            if event["op"] == "resume" or (event["op"] == "tell" and event["state"] in OPEN):
                if (text := json.dumps(event)) in breaks:
                    self._drop(line, "it repeats an earlier line")
                    continue
                breaks.add(text)
            if event["op"] in _STARTS:
                if any(event | {"id": start["id"]} == start for start in namesakes):
                    self._drop(line, "it repeats an earlier line")
                    continue
                if namesakes:
                    self.say(line.number, f"the second trial {event['id']} is now trial {spare}")
                    event["id"], spare = spare, spare + 1
                namesakes.append(event)
            elif len(namesakes) > 1:
                is_resume = event["op"] == "resume"
                running = [s for s in namesakes if (s["id"] in ended) == is_resume] or namesakes
                began = event.get("time", 0) - event.get("run_time", 0)
                event["id"] = min(running, key=lambda start: abs(start["time"] - began))["id"]
                if len(running) > 1:
                    self.say(line.number, f"taken for trial {event['id']}'s, by its time; check it")
            if event["op"] in ("tell", "add") and not event.get("presumed"):
                ended.add(event["id"])
            elif event["op"] == "resume":
                ended.discard(event["id"])
            kept.append(line)
        return kept

    def _in_order(self, lines: list[_Line]) -> list[_Line]:
        """Trials must start in the order of their ids, and before their other events."""
        starts = {e["id"]: i for i, (_, e) in enumerate(lines) if e["op"] in _STARTS}
        earliest, place = {}, 0
        for trial_id in sorted({event["id"] for _, event in lines if _is_of_a_trial(event)}):
            earliest[trial_id] = place = max(place, starts.get(trial_id, 0))
        keys = []
        for index, (number, event) in enumerate(lines):
            trial_id = event["id"] if _is_of_a_trial(event) else -1
            place = max(index, earliest.get(trial_id, 0))
            keys.append((place, trial_id, event["op"] not in _STARTS, index))
            if place > index:
                self.say(number, "moved down, as it was out of order")
        return [lines[key[-1]] for key in sorted(keys)]

    def _meaningful(self, lines: list[_Line]) -> list[_Line]:
        last = next((line for line in reversed(lines) if line.event["op"] == "settings"), None)
        if last is None:
            return self._folded(lines, self._written)
        recorded = settings.from_plain(last.event)
        try:
            chosen = changes.continued(recorded, self._written, [event for _, event in lines])
        except checks.FAULTS as error:
            # Either file may be at fault, and an edit that can be undone must cost no trial.
            trying = _Mender(self._path, self._written)
            then, now = (
                trying._folded([_Line(number, dict(event)) for number, event in lines], each)
                for each in (recorded, self._written)
            )
            if len(then) > len(now):
                raise ValueError(
                    f"{settings_file.NAME} no longer fits the study's trials: "
                    f"{checks.problem(error)}. Mend or undo that edit, and repair again."
                ) from None
            self._drop(last, f"it contradicts {settings_file.NAME} ({checks.problem(error)})")
            return [line for line in lines if line is not last]
        return self._folded(lines, chosen)

    def _folded(self, lines: list[_Line], chosen: Settings) -> list[_Line]:
        record, kept = Record(chosen, (), deleted_in([event for _, event in lines])), []
        for line in lines:
            event = line.event
            try:
                # Its space may have been in a line that is lost.
                if event["op"] in _STARTS and (unknown := checks.unknown_params(event, record)):
                    params = dict(event["params"])
                    removed = {name: params.pop(name) for name in unknown}
                    chosen.adapt(params)
                    notes = event.get("notes", {}) | {"removed": removed}
                    event.update(params=params, notes=notes)
                    self.say(line.number, f"moved {unknown!r:.200} to the note 'removed'")
                checks.check_meaning(event, record)
                record.fold(event)
                kept.append(line)
            except checks.FAULTS as error:
                self._drop(line, error)
        return kept


def _is_of_a_trial(event: Event) -> bool:
    return isinstance(event.get("id"), int)
