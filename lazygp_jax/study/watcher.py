"""For an onlooker: what has changed in a study since it last asked, and what is wrong with it."""

from __future__ import annotations

from lazygp_jax.core.events import trials_in
from lazygp_jax.core.trial import Recommendation, Trial
from lazygp_jax.storage.directory import JOURNAL, SETTINGS
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.recovery import orphans
from lazygp_jax.study.analysis import answer
from lazygp_jax.study.study import Study


class Watcher:
    def __init__(self, study: Study) -> None:
        self._store = study._store
        self._record: Record | None = None
        self._n_events = 0
        self._has_seen_events = False

    def changes(self) -> tuple[list[Trial], bool]:
        """The trials that new events name. If the flag is set, these are all the trials, and any
        others have been deleted."""
        with self._store.reading() as record:
            is_whole = record is not self._record
            n_seen = self._n_events
            self._record = record
            self._n_events = len(record.events)
            self._has_seen_events |= bool(record.events)
            if is_whole:
                return list(record.trials.values()), True
            named = trials_in(record.events[n_seen:])
            changed = [record.trials[i] for i in sorted(named) if i in record.trials]
            return changed, False

    def trial(self, trial_id: int) -> Trial | None:
        with self._store.reading() as record:
            return record.trials.get(trial_id)

    def answer(self) -> Recommendation | None:
        with self._store.reading() as record:
            return answer.of(record)

    def silent(self) -> list[int]:
        """Running trials whose tuning process has died. Only a writer may mark them as lost."""
        with self._store.reading() as record:
            return orphans.abandoned(self._store.path, record) if self._store.path else []

    def _lacks(self, name: str) -> bool:
        return self._store.path is not None and not (self._store.path / name).exists()

    def check_present(self) -> None:
        """Raise if the study's files are gone, which would read as a study with no trials."""
        if self._lacks(JOURNAL) and (self._has_seen_events or self._lacks(SETTINGS)):
            raise FileNotFoundError(
                f"The study in {self._store.path} has been deleted or moved. Put it back, or "
                "serve it from where it is now."
            )

    def problem(self) -> str | None:
        """Why the settings in the file are not those in use."""
        if self._lacks(SETTINGS):
            return f"The study's {SETTINGS} is gone. Going on with the earlier settings."
        with self._store.reading():
            return self._store.problem
