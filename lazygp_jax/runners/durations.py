"""Lengths of time as people write them."""

from __future__ import annotations

import math
import re
from typing import Any

_UNITS = {
    name: size
    for size, names in {
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
    }.items()
    for name in names.split()
}
_PART = re.compile(r"(\d+(?:\.\d*)?|\.\d+) *([a-z]+) *")
_CLOCK = re.compile(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)")


def _parse(text: str) -> float:
    if clock := _CLOCK.fullmatch(text):
        sizes = (86400, 3600, 60, 1)
        return sum(int(n or 0) * size for n, size in zip(clock.groups(), sizes, strict=True))
    if text and not _PART.sub("", text):
        return sum(float(n) * _UNITS.get(unit, math.nan) for n, unit in _PART.findall(text))
    return float(text)


def seconds(name: str, value: Any) -> float:
    """From a number of seconds, or from text such as 90m, 1h30m or 4:00:00."""
    try:
        text = str(value).strip().lower()
        found = _parse(text) if len(text) < 100 else math.nan
    except ValueError:
        found = math.nan
    if not 0 < found < math.inf:
        raise ValueError(
            f"{name} must be a positive number of seconds, or a duration such as 90m, 4h or "
            f"1:30:00, not {value!r:.100}."
        )
    return float(found)
