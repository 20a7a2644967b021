"""The fits of a scikit-learn search, made a few at a time and tabled once at the end."""

from __future__ import annotations

import dataclasses
import math
import re
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from sklearn.exceptions import FitFailedWarning

Fit = dict[str, Any]  # scikit-learn's record of one candidate on one fold

_ALL_FAILED = re.compile(r"All the \d+ fits failed")


@dataclasses.dataclass
class Candidate:
    number: int
    params: dict[str, Any]
    fits: list[Fit] = dataclasses.field(default_factory=list)
    is_stopped: bool = False


class _SameSplits:
    """A splitter that shuffles would give each candidate other folds."""

    def __init__(self, splitter: Any) -> None:
        self._splitter = splitter
        self._splits: list[Any] = []
        self.only: int | None = None

    def split(self, *data: Any, **more: Any) -> list[Any]:
        self._splits = self._splits or list(self._splitter.split(*data, **more))
        return self._splits if self.only is None else [self._splits[self.only]]


@dataclasses.dataclass
class _Renumbered:
    """Each call numbers its tasks from 0, and callbacks know a fit by its place in the search."""

    context: Any
    ids: list[int]

    def subcontext(self, task_name: str, task_id: int) -> Any:
        return self.context.subcontext(task_name=task_name, task_id=self.ids[task_id])


class Fits:
    """`evaluate` must answer with its "fits" so far, and their "n_splits" for each candidate."""

    def __init__(self, search: Any, evaluate: Callable[..., Any], context: Any) -> None:
        """Before scikit-learn 1.9 there is no `context`, and no count of folds until a fit."""
        self._search = search
        self._evaluate = evaluate
        self._context = context
        splitter = search._checked_cv_orig if context else search.cv
        self._splits = _SameSplits(splitter) if hasattr(splitter, "split") else None
        self._failure: ValueError | None = None
        self._n_failed = 0
        self._latest: dict[str, Any] = {}
        self.n_splits: int = search.n_splits_ if context else 0
        self.candidates: list[Candidate] = []

    def add(self, params: dict[str, Any]) -> Candidate:
        self.candidates.append(Candidate(len(self.candidates), params))
        return self.candidates[-1]

    def make(self, candidates: Sequence[Candidate], fold: int | None = None) -> None:
        """On one fold, or on all."""
        folds = range(self.n_splits or 1) if fold is None else [fold]
        more: dict[str, Any] = {"cv": self._splits}
        if self._context and self._splits:
            ids = [each.number * self.n_splits + k for each in candidates for k in folds]
            more["callback_ctx"] = _Renumbered(self._context, ids)
            self._splits.only = fold
            self._search.n_splits_ = len(folds)  # as many as it is to expect of the splitter
        start = time.monotonic()
        try:
            self._latest = self._evaluate([each.params for each in candidates], **more)
        except ValueError as error:  # it keeps nothing of a call whose fits all fail
            if self._search.error_score == "raise" or not _ALL_FAILED.search(str(error)):
                raise
            self._fail(candidates, len(folds), error, time.monotonic() - start)
            return
        finally:
            self._search.n_splits_ = self.n_splits
        count = self._latest["n_splits"]
        self.n_splits = self.n_splits or count
        new = self._latest["fits"][-count * len(candidates) :]
        for place, candidate in enumerate(candidates):
            candidate.fits += new[place * count : (place + 1) * count]

    def _fail(
        self, candidates: Sequence[Candidate], count: int, error: ValueError, seconds: float
    ) -> None:
        self._failure = error
        self._n_failed += count * len(candidates)
        each = seconds / (count * len(candidates))
        for candidate in candidates:
            candidate.fits += [{"fit_error": str(error), "fit_time": each}] * count

    def mean_score(self, candidate: Candidate) -> float:
        """Over its folds so far, by the scorer that `refit` names, or else the first."""
        if all(fit["fit_error"] for fit in candidate.fits):
            return math.nan
        return sum(map(self._score, candidate.fits)) / len(candidate.fits)

    def _score(self, fit: Fit) -> float:
        scores = fit.get("test_scores", self._search.error_score)
        if not isinstance(scores, dict):
            return float(scores)
        return float(scores.get(self._search.refit, next(iter(scores.values()))))

    def _blank(self, score: float, seconds: float) -> Fit:
        """With the entries of a real fit."""
        blank = self._latest["fits"][0] | {"fit_time": seconds, "score_time": 0.0}
        for name in blank.keys() & {"test_scores", "train_scores"}:
            is_named = isinstance(blank[name], dict)
            blank[name] = dict.fromkeys(blank[name], score) if is_named else score
        return blank

    def _row(self, candidate: Candidate) -> list[Fit]:
        failed = self._search.error_score
        made = [
            fit if "test_scores" in fit else self._blank(failed, fit["fit_time"])
            for fit in candidate.fits
        ]
        rest = self._blank(math.nan if candidate.is_stopped else failed, 0.0)
        return made + [rest] * (self.n_splits - len(made))

    def table(self, format_results: Callable[..., dict[str, Any]]) -> dict[str, Any]:
        """Turn the last answer of `evaluate`, which the search keeps, into `cv_results_`."""
        if self._failure:
            self._tell_of(self._failure)
        rows = [self._row(each) for each in self.candidates]
        params = [each.params for each in self.candidates]
        with warnings.catch_warnings():
            if any(each.is_stopped for each in self.candidates):
                warnings.filterwarnings("ignore", "One or more of the .* scores are non-finite")
            table = format_results(params, self.n_splits, [fit for row in rows for fit in row])
        for candidate in self.candidates:
            for name in ("fit_time", "score_time") if candidate.is_stopped else ():
                times = [fit[name] for fit in rows[candidate.number][: len(candidate.fits)]]
                table[f"mean_{name}"][candidate.number] = statistics.fmean(times)
                table[f"std_{name}"][candidate.number] = statistics.pstdev(times)
        self._latest.clear()
        self._latest.update(table)
        return self._latest

    def _tell_of(self, failure: ValueError) -> None:
        if not self._latest:
            count = f"All the {self._n_failed} fits failed" if self.n_splits else "All fits failed"
            raise ValueError(_ALL_FAILED.sub(count, str(failure), count=1)) from None
        _, _, details = str(failure).partition("\n\n")
        warnings.warn(
            f"Some fits failed, and their score is {self._search.error_score}. To debug them, set "
            f"error_score='raise'.\n\n{details}",
            FitFailedWarning,
            stacklevel=1,
        )
