"""The states of a trial."""

import enum
import sys
from typing import Any

from lazygp_jax.core.notes import KINDS


class State(enum.StrEnum):
    """Each is equal to its name in lower case, and is shown as that text."""

    RUNNING = "running"
    PAUSED = "paused"
    COMPLETE = "complete"
    STOPPED = "stopped"
    FAILED = "failed"
    LOST = "lost"

    __repr__ = str.__repr__


WORKED = (State.COMPLETE, State.STOPPED, State.PAUSED)
CUT_SHORT = (State.STOPPED, State.PAUSED)
OPEN = (State.RUNNING, State.PAUSED, State.LOST)  # such a trial may yet get a result


def register_with_yaml() -> None:
    """Programs dump states and notes as plain types, and YAML refuses a subclass."""
    for library in ("yaml", "ruamel.yaml"):
        module = sys.modules.get(f"{library}.representer")
        for name in ("SafeRepresenter", "Representer", "RoundTripRepresenter"):
            representer = getattr(module, name, None)
            if representer:
                _represent_plainly(representer)


def _represent_plainly(representer: Any) -> None:
    representer.add_representer(State, lambda dumper, state: dumper.represent_str(str(state)))
    for kind in KINDS:
        representer.add_representer(kind, lambda dumper, note: dumper.represent_data(note.copy()))
