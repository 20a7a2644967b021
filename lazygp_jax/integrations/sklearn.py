"""`LazyGPSearchCV`, in the place of scikit-learn's `RandomizedSearchCV`."""

from __future__ import annotations

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.model_selection import RandomizedSearchCV
from sklearn.utils import check_random_state

import lazygp_jax as lgp
from lazygp_jax.space.parameters import Parameter

__all__ = ["LazyGPSearchCV"]

_BRANCH = "dict"  # chooses among a list of them
_TAIL = 1e-3  # of a distribution without bounds, which is left out

Decode = Callable[[Any], Any]


def _dimension(name: str, given: Any, rng: np.random.RandomState) -> tuple[Parameter, Decode]:
    """A parameter for the study, and what its values mean to the estimator."""
    if isinstance(given, Parameter):
        return given, lambda value: value
    if hasattr(given, "ppf"):  # searched by its quantiles, so that its shape sets the scale
        low, high = (_TAIL * (not math.isfinite(given.ppf(end))) for end in (0, 1))
        if not hasattr(getattr(given, "dist", given), "pmf"):
            return lgp.Float(low, 1 - high), lambda share: float(given.ppf(share))
        given = range(int(given.ppf(_TAIL**3)), int(given.ppf(1 - high)) + 1)
    elif hasattr(given, "rvs"):
        given = [given.rvs(random_state=rng) for _ in range(200)]
    if isinstance(given, str) or not hasattr(given, "__len__") or not len(given):
        raise ValueError(f"Give {name!r} a distribution or a list of values, not {given!r}.")
    values = given if isinstance(given, range) else list(given)
    if isinstance(values, range):
        return lgp.Int(0, len(values) - 1), values.__getitem__
    if all(isinstance(v, numbers.Real) and math.isfinite(v) for v in values):
        return lgp.Int(0, len(values) - 1), sorted(values).__getitem__
    return lgp.Categorical(list(range(len(values)))), values.__getitem__


class _Space:
    def __init__(self, given: Any, rng: np.random.RandomState) -> None:
        dicts = [given] if isinstance(given, Mapping) else list(given)
        self.kinds: dict[str, Parameter] = {_BRANCH: lgp.Categorical(list(range(len(dicts))))}
        self._meanings: dict[str, tuple[str, Decode]] = {}
        for i, each in enumerate(dicts):
            for name, values in each.items():
                kind, decode = _dimension(name, values, rng)
                key = f"{i}:{name}" if len(dicts) > 1 or name == _BRANCH else name
                when: Any = {"when": {_BRANCH: [i]}} if len(dicts) > 1 else {}
                self.kinds[key], self._meanings[key] = (
                    dataclasses.replace(kind, **when),
                    (name, decode),
                )
        if len(dicts) == 1 and self._meanings:
            del self.kinds[_BRANCH]

    def decode(self, params: Mapping[str, Any]) -> dict[str, Any]:
        found = self._meanings.items()
        return {name: decode(params[key]) for key, (name, decode) in found if key in params}


class _SameSplits:
    """A splitter that shuffles would give each candidate other folds."""

    def __init__(self, splitter: Any) -> None:
        self._splitter, self._splits = splitter, list[Any]()

    def split(self, *data: Any, **more: Any) -> list[Any]:
        self._splits = self._splits or list(self._splitter.split(*data, **more))
        return self._splits


class LazyGPSearchCV(RandomizedSearchCV):
    """It has the same arguments and attributes, and chooses each candidate from the scores so far.

    With several scorers it maximises the one that `refit` names, or else the first. `n_jobs` runs
    folds side by side, and several candidates if it exceeds their number.
    """

    def _tuned(self, results: Mapping[str, Any]) -> str:
        names = [name for name in results if name.startswith("mean_test_")]
        return wanted if (wanted := f"mean_test_{self.refit}") in names else names[0]

    def _run_search(self, evaluate_candidates: Any) -> None:
        rng = check_random_state(self.random_state)
        space = _Space(self.param_distributions, rng)
        study = lgp.Study(space.kinds, direction="maximize", seed=int(rng.randint(2**31)))
        splits = _SameSplits(self.cv) if hasattr(self.cv, "split") else None
        evaluate = functools.partial(evaluate_candidates, cv=splits)
        left, together = min(self.n_iter, study.space.size or self.n_iter), 1
        # scikit-learn raises if all fits of a call fail, so those candidates join the next call.
        failed: list[dict[str, Any]] = []
        while left:
            trials = study.ask(min(together, left))
            left, candidates = left - len(trials), [space.decode(t.params) for t in trials]
            try:
                results = evaluate(failed + candidates)
            except ValueError as error:
                if "fits failed" not in str(error) or not (left or study.best_so_far):
                    raise
                failed, scores = failed + candidates, [math.nan] * len(trials)
            else:
                failed, scores = [], results[self._tuned(results)][-len(trials) :]
                folds = len({name.split("_")[0] for name in results if name.startswith("split")})
                together = max(effective_n_jobs(self.n_jobs) // folds, 1)
            for trial, score in zip(trials, scores, strict=True):
                study.tell(trial, score)
        if failed:  # the last of them gives its place to one that works
            evaluate([*failed[:-1], space.decode(study.best.params)])
