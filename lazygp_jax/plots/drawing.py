"""What all plots share: their form, colours and axes, and the escaping of users' text."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial, short

T = TypeVar("T")
Spec = dict[str, Any]  # a part of a Plotly figure

INK, MUTED, GRID = "#1f2937", "#667085", "#eceff3"
BLUE, BAND, ORANGE, GREEN, RED = "#2563eb", "rgba(37,99,235,0.14)", "#d97706", "#059669", "#dc2626"
STATE_COLOURS: dict[str, str] = {
    State.COMPLETE: BLUE,
    State.RUNNING: GREEN,
    State.PAUSED: "#0e7490",
    State.STOPPED: "#8b7fb8",
    State.FAILED: RED,
    State.LOST: MUTED,
    "silent": "#92400e",
    "infeasible": "#f08c8c",
}
PALETTE = [BLUE, ORANGE, GREEN, "#db2777", "#7c3aed", "#0891b2", "#65a30d", "#92400e"]
SYMBOLS: dict[str, str] = {State.STOPPED: "square", State.PAUSED: "hourglass", State.FAILED: "x"}
INFEASIBLE = {"color": RED, "symbol": "circle-open"}
SHARE_SHOWN = 0.8  # of the smallest losses: diverged runs would flatten the rest
MOST_POINTS = 5000  # a browser takes a second to draw this many
_VIRIDIS = ["#440154", "#443983", "#31688e", "#21918c", "#35b779", "#90d743", "#fde725"]
_LONGEST_LABEL = 28
_MOST_DETAILED_HOVERS = 1500


class Plot(NamedTuple):
    """The title and caption are plain text; the data and layout are Plotly's."""

    title: str
    caption: str
    data: list[Spec]
    layout: Spec


def escaped(text: str) -> str:
    """Plotly reads tags, %{...} and $...$ in any label."""
    return html.escape(text, quote=False).replace("%", "&#37;").replace("$", "&#36;")


def clipped(value: Any, longest: int = _LONGEST_LABEL) -> str:
    """Names tend to differ at their ends, so the middle goes."""
    text = short(value)
    head = longest // 2
    return text if len(text) <= longest else f"{text[:head]}…{text[head + 1 - longest :]}"


def label(value: Any, longest: int = _LONGEST_LABEL) -> str:
    return escaped(clipped(value, longest))


def distinct(values: Sequence[Any], longest: int) -> list[str]:
    """Short texts, no two of them alike."""
    texts = [short(value) for value in values]
    texts = [repr(v) if texts.count(t) > 1 else t for v, t in zip(values, texts, strict=True)]
    for room in range(longest, max(map(len, texts), default=0), 2):
        cut = [clipped(text, room) for text in texts]
        if len(set(cut)) == len(set(texts)):
            return cut
    return texts


def labels(values: Sequence[Any], longest: int) -> list[str]:
    return [escaped(text) for text in distinct(values, longest)]


def wrapped(text: str, width: int) -> str:
    """On lines of at most `width` characters, broken where a name has a joint."""
    lines = [""]
    for word in re.findall(rf"(?s)[^_./ -]{{1,{width - 1}}}[_./ -]?|.", text):
        if len(lines[-1] + word) > width:
            lines.append("")
        lines[-1] += word
    return "<br>".join(map(escaped, lines))


def colour(number: int) -> str:
    return PALETTE[number % len(PALETTE)]


def rule(along: str, value: float, colour: str, text: str = "") -> Spec:
    """A dashed line across the plot, at this value of x or y."""
    across = "y" if along == "x" else "x"
    place = {f"{along}0": value, f"{along}1": value, f"{across}0": 0, f"{across}1": 1}
    tag: Spec = {
        "text": label(text),
        "font": {"color": colour, "size": 11},
        "textposition": "start",
    }
    tag |= {"textangle": 0, "xanchor": "left", "yanchor": "bottom"}
    style = {"color": colour, "dash": "dash", "width": 1}
    return {"type": "line", "line": style, "label": tag, f"{across}ref": "paper", **place}


def off_the_scale(count: int, what: str = "Worse trials") -> str:
    """What a caption adds if an axis stops short of that many."""
    return f" {what} off the scale: {count}." * bool(count)


def axis(title: str = "", **more: Any) -> Spec:
    style = {"gridcolor": GRID, "zeroline": False, "automargin": True, "exponentformat": "e"}
    return style | {"title": {"text": title, "standoff": 8}} | more


def layout(**more: Any) -> Spec:
    return {
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "margin": {"l": 10, "r": 10, "t": 30, "b": 10},
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": "white", "align": "left", "font": {"color": INK}},
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom", "itemwidth": 30},
    } | more


def empty(title: str, why: str) -> Plot:
    hidden = {"visible": False}
    return Plot(title, why, [], layout(xaxis=hidden, yaxis=hidden))


def padded(low: float, high: float, share: float = 0.04) -> list[float]:
    margin = share * (high - low) or 0.05 * abs(high) or 0.5
    return [low - margin, high + margin]


def log_ticks(low: float, high: float, most: int = 7) -> list[float]:
    """Round numbers between two positive ones, roughly even on a log scale."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for multiples in ((1,), (1, 2, 5), (1, 1.5, 2, 3, 4, 5, 6, 8)):
        ticks = [float(f"{m}e{decade}") for decade in decades for m in multiples]
        if len(ticks := [tick for tick in ticks if low <= tick <= high]) >= 3:
            return ticks[:: math.ceil(len(ticks) / most)]
    return sorted({float(low), float(high)})


def log_axis(values: Sequence[float] | np.ndarray, most: int = 7) -> Spec:
    """Left alone, Plotly labels the ticks between decades with bare digits."""
    ticks = log_ticks(min(values), max(values), most)
    return {"type": "log", "tickvals": ticks, "ticktext": [tick_text(tick) for tick in ticks]}


def tick_text(tick: float) -> str:
    if 1e-3 <= tick < 1e5:
        return f"{tick:.5g}"
    return np.format_float_scientific(tick, 3, trim="-", exp_digits=1).replace("+", "")


def suits_log(values: np.ndarray, sign: int) -> bool:
    """A log scale spreads out the good results of a positive loss that varies widely."""
    return bool(sign > 0 and len(values) and 0 < 5 * values.min() < values.max())


def value_axis(title: str, values: np.ndarray, sign: int) -> Spec:
    return axis(title, **(log_axis(values) if suits_log(values, sign) else {}))


def trial_axis(title: str, highest: int, **more: Any) -> Spec:
    return axis(title, **({"dtick": 1} if highest <= 8 else {}), **more)


def colour_scale(values: np.ndarray, sign: int) -> list[list[Any]]:
    """Yellow is better. Colours follow ranks in part, so that an outlier cannot take them all."""
    even = np.linspace(0, 1, len(_VIRIDIS))
    finite = values[np.isfinite(values)]
    stops = even
    if len(finite) and np.ptp(finite) > 0:
        stops = 0.15 * even + 0.85 * (np.quantile(finite, even) - finite.min()) / np.ptp(finite)
    return [list(pair) for pair in zip([*stops[:-1].tolist(), 1.0], _VIRIDIS[::-sign], strict=True)]


def thinned(items: Sequence[T], most: int = MOST_POINTS) -> list[T]:
    """An even sample that has the first and the last."""
    if len(items) <= most:
        return list(items)
    return [items[i] for i in np.linspace(0, len(items) - 1, most).round().astype(int)]


def sampled(count: int) -> str:
    """What a caption adds if that many trials were thinned."""
    return f" A sample of {count:,} trials is shown." * (count > MOST_POINTS)


def _hover(trial: Trial, detailed: bool) -> str:
    outcome = trial.state if trial.value is None else short(trial.value)
    lines = [f"<b>trial {trial.id}: {outcome}{', infeasible' * (trial.feasible is False)}</b>"]
    if trial.reason:
        lines.append(label(trial.reason, 60))
    if detailed:
        lines += [f"{label(n, 80)}: {label(v)}" for n, v in list(trial.metrics.items())[:10]]
        lines += [f"{label(n, 80)} = {label(v, 80)}" for n, v in trial.flat_params.items()]
    return "<br>".join(lines)


def markers(name: str, trials: Sequence[Trial], x: Any, y: Any, **marker: Any) -> Spec:
    """Trials as points. `customdata` holds their ids, which the dashboard opens on a click."""
    detailed = len(trials) <= _MOST_DETAILED_HOVERS
    return {
        "type": "scatter",
        "mode": "markers",
        "name": name,
        "x": x,
        "y": y,
        "customdata": [trial.id for trial in trials],
        "hovertext": [_hover(trial, detailed) for trial in trials],
        "hoverinfo": "text",
        "marker": {"size": 7 if len(trials) <= 300 else 4} | marker,
    }


def line(name: str, x: Any, y: Any, **style: Any) -> Spec:
    return {"type": "scatter", "mode": "lines", "name": name, "x": x, "y": y, "line": style}


def band(name: str, x: Any, lower: Any, upper: Any, fill: str = BAND, **more: Any) -> list[Spec]:
    edge = {"hoverinfo": "skip", "legendgroup": name} | more
    below = "lower" if name == "95%" else f"lower {name}"
    return [
        line(below, x, lower, width=0) | edge | {"showlegend": False},
        line(name, x, upper, width=0) | edge | {"fill": "tonexty", "fillcolor": fill},
    ]


def bars(values: dict[str, float], style: str, along: Spec) -> tuple[list[Spec], Spec]:
    """A bar for each name, from the top, with its value in this format."""
    places = list(range(len(values)))
    trace = {
        "type": "bar",
        "orientation": "h",
        "x": list(values.values()),
        "y": places,
        "text": [format(value, style) for value in values.values()],
        "textposition": "outside",
        "hovertext": [escaped(name) for name in values],
        "hoverinfo": "text",
        "marker": {"color": BLUE},
        "width": min(0.65, 0.15 * len(values)),
    }
    return [trace], layout(xaxis=along, yaxis=rows(list(values)))


def rows(names: Sequence[str]) -> Spec:
    """An upright axis that has these names, from the top."""
    ticks = {"tickvals": list(range(len(names))), "ticktext": labels(names, _LONGEST_LABEL)}
    return axis(range=[len(names) - 0.5, -0.5], showgrid=False, ticklabelstandoff=6) | ticks


def interval(middle: Any, lower: Any, upper: Any, **style: Any) -> Spec:
    return {"array": upper - middle, "arrayminus": middle - lower, "width": 0} | style
