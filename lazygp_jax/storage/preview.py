"""A stored study as it would be with its news recorded, while nothing is written."""

from __future__ import annotations

from lazygp_jax.storage.directory import Directory
from lazygp_jax.storage.memory import Memory
from lazygp_jax.storage.recovery import orphans


class Preview(Directory):
    """It reads the journal when it is opened and in `finish_reading`, and commits to memory."""

    def finish_reading(self) -> None:
        """Call it after a look at jobs: whatever was gone by then is in the journal by now."""
        dead = orphans.ids(self.path, self.record)
        self._catch_up()
        dead = [trial_id for trial_id in dead if trial_id in self.record.running]
        orphans.end(self.path, self.record, dead, self.commit)

    # As in memory: these neither read nor write the journal.
    reading = Memory.reading
    transaction = Memory.transaction
    commit = Memory.commit
