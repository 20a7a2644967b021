"""The journal: a study's events, one JSON object a line."""

from lazygp_jax.storage.journal.lines import (
    KIND,
    NAME,
    Event,
    News,
    Overtaken,
    Position,
    after,
    append,
    damaged,
    empty,
    encoded,
    read,
    read_whole,
    rewrite,
    set_aside,
    upgrade,
)

__all__ = [
    "KIND",
    "NAME",
    "Event",
    "News",
    "Overtaken",
    "Position",
    "after",
    "append",
    "damaged",
    "empty",
    "encoded",
    "read",
    "read_whole",
    "rewrite",
    "set_aside",
    "upgrade",
]
