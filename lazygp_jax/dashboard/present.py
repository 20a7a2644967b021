"""The study as it is now. A look costs in proportion to what has changed, and not to its size."""

from __future__ import annotations

import time

from lazygp_jax.core.trial import Recommendation
from lazygp_jax.dashboard.tables import Moment
from lazygp_jax.dashboard.tally import Tally
from lazygp_jax.plots.drawing import MOST_POINTS
from lazygp_jax.study.analysis import confirmation
from lazygp_jax.study.study import Study
from lazygp_jax.study.watcher import Watcher

_PATIENCE = 30.0  # seconds for which a large study's plots may lag, unless its best changes


class Present:
    """One thread at a time may use it.

    Attributes:
        version: changes with anything that the page shows.
        reviewed: the study's version when plots and notices, which read every trial, were last due.
    """

    def __init__(self, study: Study) -> None:
        self._study, self.watcher = study, Watcher(study)
        self.version = self.reviewed = ""
        self._reviewed_at, self._best = 0.0, [-1]
        self._advice: list[str] = []
        self._answer: Recommendation | None = None
        self._tally = Tally(study.settings, ())

    def look(self) -> Moment:
        study = self._study
        version, (trials, is_whole) = study.version, self.watcher.changes()
        if is_whole:
            self._tally = Tally(study.settings, trials)
        else:
            self._tally.update(trials)
        self.watcher.check_present()
        front, silent, now = study.front, self.watcher.silent(), time.monotonic()
        version = "-".join([version, *map(str, silent)])
        best = [trial.id for trial in front]
        is_news = is_whole or len(self._tally.trials) <= MOST_POINTS or best != self._best
        is_news = is_news or any(trial.origin == confirmation.ORIGIN for trial in trials)
        if version != self.reviewed and (is_news or now > self._reviewed_at + _PATIENCE):
            self.reviewed, self._reviewed_at, self._best = version, now, best
            self._advice = study.notices()
            self._answer = self.watcher.answer()
        problems = list(filter(None, [self.watcher.problem()]))
        self.version = f"{version}-{self.reviewed}-{len(problems)}"
        notices = [*problems, *self._advice]
        return Moment(self._tally, front, study.forecast, notices, self._answer, silent)
