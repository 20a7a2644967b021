"""The sizes to which a study's arrays are padded."""

from __future__ import annotations

import bisect

# Each capacity costs a compilation, and its padding costs quadratically.
_CAPACITIES = [0, 128, 256, 512, 768] + [
    base * quarters // 4 for base in (1024, 2048, 4096, 8192) for quarters in (4, 5, 6, 7)
]


def capacity_for(rows: int) -> int:
    return _CAPACITIES[bisect.bisect_left(_CAPACITIES, rows)]


def capacity_below(rows: int) -> int:
    return _CAPACITIES[bisect.bisect_left(_CAPACITIES, rows) - 1]
