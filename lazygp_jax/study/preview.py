"""Opens a stored study for a command that only looks."""

from __future__ import annotations

from pathlib import Path

from lazygp_jax.storage.preview import Preview
from lazygp_jax.study.study import Study


def look(directory: Path, *, on_cpu: bool = False) -> Study:
    """The study as it stands, with what its jobs have done since. No file or job is touched."""
    store = Preview(directory, read_only=on_cpu)
    store.read_only = True  # only now, or its settings would name the CPU
    study = Study._on(store)
    study.jobs._preview(store)
    return study
