"""Tells a new result from one that a progress bar shows again.

Jobs import this on their own hosts, so it uses only the standard library.
"""

from __future__ import annotations

import decimal


def _rounds_to(printed: str, drawn: str) -> bool:
    try:
        short = decimal.Decimal(drawn)
        half = decimal.Decimal(5).scaleb(int(short.as_tuple().exponent) - 1)
        return abs(decimal.Decimal(printed) - short) <= half
    except (ArithmeticError, ValueError):
        return printed == drawn


class Redraws:
    """A step's value may be drawn any number of times, and printed on a line of its own once."""

    def __init__(self) -> None:
        self._last: str | None = None
        self._was_printed = False

    def is_repeat(self, text: str, *, is_drawn: bool) -> bool:
        if self._last is None or (self._was_printed and not is_drawn):
            is_repeat = False
        elif self._was_printed:
            is_repeat = _rounds_to(self._last, text)
        else:
            is_repeat = text == self._last if is_drawn else _rounds_to(text, self._last)
        if not (is_repeat and is_drawn):
            self._last, self._was_printed = text, not is_drawn
        return is_repeat
