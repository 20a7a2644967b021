"""The versions of the stored format."""

from __future__ import annotations

from pathlib import Path

FORMAT = 4
FIRST_WITH_PAUSES = 3


def check_format(path: Path, version: object) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} gives {version!r} as its format, which should be {FORMAT}.")
    if version > FORMAT:
        raise ValueError(
            f"{path} is in format {version}, which is newer than the format {FORMAT} that this "
            "version of lazygp-jax reads. Upgrade lazygp-jax; the study is unchanged."
        )
