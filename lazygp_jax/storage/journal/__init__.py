"""The journal: a study's events, one JSON object a line."""

from lazygp_jax.storage.journal.lines import (
    NAME,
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
    "NAME",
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
