"""What each trial has to itself: a folder and a seed."""

from __future__ import annotations

import secrets
import tempfile
import zlib
from pathlib import Path
from typing import NamedTuple

FOLDER = "trials"


class Home(NamedTuple):
    """A study's. Nothing is made on disk until a trial asks for its folder."""

    root: Path
    study_seed: int

    @staticmethod
    def temporary_root() -> Path:
        return Path(tempfile.gettempdir(), f"lazygp-{secrets.token_hex(8)}")

    def directory(self, trial_id: int, *, make: bool = False) -> Path:
        if make:
            self.root.mkdir(0o777 if self.root.name == FOLDER else 0o700, exist_ok=True)
            (self.root / str(trial_id)).mkdir(exist_ok=True)
        return self.root / str(trial_id)

    def seed(self, trial_id: int) -> int:
        """Below 2³¹, which every library takes, and another for each trial of the study."""
        return (zlib.crc32(str(self.study_seed).encode()) + 1_000_003 * trial_id) % 2**31
