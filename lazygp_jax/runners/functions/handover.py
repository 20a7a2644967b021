"""Passes a resumable trial from one run to the next, if the tuning process dies between them."""

from __future__ import annotations

import contextlib
import json
from pathlib import Path

from lazygp_jax.core.steps import Step
from lazygp_jax.runners.reporting import Send


class Handover:
    """A run that nobody hears ends there. Its checkpoint may have the step that the journal lacks,
    so it leaves that step on disk. Use it only while holding the trial's lock."""

    def __init__(self, send: Send, spool_at: Path | None) -> None:
        self._send, self._path = send, spool_at and spool_at.with_suffix(".step")
        self.is_alone = False

    def send(self, step: Step) -> bool:
        if (is_over := self._send(step)) is not None:
            return is_over
        self.is_alone = True
        if self._path:
            with contextlib.suppress(OSError):
                self._path.parent.mkdir(exist_ok=True)
                self._path.write_text(json.dumps(step))
        return True

    def take(self) -> Step | None:
        """The step that the earlier run has left."""
        if self._path:
            with contextlib.suppress(OSError, ValueError, TypeError):
                text = self._path.read_text()
                self._path.unlink()
                return Step(*json.loads(text))
        return None
