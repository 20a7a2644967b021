"""A study's settings and events, kept in this process alone."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from lazygp_jax.core.events import Configured, Event, Noted, TrialEvent, deleted_in, trials_in
from lazygp_jax.core.home import Home
from lazygp_jax.core.notes import Notes, as_json
from lazygp_jax.storage import loans
from lazygp_jax.storage.loans import Loans
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings import Settings, changes


class Memory:
    path: Path | None = None
    read_only = False
    problem: str | None = None  # why the settings in the file are not those in use

    def __init__(
        self,
        chosen: Settings,
        events: Sequence[Event] = (),
        borrowed: Loans | Path | None = None,
        *,
        root: Path | None = None,
    ) -> None:
        if isinstance(borrowed, Path):  # as release 0.3.0 pickled it
            borrowed = Loans(dict.fromkeys(trials_in(events), borrowed), {})
        self.root = root or Home.temporary_root()  # of the folders that it may change
        self.loans = borrowed or Loans({}, {})
        self._configure(chosen)
        self.record = Record(chosen, events, (), self._save_notes, self.home)
        self.mutex = threading.RLock()  # for the record
        self.model_mutex = threading.RLock()  # for the search; whoever needs both takes it first
        self._generation = 0
        self.unwritten: list[TrialEvent] = []  # what a full disk has held up

    def __reduce__(self) -> tuple:
        with self.mutex:
            return Memory, (self.settings, self.record.events, loans.lend(self.record, self.loans))

    @property
    def home(self) -> Home:
        return Home(self.root, self.settings.seed, self.loans.roots)

    @property
    def version(self) -> str:
        return f"{self._generation}.{len(self.record.events)}"

    def runs_elsewhere(self, trial_id: int) -> bool:
        """Whether another process, which is alive, has asked for this running trial."""
        return False

    def check_writable(self) -> None:
        if not self.read_only:
            return
        if self.path:
            raise ValueError("This study was opened with read_only=True; open it without.")
        raise ValueError("A snapshot cannot be changed; use the study's own trials.")

    def _save_notes(self, notes: Notes, changed: dict[str, Any], removed: list[str]) -> None:
        self.check_writable()
        changed = as_json(changed) if self.path else changed
        with self.transaction(tidy=False) as record:
            trial = record.trials.get(notes.trial_id)
            if trial is None or trial.notes is not notes:
                raise ValueError(f"Trial {notes.trial_id} has been deleted, so it keeps no notes.")
            self.commit(Noted(id=trial.id, notes=changed, removed=tuple(removed)))

    def write_later(self, events: Sequence[TrialEvent]) -> None:
        """Keep reports and endings for the first transaction that finds room on the disk."""
        with self.mutex:
            self.unwritten += events

    def clear(self) -> None:
        """Drop every trial, and keep the settings."""
        with self.mutex:
            self.root = Home.temporary_root()  # the ids start again
            self.loans = Loans({}, {})
            self._refold([])

    def become(self, other: Memory) -> None:
        """Take the settings and the trials of another process's copy."""
        with self.mutex:
            self.loans = other.loans
            self._configure(other.settings)
            self._refold(other.record.events)

    def _configure(self, chosen: Settings) -> None:
        self.settings = chosen
        self._plain = chosen.plain()

    def configure(self, new: Settings) -> None:
        """Change the settings, inside a transaction. `changes.continued` must have passed them."""
        first = [] if self.record.settings else [Configured(settings=self._plain)]
        caution = changes.caution(self.settings, new, self.record.events)
        self._configure(new)
        self._refold([*first, *self.record.events, Configured(settings=self._plain)])
        if caution:
            warnings.warn(caution, stacklevel=1)

    @contextlib.contextmanager
    def choosing(self) -> Iterator[None]:
        """The turn to choose trials. It is taken before any transaction, and blocks none."""
        with self.model_mutex:
            yield

    @contextlib.contextmanager
    def reading(self) -> Iterator[Record]:
        """The up-to-date record, to look at."""
        with self.mutex:
            yield self.record

    @contextlib.contextmanager
    def transaction(self, *, tidy: bool = True) -> Iterator[Record]:
        """Sole use of the up-to-date record. Without `tidy`, dead processes are not looked for."""
        with self.mutex:
            yield self.record

    def commit(self, *events: Event) -> None:
        """Add events, inside a transaction. A deletion replaces `record`.

        A directory first records any change of settings, even when there are no events.
        """
        known = len(self.record.events)
        if deleted_in(events):
            self._refold(self.record.events + events)
            return
        try:
            for event in events:
                self.record.apply(event)
        except KeyboardInterrupt:  # it may have come halfway through an event
            self._refold(self.record.events[:known] + events)
            raise

    def _refold(self, events: Sequence[Event]) -> None:
        record = Record(self.settings, events, (), self._save_notes, self.home)
        record.adopt(self.record)
        self.record = record
        self._generation += 1
