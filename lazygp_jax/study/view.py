"""The part of `Study` that only looks."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lazygp_jax.core.history import History
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Prediction, Recommendation, Trial
from lazygp_jax.search.search import Search
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage import stores
from lazygp_jax.storage.record import Record
from lazygp_jax.storage.settings import Settings
from lazygp_jax.study.analysis import answer, bounds, frames
from lazygp_jax.study.analysis.predictor import Predictor
from lazygp_jax.study.analysis.snapshot import Snapshot, take
from lazygp_jax.study.control.controller import Controller


def _is_copy(trial: Trial, own: Trial) -> bool:
    """One that went to another process does not follow a change of the space."""
    return trial.created_at == own.created_at or trial.flat_params == own.flat_params


def _check_complete(history: History) -> None:
    if not history.n_complete:
        raise ValueError("The model needs at least one complete trial before it can predict.")


class StudyView:
    _store: stores.Memory

    def __repr__(self) -> str:
        return f"Study({list(self.space)}, {self.direction!r}, {len(self._record.trials)} trials)"

    @property
    def space(self) -> Space:
        return self._store.settings.space

    @property
    def direction(self) -> Any:
        """As it was given: "minimize", "maximize", or a dict of them."""
        return self._store.settings.direction

    @property
    def objectives(self) -> tuple[str, ...]:
        """The names of the metrics that are tuned. A bare direction tunes "value"."""
        return self._store.settings.goal.objectives

    @property
    def constraints(self) -> list[str]:
        return list(self._store.settings.constraints)

    @property
    def thresholds(self) -> dict[str, float]:
        return dict(self._store.settings.goal.thresholds)

    @property
    def max_steps(self) -> int | None:
        return self._store.settings.options.max_steps

    @property
    def steps_used(self) -> int:
        """The steps of all trials. A complete one that reported none counts as a full run."""
        with self._store.reading() as record:
            return record.steps_used

    @property
    def time_used(self) -> float:
        """The seconds for which all trials have run."""
        with self._store.reading() as record:
            return record.seconds_used

    @property
    def seed(self) -> int:
        return self._store.settings.seed

    @property
    def directory(self) -> Path | None:
        return self._store.path

    @property
    def settings(self) -> Settings:
        """All that defines the study. `settings.plain()` gives it as JSON values."""
        with self._store.reading():
            return self._store.settings

    @property
    def version(self) -> str:
        """A text that changes whenever the trials or the settings do."""
        with self._store.reading():
            return self._store.version

    @property
    def _record(self) -> Record:
        return self._store.record

    @functools.cached_property
    def _controller(self) -> Controller:
        return Controller(self._store)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_controller"}

    @property
    def _search(self) -> Search:
        return self._controller.search

    @property
    def trials(self) -> list[Trial]:
        """Every trial, oldest first."""
        with self._store.reading() as record:
            return list(record.trials.values())

    @property
    def best(self) -> Trial:
        """The feasible trial with the best observed value. With noise, see `recommend`."""
        if (best := self.best_so_far) is None:
            raise self._no_best()
        return best

    def _no_best(self) -> ValueError:
        if len(self.objectives) > 1:
            return ValueError(
                f"With the objectives {list(self.objectives)}, no one trial is best. Use "
                "study.front, the trials that no other beats in all of them."
            )
        has_results = any(trial.feasible is False for trial in self.trials)
        lack = f"meets {self.constraints}" if has_results else "is complete"
        return ValueError(
            f"No trial {lack} yet, so there is no best one. study.best_so_far gives None until "
            "there is."
        )

    @property
    def front(self) -> list[Trial]:
        """The feasible trials that no other beats in every objective, by the first objective."""
        with self._store.reading() as record:
            return record.front()

    @property
    def best_so_far(self) -> Trial | None:
        """`best`, or None while there is none."""
        with self._store.reading() as record:
            return record.best

    def snapshot(self, at: int | None = None, *, reuse: Snapshot | None = None) -> Snapshot:
        """A copy to look at: the study as it is now, or as it was when trial `at` was chosen.

        `reuse` is an earlier copy of the present, which is brought up to date if that is quicker.
        """
        return take(self._store, at, reuse)

    @staticmethod
    def _own(record: Record, trial: Trial | int) -> Trial:
        trial_id = trial.id if isinstance(trial, Trial) else trial
        own = record.trials.get(trial_id) if isinstance(trial_id, numbers.Integral) else None
        if own is None or (isinstance(trial, Trial) and not _is_copy(trial, own)):
            raise ValueError(f"{trial!r} is not a trial of this study; pass what ask() returned.")
        return own

    def forecast(self, trial: Trial | int) -> Prediction[float] | None:
        """Where a full run of a running, paused or stopped trial would end, if it has a curve."""
        with self._store.reading() as record:
            return bounds.forecast(record, self._search, self._own(record, trial))

    def early_agreement(self) -> str:
        """A sentence on how well early values have predicted final ones; empty if too soon."""
        with self._store.reading() as record:
            return bounds.early_agreement(record, self._search)

    def pressed_bounds(self) -> dict[str, str]:
        """The parameters whose "low" or "high" bound the best trials press against."""
        with self._store.reading() as record:
            return bounds.pressed_bounds(record)

    def notices(self) -> list[str]:
        """A sentence of advice for each of `pressed_bounds`."""
        with self._store.reading() as record:
            return bounds.notices(record)

    def predict(self, points: Sequence[Params]) -> Any:
        """The model's median and 95% interval for the noise-free objective at each point.

        That is a `Prediction` of arrays, or with several objectives a dict of one for each.
        """
        if isinstance(points, Mapping):
            raise ValueError("predict takes a list of params; for one point, pass [params].")
        with self._controller.modelling() as (search, history):
            settings = self._store.settings
            x = history.space.encode([history.space.accept(p, outside=True) for p in points])
            _check_complete(history)
            fit, names = search.surrogate.current_fit(history), settings.goal.objectives
            found = [
                Predictor(settings, search, history, i, fit).predict(x) for i in range(len(names))
            ]
        return found[0] if len(names) == 1 else dict(zip(names, found, strict=True))

    def _leaders(self) -> answer.Leaders:
        if len(self.objectives) > 1 or (
            self._record.counts[State.COMPLETE] and not self._record.best
        ):
            raise self._no_best()
        with self._controller.modelling() as (search, history):
            _check_complete(history)
            return answer.Leaders(search, history, self.trials, self._record.sign)

    def recommend(self) -> Recommendation:
        """The tried params that are expected to do best on new seeds, with the median and the 95%
        interval of their mean result. Unlike `best`, it discounts a lucky result."""
        return self._leaders().recommendation()

    def prior_trust(self) -> dict[str, float]:
        """How well each earlier study in the prior has predicted this one: near 1 if it is related,
        near 0 if it is not, and below 0 if its best params are poor here."""
        with self._controller.modelling() as (search, history):
            names = [study.name for study in self._store.settings.problem.earlier]
            return dict(zip(names, search.prior_trust(history), strict=False))

    def summary(self, *, within: float | None = None, latex: bool = False) -> str:
        """One page of Markdown: the answer, what mattered, whether to go on, and the method.

        Args:
            within: how far from the best still counts as good, in the objective's units. By
                default, a thirtieth of the way to a typical first result.
            latex: give the main table alone, in LaTeX.
        """
        from lazygp_jax.study.analysis import summary

        return summary.write(self.snapshot(), within, latex)

    def to_frame(self, *, steps: bool = False) -> Any:
        """A pandas DataFrame with a row for each trial, or with `steps` for each report."""
        return frames.of(self.trials, self.space, self.objectives[0], steps)
