"""Numbers as programs print them: plain, or as one element of an array or a tensor.

Jobs import this on their own hosts, so it uses only the standard library.
"""

from __future__ import annotations

import contextlib
import re

_NUMBER = r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_ELEMENT = rf"[\[ ]*({_NUMBER})[\] ]*"
_KINDS = r"(?:\w+\.)*(?:\w*tensor|\w*array|b?float\d*|u?int\d*|(?:long)?double|decimal)"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        _ELEMENT,
        # Whatever follows the number must be named, as dtype=... is, or it would be another.
        rf"{_KINDS}\('?{_ELEMENT}'?(?:, *[a-z_]+=.*)?\)",
        rf"<tf\.\w+.* numpy=(?:array\()?{_ELEMENT}(?:, dtype=\w+\))?>",
    )
]


def number(text: str) -> float:
    with contextlib.suppress(ValueError):
        return float(text)
    if len(text) < 300:
        for form in _FORMS:
            if match := form.fullmatch(text.strip()):
                with contextlib.suppress(ValueError):
                    return float(match[1])
    raise ValueError(f"{text!r:.210} is not a number")
