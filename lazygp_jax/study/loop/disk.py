"""Waits out a full disk. Meanwhile results stay in memory, or in their jobs."""

from __future__ import annotations

import contextlib
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path

from lazygp_jax.storage import files

_SECONDS_FOR_ROOM = 1.0
_log = logging.getLogger(__name__)


class DiskWatch:
    def __init__(self, directory: Path | None) -> None:
        self._directory = directory
        self.is_full = False
        self._error: OSError | None = None

    @contextlib.contextmanager
    def tolerating(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not files.no_room(error):
                raise
            self._error = error

    def end_round(self) -> None:
        """Say what has changed since the last round, and rest if the disk is full."""
        error = self._error
        self._error = None
        if error and not self.is_full:
            _log.warning(
                "There is no room in %s (%s). Finished results are kept, and the study goes on "
                "by itself once you free some space.",
                self._directory,
                os.strerror(error.errno or 0),
            )
        if self.is_full and not error:
            _log.warning("There is room again, and the study goes on.")
        self.is_full = error is not None
        if error:
            time.sleep(_SECONDS_FOR_ROOM)
