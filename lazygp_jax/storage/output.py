"""Finds a trial's log, and reads the end of it as a terminal would have shown it."""

from __future__ import annotations

import os
import re
from pathlib import Path

from lazygp_jax.core.trial import Trial

OUTPUT = "output"

_TAIL_BYTES = 2**16
_LINES_OF_EVIDENCE = 15
_CONTROLS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def log_path(directory: Path | None, trial: Trial) -> Path | None:
    """None if it has no log, or if the journal or a link leads out of the study's output folder."""
    name = trial.notes.get("output")
    if directory is None or not isinstance(name, str) or "\0" in name:
        return None
    path = directory / name
    return path if path.resolve().is_relative_to(directory.resolve() / OUTPUT) else None


def printable(text: str) -> str:
    return _CONTROLS.sub("", text)


def tail(path: Path | None, size: int = _TAIL_BYTES) -> str:
    """The last `size` bytes, with each progress bar in its final state. Empty if unreadable."""
    try:
        if path is None or not path.is_file():
            return ""
        with path.open("rb") as file:
            length = file.seek(0, os.SEEK_END)
            skipped = file.seek(max(0, length - size))
            text = file.read(size).decode(errors="replace")
    except OSError:
        return ""
    lines = [line.rstrip("\r").rpartition("\r")[2] for line in text.split("\n")]
    if skipped:
        lines = [f"[the first {skipped:,} bytes are left out]", *(lines[1:] or lines)]
    return printable("\n".join(lines))


def evidence(directory: Path | None, trial: Trial) -> str:
    """Why the trial has no result, with its traceback or the end of its log."""
    said = f"Trial {trial.id} {'was lost' if trial.state == 'lost' else 'failed'}"
    if trial.traceback:
        return printable(f"{said}:\n{str(trial.traceback).rstrip()}")
    said = f"{said}: {printable(trial.reason or '')}"
    log = log_path(directory, trial)
    if log is None:
        return said
    last_lines = tail(log).splitlines()[-_LINES_OF_EVIDENCE:]
    shown = "".join(f"\n  {line:.300}" for line in last_lines)
    return f"{said}\nIts log, {log}, ends with:{shown or ' nothing'}"
