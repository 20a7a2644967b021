"""Tables and figures as Markdown or LaTeX, in which users' text stays text."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

from lazygp_jax.space import nesting
from lazygp_jax.space.encoding import Params

_IN_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},
}
_DIGITS_OF_A_WIDTH = 2  # that a figure shows of its interval's width
_DIGITS_WITHOUT_WIDTH = 6
_MOST_DIGITS = 17  # of a double


def _one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def in_markdown(text: str) -> str:
    """An underscore within a word means nothing there, so names stay readable."""
    return re.sub(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", _one_line(text))


def in_latex(text: str) -> str:
    return "".join(_IN_LATEX.get(each, each) for each in _one_line(text))


def rounded(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def exact(value: Any) -> str:
    """With the fewest digits that give the very same number."""
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)


def within_range(value: Any, low: float, high: float) -> str:
    """With the digits that tell it from the rest of a range."""
    if not isinstance(value, float) or value in (low, high):
        return exact(value)
    return f"{value:.{min(_digits(low, high) + _DIGITS_OF_A_WIDTH, _MOST_DIGITS)}g}"


def spelt(params: Params) -> str:
    return ", ".join(f"{name}={exact(value)}" for name, value in nesting.flattened(params).items())


def figure(middle: float, lower: float, upper: float) -> tuple[str, str]:
    """A figure and its interval, with the digits that the interval's width bears."""
    if not math.isfinite(upper - lower):
        return ("" if math.isnan(middle) else rounded(middle)), ""
    digits = _digits(lower, upper)
    return f"{middle:.{digits}g}", f"{lower:.{digits}g} to {upper:.{digits}g}"


def stated(middle: float, lower: float, upper: float) -> str:
    said, interval = figure(middle, lower, upper)
    return f"{said} (95%: {interval})" if interval else said


def _digits(lower: float, upper: float) -> int:
    width = upper - lower
    if not width:
        return _DIGITS_WITHOUT_WIDTH
    size_in_widths = max(abs(lower), abs(upper)) / width
    shared = math.ceil(math.log10(max(size_in_widths, 1)))  # by both ends
    return min(shared + _DIGITS_OF_A_WIDTH, _MOST_DIGITS)


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def markdown(self) -> str:
        rule = ["---"] * len(self.header)
        lines = [" | ".join(map(in_markdown, row)) for row in (self.header, rule, *self.rows)]
        return "\n".join(f"| {line} |" for line in lines)

    def latex(self) -> str:
        head, *rows = (" & ".join(map(in_latex, row)) + r" \\" for row in (self.header, *self.rows))
        alignment = "l" * len(self.header)
        start = rf"\begin{{tabular}}{{{alignment}}}"
        return "\n".join([start, r"\hline", head, r"\hline", *rows, r"\hline", r"\end{tabular}"])
