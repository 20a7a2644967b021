"""Makes a study's directory, or resumes the study that is there."""

from __future__ import annotations

import os
from pathlib import Path

from lazygp_jax.storage import journal, locks
from lazygp_jax.storage.directory import JOURNAL, LOCKS, SETTINGS, Directory, upgraded
from lazygp_jax.storage.journal import versions
from lazygp_jax.storage.settings import Settings, changes, settings_file


def create(path: str | os.PathLike[str], given: Settings, omitted: set[str] | None) -> Directory:
    """Make the study. If it exists, resume it (see `changes.resumed`), or with None refuse."""
    path = Path(path).expanduser().absolute()
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"{path} is a file; a study needs a directory of its own.")
    path.mkdir(parents=True, exist_ok=True)
    locks.warn_if_local(path)
    with locks.writing(path / LOCKS):
        stored = settings_file.stored(path)
        if stored is None:
            wanted = given
        elif omitted is None:
            raise FileExistsError(
                f"{path} already holds a study. Edit its {SETTINGS}, or choose another directory."
            )
        else:
            try:
                wanted = changes.resumed(stored, given, omitted)
            except ValueError as error:
                raise ValueError(f"The study in {path} cannot be resumed: {error}") from None
        is_changed = stored is None or wanted.plain() != stored.plain()
        if is_changed or not (path / SETTINGS).exists():
            at = journal.read(path / JOURNAL, journal.Position()).position
            if at.format < versions.FORMAT:
                upgraded(path, at)
            settings_file.write(path / SETTINGS, wanted)
    return Directory(path, parts=given.parts, choices=given.own_choices)
