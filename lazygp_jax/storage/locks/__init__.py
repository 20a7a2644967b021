"""Who may write to a study's directory, and whether the process that asked for a trial lives.

Both are the system's locks, which it drops when their holder dies, so neither depends on clocks
or process ids. Where those do not reach other hosts, they are files that name their holder.
"""

from lazygp_jax.storage.locks.claims import Claim, forget, has_died, is_held, is_ours
from lazygp_jax.storage.locks.turns import (
    CHOOSERS,
    FOLDER,
    WRITERS,
    running,
    warn_if_local,
    writing,
)

__all__ = [
    "CHOOSERS",
    "FOLDER",
    "WRITERS",
    "Claim",
    "forget",
    "has_died",
    "is_held",
    "is_ours",
    "running",
    "warn_if_local",
    "writing",
]
