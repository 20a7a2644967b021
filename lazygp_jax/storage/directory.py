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
from lazygp_jax.core.events import Asked, Configured, Deleted, Ended, Event, Resumed
from lazygp_jax.storage import consistency, journal, locks, settings, trial_folders
from lazygp_jax.storage.journal import codec, older_formats, versions
from lazygp_jax.storage.journal.codec import Entry
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.recovery import orphans
from lazygp_jax.storage.settings import Settings, changes, settings_file

SETTINGS = settings_file.NAME
JOURNAL = journal.NAME
LOCKS = locks.FOLDER

_MOST_TRIES = 20  # of a write that others keep overtaking
_VERSION_DIGITS = 16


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
        self.path = Path(path).expanduser().absolute()
        self.read_only = read_only
        self._settings_file = self.path / SETTINGS
        self._journal = self.path / JOURNAL
        self._locks = self.path / LOCKS
        self._parts = dict(parts or {})
        self._choices = dict(choices or {})
        if not self._settings_file.is_file():
            raise FileNotFoundError(
                f"{self.path} holds no study: it has no {SETTINGS}. Check the path, or make one "
                "with `lazygp init` or Study(..., directory=...)."
            )
        self._raw_settings = settings_file.read_bytes(self._settings_file)
        self._written = self._parsed(self._raw_settings)
        super().__init__(self._written, root=self.path / home.FOLDER)
        unwanted = self._parts.keys() - self.settings.parts.keys()
        if unwanted:
            raise ValueError(
                f"The study in {self.path} was not made with a {min(unwanted)} of your own, so "
                f"leave {min(unwanted)}= out. To change an option, edit its {SETTINGS}."
            )
        self._position: journal.Position | None = None  # None: the record is not to be trusted
        self._claim: locks.Claim | None = None
        self._writing = False
        self._choosing = False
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
        read = repr((self._position, self._raw_settings))
        return hashlib.sha256(read.encode()).hexdigest()[:_VERSION_DIGITS]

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
        self._raw_settings = raw
        self.problem = None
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
        from_start = news.from_start or self._position is None
        self._position = None
        edit = self._edit()
        if not from_start and (edit or any(map(self._upsets, news.events.entries()))):
            news = journal.read(self._journal, journal.Position())
            from_start = True
        if from_start:
            self._read_anew(news, edit)
        elif news.lines:
            self._check_entries(news)
            self._fold(news, self.record)
        self._position = news.position

    def _upsets(self, entry: Entry) -> bool:
        """Whether the earlier events must be read again."""
        kind = codec.kind_of(entry)
        if kind is Configured:
            return codec.settings_in(entry) != self._plain
        return kind is Deleted

    def _read_anew(self, news: journal.News, edit: Settings | None) -> None:
        recorded, deleted = self._check_entries(news)
        self._take_up(edit, recorded, news.events)
        record = Record(self.settings, (), deleted, self._save_notes, self.home)
        self._fold(news, record)
        record.adopt(self.record)
        self.record = record

    def _check_entries(self, news: journal.News) -> tuple[Settings | None, set[int]]:
        """Returns what a fold must know beforehand: the last settings, and the deleted trials."""
        recorded = None
        deleted = set()
        for line, entry in zip(news.lines, news.events.entries(), strict=True):
            try:
                codec.check(entry)
                if codec.kind_of(entry) not in (Configured, Deleted):
                    continue
                event = codec.decode(entry)
                if isinstance(event, Configured):
                    recorded = settings.from_plain(event.settings)
                elif isinstance(event, Deleted):
                    deleted.add(event.id)
            except codec.FAULTS as error:
                raise journal.damaged(self._journal, line, codec.problem(error)) from None
        return recorded, deleted

    def _fold(self, news: journal.News, record: Record) -> None:
        for line, event in zip(news.lines, news.events, strict=True):
            try:
                consistency.check(event, record)
                record.fold(event)
            except codec.FAULTS as error:
                raise journal.damaged(self._journal, line, codec.problem(error)) from None
        record.events.extend(news.events)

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
        caution = changes.caution(recorded, new, events) if recorded else None
        if caution:
            warnings.warn(caution, stacklevel=1)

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
        if not token or locks.is_ours(token):
            return False
        return locks.is_held(self._locks, token)

    def configure(self, new: Settings) -> None:
        """Change the settings for every process, inside a transaction."""
        self._upgrade()
        settings_file.write(self._settings_file, new)
        self._catch_up()
        self.commit()

    def _upgrade(self) -> None:
        before = self._position
        if before and before.format < versions.FORMAT:
            self._position = None
            self._position = upgraded(self.path, before)

    def _write_held_up(self) -> None:
        if not self.unwritten:
            return
        ended = set()
        events = []
        for event in self.unwritten:
            if self.record.awaits(event.id) and event.id not in ended:
                events.append(event)
                if isinstance(event, Ended):
                    ended.add(event.id)
        self.commit(*events)
        self.unwritten = []

    def _owned(self, event: Event) -> Event:
        if not isinstance(event, Asked | Resumed):
            return event
        if self._claim is None or self._claim.pid != os.getpid():
            self._claim = locks.Claim(self._locks)
        return dataclasses.replace(event, owner=self._claim.token)

    def _release_idle_claim(self) -> None:
        claim = self._claim
        if claim is None or claim.pid != os.getpid() or self._position is None:
            return
        record = self.record
        mine = (record.trials[i] for i, token in record.owners.items() if token == claim.token)
        if all("job_id" in trial.notes for trial in mine):
            self._claim = None
            claim.release()

    def commit(self, *events: Event) -> None:
        assert self._writing and self._position is not None
        batch = [self._owned(event) for event in events]
        if self.record.settings != self._plain:
            batch.insert(0, Configured(settings=self._plain, time=time.time()))
        if not batch:
            return
        entries = [codec.encode(event) for event in batch]
        if not older_formats.fit_format(self._position.format, entries):
            self._upgrade()
        owners = set(self.record.owners.values())
        self._append(batch, entries)
        for token in owners.difference(self.record.owners.values()):
            locks.forget(self._locks, token)

    def _append(self, batch: list[Event], entries: list[Entry]) -> None:
        for _ in range(_MOST_TRIES):
            before = self._position
            assert before is not None
            # Until both steps are done, whatever interrupts them leads to a fresh read of the file.
            self._position = None
            try:
                position = journal.append(self._journal, before, entries)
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
                consistency.check(event, self.record)
        except ValueError:
            return False
        return True

    def clear(self) -> None:
        """Drop every trial, and keep the settings."""
        with self.transaction():
            assert self._position is not None
            trial_folders.set_aside(self.root, "cleared")
            journal.empty(self._journal, self._position)
            self._catch_up()


def upgraded(path: Path, at: journal.Position) -> journal.Position:
    """Raise a study to today's format, so that an earlier release refuses it."""
    position = journal.upgrade(path / JOURNAL, at)
    with contextlib.suppress(OSError, ValueError):  # the journal's header alone is enough for that
        stored = settings_file.stored(path)
        if stored:
            settings_file.write(path / SETTINGS, stored)
    return position
