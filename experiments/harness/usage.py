"""Mistakes on the command line or in a config."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Sequence
from typing import Any


class UsageError(Exception):
    """The user's mistake, to be shown without a traceback."""


def check_choice(what: str, chosen: Any, known: Collection[Any]) -> None:
    if chosen not in known:
        names = [str(name) for name in known]
        close = difflib.get_close_matches(str(chosen), names, 1)
        hint = f"Did you mean {close[0]}? " if close else ""
        choices = f"Choose from: {', '.join(names)}." if names else "There are none."
        raise UsageError(f"No {what} is called {chosen!r}. {hint}{choices}")


def check_choices(what: str, chosen: Sequence[Any], known: Collection[Any]) -> None:
    for each in chosen:
        check_choice(what, each, known)
