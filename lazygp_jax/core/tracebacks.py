"""Shortens a traceback, and keeps each exception of its chain."""

from __future__ import annotations

import re

LONGEST = 8000  # characters
_LEAST_PART = 300
_GAP = "\n[... {:,} characters left out ...]\n"
_FRAMES = re.compile(r"(?m)(^Traceback .*\n(?: .*\n)*)")


def _both_ends(text: str, room: int) -> str:
    if len(text) <= room:
        return text
    half = (room - len(_GAP.format(len(text)))) // 2
    return text[:half] + _GAP.format(len(text) - 2 * half) + text[-half:]


def _room_for_each(lengths: list[int]) -> int:
    """An equal share of what the shorter parts leave."""
    left = LONGEST
    for n_done, length in enumerate(sorted(lengths)):
        share = left // (len(lengths) - n_done)
        if length > share:
            return max(share, _LEAST_PART)
        left -= length
    return LONGEST


def shortened(traceback: str) -> str:
    """Each list of frames, and each message, loses only its middle."""
    parts = _FRAMES.split(traceback)
    room = _room_for_each([len(part) for part in parts])
    return _both_ends("".join(_both_ends(part, room) for part in parts), LONGEST)
