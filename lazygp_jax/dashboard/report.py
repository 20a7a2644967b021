"""The dashboard's page as one file, with its scripts and its answers inside it."""

from __future__ import annotations

import contextlib
import itertools
import json
from pathlib import Path
from typing import Any

from lazygp_jax import extras
from lazygp_jax.core.state import CUT_SHORT, State
from lazygp_jax.core.trial import Trial
from lazygp_jax.dashboard.answers import (
    OF_A_COMPARISON,
    OF_A_METRIC,
    PLOTS,
    STATIC,
    SURFACES,
    Answers,
    as_json,
    plotly_script,
)
from lazygp_jax.plots import diagnostics
from lazygp_jax.plots.view import NoModel
from lazygp_jax.study.study import Study

_PAIRED = 4  # pairs grow with the square, so only the most important parameters get them
_METRICS = 4  # each has a model and a set of slices of its own
_LOGS, _LOG_BYTES = 500, 4096


def _key(*parts: Any) -> str:
    """As JSON.stringify writes it in the page."""
    return json.dumps(parts, separators=(",", ":"), ensure_ascii=False)


def _log_priority(trial: Trial) -> tuple[bool, int]:
    """Failures first, since their logs are the ones that people read; then the newest."""
    return trial.state not in (State.FAILED, State.LOST), -trial.id


def render(directory: Path, at: int | None = None, opened: Study | None = None) -> str:
    extras.require("plots", "flask", "plotly")
    import jinja2

    answers = Answers(directory, study=opened, live=False)
    view, study = answers.snapshot(at), answers.study(at)
    ranked = list(view.space)
    with contextlib.suppress(NoModel):
        ranked = list(diagnostics.importances(view))
    study["pairs"] = list(itertools.combinations(ranked[:_PAIRED], 2))
    study["plotted"] = view.metrics[:_METRICS]
    wanted = [(name, "", "", "", "") for name in PLOTS]
    wanted += [("front", x, y, "", "") for x, y in study["fronts"]]
    wanted += [("scaling", x, "", "", "") for x in study["moving"]]
    wanted += [(name, "", "", "", "") for name in OF_A_COMPARISON if study["compared"]]
    wanted += [("sensitivity", x, "", "", "") for x in study["tuned_by_method"]]
    for metric in ["", *study["plotted"][1:]]:
        wanted += [(name, "", "", "", metric) for name in OF_A_METRIC if metric]
        for name in SURFACES:
            wanted += [(name, x, "", "", metric) for x in view.space]
            layers = itertools.product(study["pairs"], study["layers"])
            wanted += [(name, x, y, show, metric) for (x, y), show in layers]
    saved = {_key("plot", name, *rest): answers.plot(name, at, *rest) for name, *rest in wanted}
    saved[_key("study")] = study
    logged = sorted(view.trials, key=_log_priority)
    recommended = view.answer and view.answer.trial
    for trial in filter(None, [view.chosen, recommended, view.best, *logged[:_LOGS]]):
        saved[_key("output", trial.id)] = answers.output(trial.id, _LOG_BYTES)
    for trial in [trial for trial in logged if trial.state in CUT_SHORT][:_LOGS]:
        saved[_key("forecast", trial.id)] = answers.forecast(trial.id, at)
    inline = {path.name: path.read_text("utf-8") for path in STATIC.iterdir()}
    inline["plotly.js"] = plotly_script()
    template = jinja2.Template((STATIC.parent / "page.html").read_text("utf-8"), autoescape=True)
    return template.render(inline=inline, saved=as_json(saved))
