"""Single values as people and spreadsheets write them."""

from __future__ import annotations

import contextlib
import math
import re
import unicodedata
from datetime import UTC, datetime
from typing import Any

from lazygp_jax.space.parameters import Categorical, Ordinal, Parameter, is_finite_number

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_NULLS = ("", "none", "null")


def number(text: str, decimal: str = ".") -> int | float:
    """An int if it is written as one."""
    plain = text.strip().replace("\N{MINUS SIGN}", "-")
    if decimal == ",":
        plain = "" if "." in plain else plain.replace(",", ".")
    if not _NUMBER.fullmatch(plain):
        mark = " with a decimal comma, as others in the file are" if decimal == "," else ""
        raise ValueError(f"{text!r} is not a plain number{mark}")
    return int(plain) if plain.lstrip("+-").isdecimal() and len(plain) < 19 else float(plain)


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def value(kind: Parameter, text: str, decimal: str = ".") -> Any:
    """The parameter's value that the text spells. Bounds are the caller's to check."""
    if not isinstance(kind, Categorical | Ordinal):
        return number(text, decimal)
    choices = kind.choices
    ways: list[list[Any]] = [
        [c for c in choices if isinstance(c, str) and c == text],
        [c for c in choices if str(c) == text.strip()],
        [c for c in choices if folded(str(c)) == folded(text)],
        [c for c in choices if c is None and folded(text) in _NULLS],
    ]
    with contextlib.suppress(ValueError):
        wanted = number(text, decimal)
        numeric = [c for c in choices if is_finite_number(c)]
        ways.append([c for c in numeric if math.isclose(c, wanted, rel_tol=1e-12)])  # type: ignore[arg-type]
    for matches in ways:
        if len(matches) == 1:
            return matches[0]
    raise ValueError(f"{text!r} is not one of {list(choices)}")


def defused(text: str) -> str:
    """Text that no spreadsheet runs as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def restored(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def iso_time(seconds: float | None) -> str | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC).isoformat()


def epoch_seconds(moment: Any) -> float | None:
    """None if it is not an ISO time. Times only inform, so other spellings are not guessed at."""
    try:
        parsed = moment if isinstance(moment, datetime) else datetime.fromisoformat(moment.strip())
        return parsed.timestamp()
    except (ValueError, AttributeError, OverflowError, OSError):
        return None
