"""Single values as people and spreadsheets write them."""

from __future__ import annotations

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from lazygp_jax.space.parameters import (
    Categorical,
    Int,
    Ordinal,
    Parameter,
    Scale,
    is_finite_number,
)

LONGEST_NUMBER = 400  # characters; the largest float, written out, has 309 digits
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_FORMULA = re.compile(r"'*+(\s*[=+\-@]|[\t\r])")
_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:\.\d+)?)")
_MISSING = ("", "-", "na", "n/a", "#n/a", "<na>", "none", "null")
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_ROUNDING = 4e-6  # relative: what float32 does to a number that goes through its logarithm
_LATEST = 2.5e11  # seconds since the epoch; Python's dates end soon after


def number(text: str, decimal: str = ".") -> int | float:
    """An int if it is written as one."""
    plain = text.strip().replace("\N{MINUS SIGN}", "-")
    if len(plain) > LONGEST_NUMBER:
        raise ValueError(f"it has {len(plain):,} characters; a number may have {LONGEST_NUMBER}")
    if decimal == ",":
        plain = "" if "." in plain else plain.replace(",", ".")
    if not (plain.isascii() and _NUMBER.fullmatch(plain)):
        mark = " with a decimal comma, as others in the file are" if decimal == "," else ""
        raise ValueError(f"{text!r} is not a plain number{mark}")
    return int(plain) if plain.lstrip("+-").isdecimal() and len(plain) < 19 else float(plain)


def is_number(text: str) -> bool:
    """With either decimal mark."""
    plain = text.strip().replace("\N{MINUS SIGN}", "-").replace(",", ".")
    return len(plain) <= LONGEST_NUMBER and plain.isascii() and bool(_NUMBER.fullmatch(plain))


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_missing(text: str) -> bool:
    return folded(text) in _MISSING


def is_null(text: str) -> bool:
    """Whether it stands for no value of a parameter. A result of NaN is a failure instead."""
    return is_missing(text) or folded(text) == "nan"


def truth(text: str) -> bool | None:
    return _TRUTHS.get(folded(text).removesuffix(".0"))


def snapped(kind: Parameter, given: Any) -> Any:
    """The bound, or the whole number, that a number misses only by a rounding error."""
    if isinstance(kind, Categorical | Ordinal) or not is_finite_number(given):
        return given
    if isinstance(kind, Int):
        nearest = round(given)
        return nearest if abs(nearest - given) <= min(_ROUNDING * abs(given), 0.01) else given
    nearest = min(max(given, kind.low), kind.high)
    return nearest if abs(nearest - given) <= _ROUNDING * abs(nearest) else given


def _as_number(choice: Any) -> float:
    with contextlib.suppress(ValueError):
        return number(str(choice))
    return math.nan


def _matches(choices: tuple, text: str, decimal: str) -> Iterator[list[Any]]:
    """The choices that the text may mean, by ever looser spellings."""
    yield [c for c in choices if isinstance(c, str) and c == text]
    yield [c for c in choices if str(c) == text.strip()]
    loose = folded(text)
    yield [c for c in choices if folded(str(c)) == loose]
    if is_null(text):
        yield [c for c in choices if c is None]
        yield [c for c in choices if folded(str(c)) in ("none", "null")]
    with contextlib.suppress(ValueError):
        wanted = number(text, decimal)
        for among in (list(filter(is_finite_number, choices)), choices):
            for tolerance in (1e-12, _ROUNDING):
                yield [c for c in among if math.isclose(_as_number(c), wanted, rel_tol=tolerance)]
    yield [c for c in choices if isinstance(c, bool) and c == truth(text)]


def value(kind: Parameter, text: str, decimal: str = ".") -> Any:
    """The parameter's value that the text spells. Bounds are the caller's to check."""
    if isinstance(kind, Scale):  # a table may hold sizes that are not listed
        size = number(text, decimal)
        known = (*kind.sizes, kind.target)
        return next((each for each in known if math.isclose(each, size, rel_tol=_ROUNDING)), size)
    if not isinstance(kind, Categorical | Ordinal):
        return snapped(kind, number(text, decimal))
    for matches in _matches(kind.choices, text, decimal):
        if len(matches) == 1:
            return matches[0]
    raise ValueError(f"{text!r} is not one of {list(kind.choices)}")


def defused(text: str) -> str:
    """Text that no spreadsheet runs as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def restored(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def iso_time(seconds: float | None) -> str | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC).isoformat()


def epoch_seconds(moment: Any) -> float | None:
    """From an ISO time or such seconds. Times only inform, so other spellings give None."""
    with contextlib.suppress(ValueError):
        moment = number(moment) if isinstance(moment, str) else moment
    if is_finite_number(moment):  # a smaller number is a spreadsheet's count of days
        return float(moment) if 1e8 < moment < _LATEST else None
    try:
        parsed = moment if isinstance(moment, datetime) else datetime.fromisoformat(moment.strip())
        return parsed.timestamp() if 0 < parsed.timestamp() < _LATEST else None
    except (ValueError, AttributeError, OverflowError, OSError):
        return None


def seconds(duration: Any) -> float | None:
    """From a number, or a time span as pandas writes it. None for anything else."""
    if isinstance(duration, str) and len(duration) <= LONGEST_NUMBER:
        if found := _DURATION.fullmatch(duration):
            parts = zip(found.groups(), (86400, 3600, 60, 1), strict=True)
            duration = sum(float(count or 0) * unit for count, unit in parts)
        else:
            with contextlib.suppress(ValueError):
                duration = number(duration.replace(",", "."))
    return duration if is_finite_number(duration) and 0 <= duration < 1e9 else None
