"""What an experiment shows, and the files that it becomes. Each names its size and its data."""

from __future__ import annotations

import csv
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from experiments.harness.session import Run, Session

# In inches.
_LEAST_WIDTH = 7.0
_PANEL_WIDTH = 4.6
_LONE_HEIGHT = 3.4
_STACKED_HEIGHT = 2.4
_MARGIN = 0.7
_LETTERS_AN_INCH = 17


def two_digits(value: Any) -> str:
    """A number to two digits, or to its units from 100 up: runs differ by more than that."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if value >= 10 else f"{value:#.2g}".rstrip(".")


class Table(NamedTuple):
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    @classmethod
    def rounded(cls, caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
        return cls(caption, header, [[two_digits(cell) for cell in row] for row in rows])

    def grid(self) -> str:
        """As Markdown, without the caption."""
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        cells = ([str(cell).replace("|", "\\|") for cell in line] for line in lines)
        return "\n".join(f"| {' | '.join(line)} |" for line in cells)

    def markdown(self) -> str:
        return f"{self.caption}\n\n{self.grid()}"


@dataclass
class Report:
    """Tables and figures by file name, without its ending."""

    tables: Mapping[str, Table] = field(default_factory=dict)
    figures: Mapping[str, Figure] = field(default_factory=dict)
    notes: Sequence[str] = ()
    checked: Sequence[str] = ()  # what was ruled out on our side before the paper was judged


def select(runs: Sequence[Run], **key: Any) -> list[Run]:
    return [run for run in runs if all(run[name] == value for name, value in key.items())]


def _number(value: float) -> str:
    if math.isinf(value):
        return "never"
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(values: ArrayLike) -> str:
    """The median over seeds, then the least and the most. Infinity is a goal never reached."""
    least = _number(float(np.min(values)))
    median = _number(float(np.median(np.asarray(values))))
    most = _number(float(np.max(values)))
    return median if least == most else f"{median} ({least} to {most})"


def first_reaching(values: ArrayLike, goal: float) -> float:
    """How many values it takes, counting from 1, for one to be `goal` or more."""
    reached = np.flatnonzero(np.asarray(values, float) >= goal)
    return float(reached[0] + 1) if len(reached) else math.inf


def panels(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    width = max(_LEAST_WIDTH, _PANEL_WIDTH * columns)
    height = _MARGIN + (_LONE_HEIGHT if rows == 1 else _STACKED_HEIGHT * rows)
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def band(axes: Axes, x: ArrayLike, curves: ArrayLike, label: str, **style: Any) -> None:
    """The median of curves [seed, x], shaded from their least to their most."""
    curves = np.asarray(curves, float)
    (line,) = axes.plot(x, np.median(curves, axis=0), label=label, **style)
    axes.fill_between(x, curves.min(0), curves.max(0), color=line.get_color(), alpha=0.13, lw=0)


def write(report: Report, session: Session, title: str) -> str:
    """Write the report's files, and return its text."""
    data = "; ".join(session.data.values()) or "none (a test function)"
    changed = f" with {' '.join(session.overrides)}" if session.overrides else ""
    origin = f"{session.name} at size {session.size}{changed}, on {session.device.platform}."
    origin += f" Data: {data}."
    if session.cpu_time:
        origin += " Times are CPU time."
    parts = [f"# {title}", origin]
    for name, table in report.tables.items():
        parts.append(table.markdown())
        with (session.folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            rows = ([*row, origin] for row in table.rows)
            csv.writer(file).writerows([[*table.header, "made by"], *rows])
    for name, figure in report.figures.items():
        caption = textwrap.fill(origin, int(_LETTERS_AN_INCH * figure.get_figwidth()))
        figure.supxlabel(caption, fontsize=7, color="0.35", parse_math=False)
        figure.savefig(session.folder / f"{name}.png", dpi=100)
        parts.append(f"![{name}]({name}.png)")
    parts += report.notes
    if report.checked:
        parts += [
            "## Checked before judging the paper",
            "\n".join(f"- {c}" for c in report.checked),
        ]
    text = "\n\n".join(parts) + "\n"
    (session.folder / "report.md").write_text(text, encoding="utf-8")
    return text
