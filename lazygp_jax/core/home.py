"""What each trial has to itself: a folder and a seed."""

from __future__ import annotations

import secrets
import tempfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

FOLDER = "trials"

_SHARED_MODE = 0o777  # in a study's directory, where the umask decides
_PRIVATE_MODE = 0o700  # in the system's temporary folder
_SEED_STRIDE = 1_000_003  # odd, so that no two trials have one seed
_SEED_LIMIT = 2**31  # every library takes a seed below it


def make_root(root: Path) -> None:
    root.mkdir(_SHARED_MODE if root.name == FOLDER else _PRIVATE_MODE, exist_ok=True)


class Home(NamedTuple):
    """A study's. Nothing is made on disk until a trial asks for its folder."""

    root: Path
    study_seed: int
    borrowed: Mapping[int, Path] = {}  # in a copy of a study, the roots where its trials ran

    @staticmethod
    def temporary_root() -> Path:
        return Path(tempfile.gettempdir(), f"lazygp-{secrets.token_hex(8)}")

    def directory(self, trial_id: int, *, make: bool = False) -> Path:
        folder = self.borrowed.get(trial_id, self.root) / str(trial_id)
        if make:
            make_root(folder.parent)
            folder.mkdir(exist_ok=True)
        return folder

    def seed(self, trial_id: int) -> int:
        """Another for each trial of the study."""
        first = zlib.crc32(str(self.study_seed).encode())
        return (first + _SEED_STRIDE * trial_id) % _SEED_LIMIT
