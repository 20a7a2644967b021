"""What the page asks about a study. The server answers on demand, and a report in advance."""

from __future__ import annotations

import collections
import functools
import importlib.resources
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lazygp_jax.dashboard import tables
from lazygp_jax.dashboard.present import Present
from lazygp_jax.dashboard.tally import Tally
from lazygp_jax.plots import (
    diagnostics,
    fronts,
    learning,
    methods,
    parallel,
    progress,
    sizes,
    surfaces,
)
from lazygp_jax.plots.drawing import Plot
from lazygp_jax.plots.view import Follower, View
from lazygp_jax.storage import output
from lazygp_jax.study.study import Study

STATIC = Path(__file__).with_name("static")

PLOTS: dict[str, Callable[[View], Plot]] = {
    "convergence": progress.convergence,
    "curves": learning.curves,
    "hypervolume": fronts.hypervolume,
    "wall_clock": progress.wall_clock,
    "parallel_coordinates": parallel.parallel_coordinates,
    "kernel_parameters": diagnostics.kernel_parameters,
    "predictions": diagnostics.predictions,
    "importance": diagnostics.importance,
    "trust": diagnostics.trust,
}
SURFACES: dict[str, Callable[..., Plot]] = {"slice": surfaces.slice, "marginal": surfaces.marginal}
OF_A_COMPARISON = {"standings": methods.standings, "budgets": methods.budgets}
_OF_A_PARAMETER = {"scaling": sizes.scaling, "sensitivity": methods.sensitivity}
OF_A_METRIC = ("convergence", "importance", "predictions", "kernel_parameters")
_OF_THE_MODEL = ("importance", "kernel_parameters", "predictions", "trust")
_SNAPSHOTS_KEPT = 2  # each may hold a model's factor


@functools.cache
def plotly_script() -> str:
    """The installed Plotly's own bundle, which is two nested arrow functions of 5 MB.

    Written as `(function`, they are compiled while they download, and not again when they run.
    """
    path = importlib.resources.files("plotly") / "package_data" / "plotly.min.js"
    script, start, end = path.read_text("utf-8").rstrip(), "self : this, () => {", "}));"
    if start not in script[:1000] or not script.endswith(end):
        return script
    script = script.replace("var Plotly=(()=>{", "var Plotly=(function(){", 1)
    return script.replace(start, "self : this, (function () {", 1).removesuffix(end) + "})));"


def as_json(answer: Any) -> str:
    """With null for NaN, and safe inside a <script>."""
    from plotly.io.json import to_json_plotly

    return to_json_plotly(answer, engine="json")


class Answers:
    def __init__(self, directory: Path, *, study: Study | None = None, live: bool = True) -> None:
        """Unless `live`, every plot is of the study as it was first seen."""
        self._live = live
        self._directory, self._study = directory, study or Study.load(directory, read_only=True)
        self._snapshots: collections.OrderedDict[tuple, View] = collections.OrderedDict()
        self._choosing, self._modelling, self._listing = (threading.Lock() for _ in range(3))
        self._present, self._follower = Present(self._study), Follower(self._study)

    def version(self) -> str:
        with self._listing:
            self._present.look()
            return self._present.version

    def snapshot(self, at: int | None) -> View:
        self.version()
        with self._choosing:
            key = (self._live and self._present.reviewed, at)
            if key not in self._snapshots:
                self._snapshots[key] = View(self._study, at, self._follower)
            self._snapshots.move_to_end(key)
            if len(self._snapshots) > _SNAPSHOTS_KEPT:
                self._snapshots.popitem(last=False)
            return self._snapshots[key]

    def _moment(self, at: int | None) -> tables.Moment:
        view = self.snapshot(at)
        if "moment" not in view.memo:
            tally = Tally(view.settings, view.trials)
            known = view.front, view.forecast, view.notices(), view.answer, view.silent, view.chosen
            view.memo["moment"] = tables.Moment(tally, *known)
        return view.memo["moment"]

    def study(
        self, at: int | None, since: str = "", latest: int | None = None, trial: int | None = None
    ) -> dict[str, Any]:
        """The summary, and a row for each trial.

        Args:
            since: an earlier answer's `cursor`. Only the trials that have changed are then sent.
            latest: where all rows would be sent, send only this many, and those that are running.
            trial: send this one's row in any case.
        """
        fixed = None if at is None and self._live else self._moment(at)
        with self._listing:
            now = self._present.look()
            moment = fixed or now
            answer = {"version": self._present.version, "plots": self._present.reviewed}
            answer |= {"name": self._directory.resolve().name} | tables.summary(moment)
            known, changed = moment.tally.trials, None if fixed else now.tally.since(since)
            trials = list(known.values()) if changed is None else changed
            if latest and changed is None:
                running = [t for t in trials[:-latest] if t.id in moment.tally.running]
                trials = running + trials[-latest:]
            if trial in known and all(each.id != trial for each in trials):
                trials = [known[trial], *trials]
            ids = list(now.tally.trials) if changed is None else []
            rows = [tables.row(moment, each) for each in trials]
            answer |= {"cursor": now.tally.cursor} if at is None else {}
        return answer | {"partial": changed is not None, "ids": ids, "trials": rows}

    def forecast(self, trial_id: int, at: int | None) -> dict[str, Any]:
        """Where a full run would have ended. Only a running trial's row has that."""
        if at is None:
            trial, forecast = self._present.watcher.trial(trial_id), self._study.forecast
        else:
            moment = self._moment(at)
            trial, forecast = moment.tally.trials.get(trial_id), moment.forecast  # type: ignore[assignment]
        found = trial and forecast(trial)
        return {"forecast": list(found) if found else None}

    def plot(
        self, name: str, at: int | None, x: str = "", y: str = "", show: str = "", metric: str = ""
    ) -> dict:
        view = self.snapshot(at)
        if name == "front":
            return fronts.front(view, x or None, y or None)._asdict()
        if name in (*SURFACES, *OF_A_METRIC):
            view = view.of(metric or None)
        if name in PLOTS and name not in _OF_THE_MODEL:
            return PLOTS[name](view)._asdict()
        # One at a time: a model reuses its buffers. The plots above never wait for it.
        with self._modelling:
            if name in SURFACES:
                return SURFACES[name](view, x, y or None, show or "median")._asdict()
            if name in PLOTS:
                return PLOTS[name](view)._asdict()
            if name in _OF_A_PARAMETER:
                return _OF_A_PARAMETER[name](view, x or None)._asdict()
            if name in OF_A_COMPARISON:
                return OF_A_COMPARISON[name](view)._asdict()
        known = [*PLOTS, "front", *_OF_A_PARAMETER, *OF_A_COMPARISON, *SURFACES]
        raise ValueError(f"There is no plot {name!r}; the plots are {known}.")

    def output(self, trial_id: int, size: int = 2**16) -> dict[str, str]:
        trial = self._present.watcher.trial(trial_id)
        return {
            "text": output.tail(output.log_path(self._study.directory, trial), size)
            if trial
            else ""
        }
