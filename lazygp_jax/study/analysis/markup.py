"""Tables and figures as Markdown or LaTeX, in which users' text stays text."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

from lazygp_jax.space import nesting
from lazygp_jax.space.encoding import Params

_IN_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_IN_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_IN_LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}


def _one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def in_markdown(text: str) -> str:
    """An underscore within a word means nothing there, so names stay readable."""
    return re.sub(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", _one_line(text))


def in_latex(text: str) -> str:
    return "".join(_IN_LATEX.get(each, each) for each in _one_line(text))


def rounded(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def spelt(params: Params) -> str:
    return ", ".join(
        f"{name}={rounded(value)}" for name, value in nesting.flattened(params).items()
    )


def figure(middle: float, lower: float, upper: float) -> tuple[str, str]:
    """A figure and its interval, with the digits that the interval's width bears."""
    if not math.isfinite(width := upper - lower):
        return ("" if math.isnan(middle) else rounded(middle)), ""
    ratio = max(abs(lower), abs(upper)) / width if width else 1e4
    digits = min(math.ceil(math.log10(max(ratio, 1))) + 2, 8)
    return f"{middle:.{digits}g}", f"{lower:.{digits}g} to {upper:.{digits}g}"


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def markdown(self) -> str:
        lines = [[*map(in_markdown, row)] for row in (self.header, *self.rows)]
        lines.insert(1, ["---"] * len(self.header))
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    def latex(self) -> str:
        head, *rows = (" & ".join(map(in_latex, row)) + r" \\" for row in (self.header, *self.rows))
        start = rf"\begin{{tabular}}{{{'l' * len(self.header)}}}"
        return "\n".join([start, r"\hline", head, r"\hline", *rows, r"\hline", r"\end{tabular}"])
