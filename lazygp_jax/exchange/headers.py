"""Joins the rows of a header with several levels, as pandas writes for a MultiIndex."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Sequence

from lazygp_jax.exchange import cells

_PARAMETERS = {"params": "_", "param": "_", "config": "/", "parameters": "/"}
# Each upper level that a tool has, with what follows it in that tool's flat table.
_GROUPS = _PARAMETERS | {"metrics": ".", "summary": "."}
_GROUPS |= dict.fromkeys(["value", "values", "intermediate_values", "mean_test"], "_")
_GROUPS |= dict.fromkeys(["user_attrs", "system_attrs", "distributions"], "_")
_UNNAMED = re.compile(r"Unnamed: \d+_level_\d+")  # a blank that pandas has read and saved again


def _level(row: Sequence[str], width: int) -> list[str]:
    names = ["" if _UNNAMED.fullmatch(cell.strip()) else cell.strip() for cell in row]
    return names + [""] * (width - len(names))


def _joined(upper: str, lower: str) -> str:
    return _GROUPS.get(upper.lower(), "_").join(filter(None, (upper, lower)))


def _is_repeated(name: str, names: list[str]) -> bool:
    return bool(name) and names.count(name) > 1


def _spread(upper: list[str], names: list[str]) -> list[str]:
    """A spreadsheet merges a group's cells, and saves its name in the first alone."""
    if not any(top and not name for top, name in zip(upper, names, strict=True)):
        return upper  # a caption, over names that need none
    spread = upper[:1]
    for top, name in zip(upper[1:], names[1:], strict=True):
        spread.append(spread[-1] if name and not top and spread[-1].lower() in _GROUPS else top)
    return spread


def _is_upper(upper: list[str], names: list[str], wanted: Collection[str]) -> bool:
    """Whether the row says something that the names lack, as a title does not."""
    pairs = list(zip(upper, names, strict=True))
    if any(top.lower() in _PARAMETERS and cells.folded(name) in wanted for top, name in pairs):
        return sum(map(bool, upper)) > 1
    covers = all(top or not name or cells.folded(name) in wanted for top, name in pairs[1:])
    return covers and any(
        top and (not name or _is_repeated(name, names)) for top, name in pairs[1:]
    )


def _is_lower(names: list[str], lower: list[str], wanted: Collection[str], joined: bool) -> bool:
    """Whether the row tells like names apart, or names the index of a header with levels."""
    pairs = list(zip(names, lower, strict=True))
    if any(cells.is_number(sub) or (sub and cells.folded(name) in wanted) for name, sub in pairs):
        return False
    if joined:
        return not any(name and sub for name, sub in pairs)
    return any(sub and _is_repeated(name, names) for name, sub in pairs)


def flattened(
    above: list[list[str]], header: list[str], below: list[str], wanted: Collection[str]
) -> tuple[list[str], list[list[str]]]:
    """One name for each column, and the rows around `header` that are its other levels."""
    width = len(header)
    own = _level(header, width)
    names, levels = list(own), []
    for row in itertools.takewhile(lambda row: len(row) == width, reversed(above)):
        upper = _spread(_level(row, width), own)
        if not _is_upper(upper, own, wanted):
            break
        levels.append(row)
        for place, (top, name) in enumerate(zip(upper, own, strict=True)):
            if top.lower() in _GROUPS or not name or _is_repeated(name, own):
                names[place] = _joined(top, names[place])
    if len(below) == width and _is_lower(
        names, lower := _level(below, width), wanted, bool(levels)
    ):
        names = list(map(_joined, names, lower))
        levels.append(below)
    return names, levels
