"""Finds what can still be read in a damaged journal."""

from __future__ import annotations

import codecs
import contextlib
import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from lazygp_jax.storage import files
from lazygp_jax.storage.journal.eventlog import Event

_START = re.compile(r'\{\s*"(op|journal)"\s*:')
_ASK = re.compile(r'\{"op": "ask", "id": \d+, "time": [\d.]+, "params": ')
_DECODER = json.JSONDecoder()


class Piece(NamedTuple):
    line: int
    event: Event | None  # None for text that is not JSON
    text: str
    is_whole_line: bool = False


def pieces(raw: bytes) -> Iterator[Piece]:
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    content = files.decode(raw).encode() if is_wide else raw
    for number, line in enumerate(content.split(b"\n"), 1):
        try:
            event = json.loads(text := line.removeprefix(codecs.BOM_UTF8).decode())
        except (ValueError, RecursionError):
            event = None
        if isinstance(event, dict):
            yield Piece(number, event, text, not is_wide)
        elif line.strip():
            yield from _within(number, line.decode(errors="replace"))


def _within(number: int, text: str) -> Iterator[Piece]:
    """Damage to a line's end joins it to the next, which may be whole."""
    done = 0
    for start in (found.start() for found in _START.finditer(text)):
        if start < done:
            continue
        try:
            event, end = _DECODER.raw_decode(text, start)
        except (ValueError, RecursionError):
            continue
        if text[done:start].strip():
            yield Piece(number, None, text[done:start])
        yield Piece(number, event, text[start:end])
        done = end
    if text[done:].strip() or not done:
        yield Piece(number, None, text[done:])


def asks(text: str) -> Iterator[Event]:
    """The starts of trials whose lines are whole as far as their params."""
    for found in _ASK.finditer(text):
        with contextlib.suppress(ValueError, RecursionError):
            end = _DECODER.raw_decode(text, found.end())[1]
            yield json.loads(text[found.start() : end] + ', "origin": "added"}')
