"""Records what trials deliver. Every runner, and `Study.tell`, comes through here."""

from __future__ import annotations

import time
from typing import Any

from lazygp_jax.storage.stores import Memory


def finish(store: Memory, trial_id: int, ending: dict[str, Any]) -> None:
    """End a trial with `outcome.fields`, unless another process has ended or deleted it."""
    with store.transaction() as record:
        if record.awaits(trial_id):
            store.commit({"op": "tell", "id": trial_id, "time": time.time()} | ending)
