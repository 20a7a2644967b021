"""Makes a damaged journal sound, and keeps all of it that can be kept."""

from __future__ import annotations

import collections
import dataclasses
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

from lazygp_jax.core import home
from lazygp_jax.core.events import (
    Added,
    Configured,
    Created,
    Deleted,
    Ended,
    Event,
    Noted,
    Resumed,
    TrialEvent,
    deleted_in,
    trials_in,
)
from lazygp_jax.core.state import OPEN
from lazygp_jax.storage import consistency, journal, locks, settings, trial_folders
from lazygp_jax.storage.journal import codec, salvage, versions
from lazygp_jax.storage.journal.codec import Entry
from lazygp_jax.storage.journal.lines import header_format, pop_more
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.recovery import lost_pauses
from lazygp_jax.storage.settings import Settings, changes, settings_file

_NO_TRIAL = -1  # below every id
_REPEATED = "it repeats an earlier line"


class Remark(NamedTuple):
    line: int
    text: str


class Repair(NamedTuple):
    remarks: list[Remark]  # what was dropped or mended; none if the journal was sound
    backup: Path | None


class _Line(NamedTuple):
    number: int
    event: Event
    entry: Entry  # what is written back, with any fields that this release does not know

    @staticmethod
    def restored(number: int, event: Event) -> _Line:
        return _Line(number, event, codec.encode(event))

    @property
    def trial_id(self) -> int:
        return self.event.id if isinstance(self.event, TrialEvent) else _NO_TRIAL

    def changed(self, **fields: Any) -> _Line:
        event = dataclasses.replace(self.event, **fields)
        return _Line(self.number, event, codec.amended(self.entry, event))


def repair(directory: Path) -> Repair:
    path = directory / journal.NAME
    settings_path = directory / settings_file.NAME
    if not (path.is_file() or settings_path.is_file()):
        raise FileNotFoundError(f"{directory} holds no study. Check the path.")
    with locks.writing(directory / locks.FOLDER):
        raw = path.read_bytes() if path.exists() else b""
        written = settings_file.stored(directory)
        if written is None:
            raise ValueError(
                f"{directory} has no {settings_file.NAME}, and its journal has no sound copy of "
                "it. Restore that file, and repair again."
            )
        mender = _Mender(path, written)
        entries = mender.mended(raw)
        backup = None
        if mender.remarks:
            backup = journal.set_aside(path, "backup", raw)
            mender.set_folders_aside(directory / home.FOLDER)
            journal.rewrite(path, journal.after(raw), journal.encoded(entries, mender.format))
        if not settings_path.exists():
            settings_file.write(settings_path, written)
            mender.say(0, f"restored {settings_file.NAME} from the journal")
    return Repair(sorted(mender.remarks, key=lambda remark: remark.line), backup)


def _events(lines: list[_Line]) -> list[Event]:
    return [line.event for line in lines]


def _highest_id(lines: list[_Line]) -> int:
    return max(trials_in(_events(lines)), default=_NO_TRIAL)


def _is_a_break(event: Event) -> bool:
    """Whether it is a pause, a loss or a resume, of which a trial may have many."""
    return isinstance(event, Resumed) or (isinstance(event, Ended) and event.ending.state in OPEN)


def _began(event: Event) -> float:
    """When the run that it belongs to began, as near as it tells."""
    match event:
        case Ended():
            return event.time - (event.ending.run_time or 0)
        case Created() | Resumed() | Deleted():
            return event.time or 0
    return 0


class _Mender:
    def __init__(self, path: Path, written: Settings) -> None:
        self._path = path
        self._written = written
        self.remarks: list[Remark] = []
        self.format = versions.FORMAT
        self._damaged: list[int] = []  # lines that could not be read
        self._shared_ids: set[int] = set()  # that two trials had
        self._kept_ids: set[int] = set()

    def say(self, line: int, text: str) -> None:
        self.remarks.append(Remark(line, text))

    def _drop(self, number: int, entry: Entry, why: str) -> None:
        """It is quoted, so that a result can be added again by hand."""
        self.say(number, f"dropped, as {why:.200}: {json.dumps(entry):.300}")

    def mended(self, raw: bytes) -> list[Entry]:
        lines = self._readable(raw)
        lines = self._numbered(lines)
        lines = self._in_order(lines)
        lines = self._with_pauses(lines)
        highest = _highest_id(lines)
        kept = self._consistent(lines)
        while len(kept) < len(lines):  # a line that failed halfway may have misled the rest
            lines = kept
            kept = self._consistent(lines)
        entries = [line.entry for line in kept]
        self._kept_ids = trials_in(_events(kept))
        if highest > _highest_id(kept):  # a process or a log may still have that id
            entries.append(codec.encode(Noted(id=highest, notes={})))
            entries.append(codec.encode(Deleted(id=highest, time=time.time())))
        return entries

    def set_folders_aside(self, root: Path) -> None:
        """Those of trials that are dropped, and those in which two trials may have written."""
        for trial_id in sorted(trial_folders.ids(root)):
            if trial_id in self._shared_ids or trial_id not in self._kept_ids:
                moved = trial_folders.set_aside(root / str(trial_id), trial_folders.UNCLAIMED)
                self.say(0, f"moved the folder of trial {trial_id} to {moved}")

    def _readable(self, raw: bytes) -> list[_Line]:
        lines: list[_Line] = []
        damaged: list[salvage.Piece] = []
        has_header = False
        is_open = False
        for index, piece in enumerate(salvage.pieces(raw)):
            number = piece.line
            if piece.entry is None:
                damaged.append(piece)
                self.say(number, f"dropped, as it is not JSON: {piece.text.strip()[:200]!r:.300}")
                continue
            is_open = pop_more(piece.entry)
            if not piece.is_whole_line:
                self.say(number, "kept what was whole in it")
            version = header_format(piece.entry)
            if version is not None:
                versions.check_format(self._path, max(version, 1))
                if index > 0:
                    self.say(number, "dropped, as it is a header out of place")
                elif version > 0:
                    has_header = True
                    self.format = version
                continue
            try:
                lines.append(_Line(number, _sound_event(piece.entry), piece.entry))
            except codec.FAULTS as error:
                damaged.append(piece)
                self._drop(number, piece.entry, codec.problem(error))
        if raw.strip() and not has_header:
            self.say(1, "restored the header")
        if is_open:
            self.say(number, "kept the write that stops here, though its end is missing")
        self._damaged = [piece.line for piece in damaged]
        return self._with_starts(lines, damaged)

    def _with_starts(self, lines: list[_Line], damaged: list[salvage.Piece]) -> list[_Line]:
        """A result is nothing without its params, which a damaged line may still have."""
        ended = {line.trial_id for line in lines if isinstance(line.event, Ended)}
        created = {line.trial_id for line in lines if isinstance(line.event, Created)}
        lacking = ended - created
        for piece in damaged:
            for ask in codec.asks_within(piece.text):
                if ask.id in lacking:
                    self.say(piece.line, f"kept the params of trial {ask.id}")
                    lines.append(_Line.restored(piece.line, ask))
        return sorted(lines, key=lambda line: line.number)

    def _numbered(self, lines: list[_Line]) -> list[_Line]:
        """Where hosts gave two trials one id, the second gets another."""
        spare = _highest_id(lines) + 1
        starts: dict[int, list[_Line]] = collections.defaultdict(list)  # by their ids in the file
        ended: set[int] = set()
        breaks: set[str] = set()
        kept = []
        for line in lines:
            event = line.event
            namesakes = starts[event.id] if isinstance(event, TrialEvent) else []
            if _is_a_break(event):
                text = json.dumps(line.entry)
                if text in breaks:
                    self._drop(line.number, line.entry, _REPEATED)
                    continue
                breaks.add(text)
            if isinstance(event, Created):
                if any(_is_same_but_for_id(line, start) for start in namesakes):
                    self._drop(line.number, line.entry, _REPEATED)
                    continue
                if namesakes:
                    self.say(line.number, f"the second trial {event.id} is now trial {spare}")
                    self._shared_ids.add(event.id)
                    line = line.changed(id=spare)
                    spare += 1
                namesakes.append(line)
            elif len(namesakes) > 1:
                line = self._assigned(line, namesakes, ended)
            if isinstance(event, Ended | Added) and not event.ending.is_presumed:
                ended.add(line.trial_id)
            elif isinstance(event, Resumed):
                ended.discard(line.trial_id)
            kept.append(line)
        return kept

    def _assigned(self, line: _Line, namesakes: list[_Line], ended: set[int]) -> _Line:
        """With the id of the likeliest among the trials that shared its id."""
        must_have_ended = isinstance(line.event, Resumed)
        fitting = [start for start in namesakes if (start.trial_id in ended) == must_have_ended]
        candidates = fitting or namesakes
        began = _began(line.event)
        nearest = min(candidates, key=lambda start: abs(_began(start.event) - began))
        if len(candidates) > 1:
            self.say(line.number, f"taken for trial {nearest.trial_id}'s, by its time; check it")
        return line.changed(id=nearest.trial_id)

    def _in_order(self, lines: list[_Line]) -> list[_Line]:
        """Trials must start in the order of their ids, and before their other events."""
        starts = {
            line.trial_id: index
            for index, line in enumerate(lines)
            if isinstance(line.event, Created)
        }
        earliest = {}  # the first place that each trial's lines may have
        place = 0
        for trial_id in sorted(trials_in(_events(lines))):
            place = max(place, starts.get(trial_id, 0))
            earliest[trial_id] = place
        keys = []
        for index, line in enumerate(lines):
            place = max(index, earliest.get(line.trial_id, 0))
            follows_its_start = not isinstance(line.event, Created)
            keys.append((place, line.trial_id, follows_its_start, index))
            if place > index:
                self.say(line.number, "moved down, as it was out of order")
        return [lines[index] for *_, index in sorted(keys)]

    def _with_pauses(self, lines: list[_Line]) -> list[_Line]:
        """Without its pause or resume, a trial's later lines would be dropped or mistimed."""
        events = _events(lines)
        recorded = [settings.from_plain(e.settings) for e in events if isinstance(e, Configured)]
        was_resumable = any(each.options.resumable for each in [self._written, *recorded])
        if self.format < versions.FIRST_WITH_PAUSES or not was_resumable:
            return lines
        numbers = [line.number for line in lines]
        groups = [[line] for line in lines]
        for index, event in lost_pauses.missing(events, numbers, self._damaged):
            groups[index].insert(-1, _Line.restored(numbers[index], event))
            what = "a resume" if isinstance(event, Resumed) else "the end of a run"
            self.say(numbers[index], f"restored {what} of trial {event.id} before it")
        return [line for group in groups for line in group]

    def _consistent(self, lines: list[_Line]) -> list[_Line]:
        """Those that can follow each other, under the settings in the file."""
        for line in reversed(lines):
            if isinstance(line.event, Configured):
                return self._reconciled(lines, line, settings.from_plain(line.event.settings))
        return self._folded(lines, self._written)

    def _reconciled(self, lines: list[_Line], last: _Line, recorded: Settings) -> list[_Line]:
        """`last` is the line of the last settings, `recorded`, which the file may contradict."""
        try:
            chosen = changes.continued(recorded, self._written, _events(lines))
        except codec.FAULTS as error:
            problem = codec.problem(error)
        else:
            return self._folded(lines, chosen)
        # Either file may be at fault, and an edit that can be undone must cost no trial.
        trying = _Mender(self._path, self._written)
        if len(trying._folded(lines, recorded)) > len(trying._folded(lines, self._written)):
            raise ValueError(
                f"{settings_file.NAME} no longer fits the study's trials: {problem}. Mend or undo "
                "that edit, and repair again."
            )
        self._drop(last.number, last.entry, f"it contradicts {settings_file.NAME} ({problem})")
        return [line for line in lines if line is not last]

    def _folded(self, lines: list[_Line], chosen: Settings) -> list[_Line]:
        record = Record(chosen, (), deleted_in(_events(lines)))
        kept = []
        for line in lines:
            try:
                line = self._without_unknown_params(line, record, chosen)
                consistency.check(line.event, record)
                record.fold(line.event)
                kept.append(line)
            except codec.FAULTS as error:
                self._drop(line.number, line.entry, codec.problem(error))
        return kept

    def _without_unknown_params(self, line: _Line, record: Record, chosen: Settings) -> _Line:
        """Its space may have been in a line that is lost."""
        event = line.event
        if not isinstance(event, Created):
            return line
        unknown = consistency.unknown_params(event.params, record)
        if not unknown:
            return line
        params = dict(event.params)
        removed = {name: params.pop(name) for name in unknown}
        chosen.adapt(params)  # to refuse it, if the rest do not fit either
        self.say(line.number, f"moved {unknown!r:.200} to the note 'removed'")
        return line.changed(params=params, notes=event.notes | {"removed": removed})


def _sound_event(entry: Entry) -> Event:
    codec.check(entry)
    event = codec.decode(entry)
    if isinstance(event, Configured):
        settings.from_plain(event.settings)
    return event


def _is_same_but_for_id(line: _Line, other: _Line) -> bool:
    return line.changed(id=other.trial_id).entry == other.changed().entry
