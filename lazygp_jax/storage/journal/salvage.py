"""Finds what can still be read in a damaged journal."""

from __future__ import annotations

import codecs
import json
from collections.abc import Iterator
from typing import NamedTuple

from lazygp_jax.storage import files
from lazygp_jax.storage.journal import codec, lines
from lazygp_jax.storage.journal.codec import Entry

_DECODER = json.JSONDecoder()


class Piece(NamedTuple):
    line: int
    entry: Entry | None  # None for text that is not JSON
    text: str
    is_whole_line: bool = False


def pieces(raw: bytes) -> Iterator[Piece]:
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    content = files.decode(raw).encode() if is_wide else raw
    for number, line in enumerate(content.split(b"\n"), 1):
        entry = lines.parsed(line)
        if entry is not None:
            yield Piece(number, entry, line.decode("utf-8-sig"), is_whole_line=not is_wide)
        elif line.strip():
            yield from _within(number, line.decode(errors="replace"))


def _within(number: int, text: str) -> Iterator[Piece]:
    """Damage to a line's end joins it to the next, which may be whole."""
    done = 0
    for found in codec.LINE_START.finditer(text):
        start = found.start()
        if start < done:
            continue
        try:
            entry, end = _DECODER.raw_decode(text, start)
        except (ValueError, RecursionError):
            continue
        if text[done:start].strip():
            yield Piece(number, None, text[done:start])
        yield Piece(number, entry, text[start:end])
        done = end
    if text[done:].strip() or not done:
        yield Piece(number, None, text[done:])
