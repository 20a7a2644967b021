"""Numbers the first report of a resumed run that does not name its steps.

Jobs import this on their own hosts, so it uses only the standard library.
"""

from __future__ import annotations

import math
from collections.abc import Sequence


def first_step(curve: Sequence[Sequence[float]], value: float, *, has_checkpoint: bool) -> int:
    """A run that repeats a value has gone back to that step. One with nothing to go on from, or
    whose value is most like its first, has started again. Any other goes on after its last step."""
    if not curve or (math.isnan(value) and curve[0][0] > 1):  # it began with NaN before, too
        return 1
    distances = [abs(earlier - value) for _, earlier in curve]
    if not has_checkpoint:
        return int(curve[0][0])
    if distances.count(0) == 1:
        return int(curve[distances.index(0)][0])
    if len(curve) > 2 and 2 * distances[0] < min(distances[len(curve) // 2 :]):
        return int(curve[0][0])
    return int(curve[-1][0]) + 1
