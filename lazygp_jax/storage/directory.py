"""A study's settings and events, kept in a directory that other processes share."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from lazygp_jax.core import home
from lazygp_jax.storage import consistency as checks
from lazygp_jax.storage import journal, locks, settings, trial_folders
from lazygp_jax.storage.journal import Event, versions
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.recovery import orphans
from lazygp_jax.storage.settings import Settings, changes, settings_file

SETTINGS, JOURNAL, LOCKS = settings_file.NAME, journal.NAME, locks.FOLDER
_MOST_TRIES = 20


class Directory(Memory):
    path: Path

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        read_only: bool = False,
        parts: Mapping[str, Any] | None = None,
        choices: Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        """`read_only` is for onlookers: they take no lock, and their model runs on the CPU.

        `parts` and `choices` are the user's own objects, which the files hold only as text.
        """
        self.path, self.read_only = Path(path).expanduser().absolute(), read_only
        self._settings_file, self._journal = self.path / SETTINGS, self.path / JOURNAL
        self._locks = self.path / LOCKS
        self._parts, self._choices = dict(parts or {}), dict(choices or {})
        if not (self._settings_file).is_file():
            raise FileNotFoundError(
                f"{self.path} holds no study: it has no {SETTINGS}. Check the path, or make one "
                "with `lazygp init` or Study(..., directory=...)."
            )
        self._raw_settings = settings_file.read_bytes(self._settings_file)
        self._written = self._parsed(self._raw_settings)
        super().__init__(self._written, (), self.path / home.FOLDER)
        if unwanted := self._parts.keys() - self.settings.parts.keys():
            raise ValueError(
                f"The study in {self.path} was not made with a {min(unwanted)} of your own, so "
                f"leave {min(unwanted)}= out. To change an option, edit its {SETTINGS}."
            )
        self._position: journal.Position | None = None  # None: the record is not to be trusted
        self._claim: locks.Claim | None = None
        self._writing = self._choosing = False
        self._catch_up()

    def __reduce__(self) -> tuple:
        given: dict[str, Any] = {
            "read_only": self.read_only,
            "parts": self.settings.parts,
            "choices": self._choices,
        }
        return functools.partial(Directory, **given), (self.path,)

    @property
    def version(self) -> str:
        """Changes whenever the journal or the settings have, as far as they have been read."""
        return hashlib.sha256(repr((self._position, self._raw_settings)).encode()).hexdigest()[:16]

    def _parsed(self, raw: bytes) -> Settings:
        found = settings_file.parse(self._settings_file, raw).with_parts(self._parts)
        found = found.with_choices(self._choices)
        if self.read_only:
            return dataclasses.replace(found, chosen=found.chosen | {"device": "cpu"})
        return found

    def _edit(self) -> Settings | None:
        """New settings in the file. Faulty ones must not stop a study that is under way."""
        try:
            raw = settings_file.read_bytes(self._settings_file)
        except FileNotFoundError:  # some editors save by removing the file first
            return None
        if raw == self._raw_settings:
            return None
        self._raw_settings, self.problem = raw, None
        try:
            return self._parsed(raw)
        except ValueError as error:
            self._refuse(str(error))
            return None

    def _refuse(self, problem: str) -> None:
        self.problem = f"{problem} Going on with the earlier settings."
        warnings.warn(self.problem, stacklevel=1)

    def _catch_up(self) -> None:
        # The journal first: settings that are older than an event may not know its choices.
        news = journal.read_whole(self._journal, self._position or journal.Position())
        trusted, self._position = self._position is not None, None
        from_start, edit = news.from_start or not trusted, self._edit()
        if not (from_start or edit or news.lines):
            self._position = news.position
            return
        if not from_start and (edit or any(map(self._upsets, news.events))):
            news, from_start = journal.read(self._journal, journal.Position()), True
        recorded, deleted = None, set()
        with self._blaming(news) as events:
            for event in events:
                checks.check_shape(event)
                if event["op"] == "settings":
                    recorded = settings.from_plain(event)
                elif event["op"] == "delete":
                    deleted.add(event["id"])
        record = self.record
        if from_start:
            self._take_up(edit, recorded, news.events)
            record = Record(self.settings, (), deleted, self._save_notes, self.root)
        with self._blaming(news) as events:
            for event in events:
                checks.check_meaning(event, record)
                record.fold(event)
        record.events.extend(news.events)
        if from_start:
            record.adopt(self.record)
            self.record = record
        self._position = news.position

    def _upsets(self, event: Event) -> bool:
        """Whether the earlier events must be read again."""
        op = event.get("op")
        return op == "delete" or (op == "settings" and not self._is_current(event))

    def _is_current(self, recorded: Event | None) -> bool:
        return {k: v for k, v in (recorded or {}).items() if k not in ("op", "time")} == self._plain

    def _take_up(
        self, edit: Settings | None, recorded: Settings | None, events: Sequence[Event]
    ) -> None:
        wanted = edit or self._written
        try:
            new = changes.continued(recorded, wanted, events) if recorded else wanted
        except ValueError as error:
            problem = (
                f"{self._settings_file} no longer fits the study's trials: "
                f"{str(error).rstrip('.')}. Mend or undo that edit."
            )
            if edit is None:
                raise ValueError(problem) from None
            self._refuse(problem)
            return self._take_up(None, recorded, events)
        self._written = wanted
        if edit or new.plain() != self._plain:
            self._configure(new)
        if recorded and (caution := changes.caution(recorded, new, events)):
            warnings.warn(caution, stacklevel=1)

    @contextlib.contextmanager
    def _blaming(self, news: journal.News) -> Iterator[Iterator[Event]]:
        """The events, to go through. An error names the line that was reached."""
        line = 0

        def events() -> Iterator[Event]:
            nonlocal line
            for line, event in zip(news.lines, news.events, strict=True):  # noqa: B007
                yield event

        try:
            yield events()
        except checks.FAULTS as error:
            raise journal.damaged(self._journal, line, checks.problem(error)) from None

    @contextlib.contextmanager
    def reading(self) -> Iterator[Record]:
        with self.mutex:
            if not self._writing:
                self._catch_up()
                if not self.read_only and (self.unwritten or orphans.exist(self.path, self.record)):
                    # Whoever may only read the directory leaves the orphans to one who may write.
                    with contextlib.suppress(OSError), self.transaction():
                        pass
            yield self.record

    @contextlib.contextmanager
    def transaction(self, *, tidy: bool = True) -> Iterator[Record]:
        with self.mutex:
            if self._writing:
                if self._position is None:  # a write failed earlier in the enclosing transaction
                    self._catch_up()
                yield self.record
                return
            self.check_writable()
            with locks.writing(self._locks, self):
                try:
                    self._writing = True
                    self._catch_up()
                    self._write_held_up()
                    if tidy:
                        orphans.settle(self.path, self.record, self.commit)
                    yield self.record
                finally:
                    self._writing = False
                    self._release_idle_claim()

    @contextlib.contextmanager
    def choosing(self) -> Iterator[None]:
        with self.model_mutex:
            if self._choosing or self.read_only:
                yield
                return
            with locks.writing(self._locks, self.model_mutex, locks.CHOOSERS):
                try:
                    self._choosing = True
                    yield
                finally:
                    self._choosing = False

    def runs_elsewhere(self, trial_id: int) -> bool:
        token = self.record.owners.get(trial_id)
        return bool(token and not locks.is_ours(token) and locks.is_held(self._locks, token))

    def configure(self, new: Settings) -> None:
        """Change the settings for every process, inside a transaction."""
        self._upgrade()
        settings_file.write(self._settings_file, new)
        self._catch_up()
        self.commit()

    def _upgrade(self) -> None:
        if self._position and self._position.format < versions.FORMAT:
            position, self._position = self._position, None
            self._position = upgraded(self.path, position)

    def _write_held_up(self) -> None:
        if self.unwritten:
            ended, events = set(), []
            for event in self.unwritten:
                if self.record.awaits(event["id"]) and event["id"] not in ended:
                    events.append(event)
                    ended |= {event["id"]} if event["op"] == "tell" else set()
            self.commit(*events)
            self.unwritten = []

    def _owned(self, event: Event) -> Event:
        if event["op"] not in ("ask", "resume"):
            return event
        if self._claim is None or self._claim.pid != os.getpid():
            self._claim = locks.Claim(self._locks)
        return event | {"owner": self._claim.token}

    def _release_idle_claim(self) -> None:
        claim, record = self._claim, self.record
        if claim is None or claim.pid != os.getpid() or self._position is None:
            return
        mine = (record.trials[i] for i, token in record.owners.items() if token == claim.token)
        if all("job_id" in trial.notes for trial in mine):
            self._claim = None
            claim.release()

    def commit(self, *events: Event) -> None:
        assert self._writing and self._position is not None
        batch = [self._owned(event) for event in events]
        if not self._is_current(self.record.settings):
            batch.insert(0, {"op": "settings", "time": time.time(), **self._plain})
        if not batch:
            return
        if not versions.fit(self._position.format, batch):
            self._upgrade()
        owners = set(self.record.owners.values())
        self._append(batch)
        for token in owners.difference(self.record.owners.values()):
            locks.forget(self._locks, token)

    def _append(self, batch: list[Event]) -> None:
        for _ in range(_MOST_TRIES):
            # Until both steps are done, whatever interrupts them leads to a fresh read of the file.
            before, self._position = self._position, None
            assert before is not None
            try:
                position = journal.append(self._journal, before, batch)
            except journal.Overtaken:  # the lock has not held
                self._position = before
                self._catch_up()
                if self._still_fits(batch):
                    continue
                raise
            if position is before:
                self._catch_up()
            else:
                super().commit(*batch)
                self._position = position
            return
        raise journal.Overtaken(self._journal)

    def _still_fits(self, batch: list[Event]) -> bool:
        try:
            for event in batch:
                checks.check_meaning(event, self.record)
        except ValueError:
            return False
        return True

    def clear(self) -> None:
        """Drop every trial, and keep the settings."""
        with self.transaction():
            assert self._position is not None
            trial_folders.set_aside(self.root)
            journal.empty(self._journal, self._position)
            self._catch_up()


def upgraded(path: Path, at: journal.Position) -> journal.Position:
    """Raise a study to today's format, so that an earlier release refuses it."""
    position = journal.upgrade(path / JOURNAL, at)
    with contextlib.suppress(OSError, ValueError):  # the journal's header alone is enough for that
        if stored := settings_file.stored(path):
            settings_file.write(path / SETTINGS, stored)
    return position
