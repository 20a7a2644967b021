"""Results as Markdown, ready for the docs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any


def figure(value: Any) -> str:
    """A number to two digits, or three from 100 up: runs differ by more than that."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if value >= 10 else f"{value:#.2g}".rstrip(".")


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(figure, line)) + " |" for line in lines)
