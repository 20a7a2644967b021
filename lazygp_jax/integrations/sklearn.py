"""`LazyGPSearchCV`, in the place of scikit-learn's `RandomizedSearchCV`."""

from __future__ import annotations

import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.model_selection import RandomizedSearchCV
from sklearn.utils import check_random_state

import lazygp_jax as lgp
from lazygp_jax.integrations._fits import Candidate, Fits
from lazygp_jax.space.parameters import NO_DEFAULT, Parameter, default_of

__all__ = ["LazyGPSearchCV"]

_BRANCH = "dict"  # chooses among a list of them
_TAIL = 1e-3  # of a distribution without bounds, which is left out
_END = 1e-9  # a draw is never the bound itself, such as 0, which many estimators refuse
_WIDEST_CHECKED = 100_000  # a wider range of integers is taken to have no gaps

Running = list[tuple[lgp.Trial, Candidate]]


class _Dimension(NamedTuple):
    """A parameter for the study, and what its values mean to the estimator."""

    kind: Parameter
    decode: Callable[[Any], Any]
    encode: Callable[[Any], Any]  # it raises ValueError or TypeError for a value that has no place

    def starting_at(self, own: Any) -> _Dimension | None:
        """With the estimator's own value as its default, if that is among those to search."""
        if self.kind.default is not NO_DEFAULT:
            return self
        try:
            kind = dataclasses.replace(self.kind, default=self.encode(own))
            default = default_of(kind)
        except (TypeError, ValueError):
            return None
        # A quantile gives its value back only to within rounding.
        return self._replace(kind=kind, decode=lambda v: own if v == default else self.decode(v))


def _as_it_is(value: Any) -> Any:
    return value


def _by_quantiles(given: Any, low: float, high: float) -> _Dimension:
    def encode(value: float) -> float:
        least, most = given.support()
        if not least <= value <= most:
            raise ValueError("it is outside the distribution")
        return float(given.cdf(value))

    def decode(share: float) -> float:
        return float(given.ppf(np.clip(share, _END, 1 - _END)))

    return _Dimension(lgp.Float(low, high), decode, encode)


def _in_order(values: Sequence[Any]) -> _Dimension:
    def encode(value: Any) -> int:
        if isinstance(values, range):
            return values.index(value)
        return int(np.flatnonzero(np.isclose(values, value, atol=0)).min())

    return _Dimension(lgp.Int(0, len(values) - 1), values.__getitem__, encode)


def _as_categories(values: Sequence[Any]) -> _Dimension:
    def encode(value: Any) -> int:
        return list(map(repr, values)).index(repr(value))  # estimators are equal only to themselves

    return _Dimension(lgp.Categorical(list(range(len(values)))), values.__getitem__, encode)


def _support(given: Any, tail: float) -> Sequence[Any]:
    """The values that a discrete distribution can give."""
    family = getattr(given, "dist", given)
    if hasattr(family, "xk"):  # it lists them, though not with the shift of a frozen one
        middles = np.cumsum(family.pk) - family.pk / 2
        values = given.ppf(middles[family.pk > 0])
        is_whole = family.xk.dtype.kind in "iu" and (values % 1 == 0).all()
        return values.astype(int if is_whole else float).tolist()
    whole = range(int(given.ppf(_TAIL**3)), int(given.ppf(1 - tail)) + 1)
    if len(whole) > _WIDEST_CHECKED:
        return whole
    return np.array(whole)[given.pmf(whole) > 0].tolist()


def _dimension(name: str, given: Any, rng: np.random.RandomState) -> _Dimension:
    if isinstance(given, Parameter):
        return _Dimension(given, _as_it_is, _as_it_is)
    if hasattr(given, "ppf"):  # searched by its quantiles, so that its shape sets the scale
        low, high = (_TAIL * (not math.isfinite(given.ppf(end))) for end in (0, 1))
        if not hasattr(getattr(given, "dist", given), "pmf"):
            return _by_quantiles(given, low, 1 - high)
        given = _support(given, high)
    elif hasattr(given, "rvs"):
        given = [given.rvs(random_state=rng) for _ in range(200)]
    if isinstance(given, str) or not hasattr(given, "__len__") or not len(given):
        raise ValueError(f"Give {name!r} a distribution or a list of values, not {given!r}.")
    values = given if isinstance(given, range) else list(given)
    if isinstance(values, range):
        return _in_order(values)
    if all(isinstance(v, numbers.Real) and math.isfinite(v) for v in values):
        return _in_order(sorted(values))
    return _as_categories(values)


def _start_at(own: Mapping[str, Any], branches: list[dict[str, _Dimension]]) -> int:
    """Give each dimension its default, and return the branch that lacks the fewest."""
    lacking: list[list[str]] = []
    for branch in branches:
        started = {name: branch[name].starting_at(own[name]) for name in branch if name in own}
        branch |= {name: each for name, each in started.items() if each}
        lacking.append([name for name in branch if not started.get(name)])
    first = min(range(len(branches)), key=lambda i: len(lacking[i]))
    if lacking[first]:
        values = ", ".join(f"{name}={own.get(name)!r}" for name in lacking[first])
        warnings.warn(
            f"The estimator's {values} is not among the values to search, so the first candidate "
            "has another. To start from it, add it to param_distributions.",
            stacklevel=2,
        )
    return first


class _Space:
    def __init__(
        self, given: Any, rng: np.random.RandomState, own: Mapping[str, Any] | None = None
    ) -> None:
        """`own` holds the estimator's values, if they are to be the defaults."""
        dicts = [given] if isinstance(given, Mapping) else list(given)
        branches = [{name: _dimension(name, v, rng) for name, v in each.items()} for each in dicts]
        first = NO_DEFAULT if own is None else _start_at(own, branches)
        choice = lgp.Categorical(list(range(len(dicts))), default=first)
        self.kinds: dict[str, Parameter] = {_BRANCH: choice}
        self._meanings: dict[str, tuple[str, Callable[[Any], Any]]] = {}
        for i, branch in enumerate(branches):
            for name, (kind, decode, _) in branch.items():
                key = f"{i}:{name}" if len(dicts) > 1 or name == _BRANCH else name
                when: Any = {"when": {_BRANCH: [i]}} if len(dicts) > 1 else {}
                self.kinds[key] = dataclasses.replace(kind, **when)
                self._meanings[key] = name, decode
        if len(dicts) == 1 and self._meanings:
            del self.kinds[_BRANCH]

    def decode(self, params: Mapping[str, Any]) -> dict[str, Any]:
        found = self._meanings.items()
        return {name: decode(params[key]) for key, (name, decode) in found if key in params}


class LazyGPSearchCV(RandomizedSearchCV):
    """It has the same arguments and attributes, and chooses each candidate from the scores so far.

    With several scorers it maximises the one that `refit` names, or else the first. `n_jobs` runs
    folds side by side, and several candidates if it exceeds their number.

    Args:
        stopping: a study's rule, such as "model", that stops a poor candidate after its first
            folds. Then `n_jobs` runs candidates side by side.
        defaults: the estimator's own values are the first candidate, and the search begins there.
    """

    def __init__(
        self,
        estimator: Any,
        param_distributions: Any,
        *,
        n_iter: int = 10,
        scoring: Any = None,
        n_jobs: int | None = None,
        refit: Any = True,
        cv: Any = None,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        random_state: Any = None,
        error_score: float | str = np.nan,
        return_train_score: bool = False,
        stopping: Any = None,
        defaults: bool = False,
    ) -> None:
        super().__init__(
            estimator,
            param_distributions,
            n_iter=n_iter,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            random_state=random_state,
            error_score=error_score,
            return_train_score=return_train_score,
        )
        self.stopping = stopping
        self.defaults = defaults

    def _format_results(self, candidate_params: Any, n_splits: int, out: Any, *_: Any) -> Any:
        """scikit-learn calls this after each batch of fits. `Fits.table` formats them all."""
        return {"fits": out, "n_splits": n_splits}

    def _run_search(self, evaluate_candidates: Any, *, callback_ctx: Any = None) -> None:
        if self.stopping and callback_ctx is None:
            raise ValueError("stopping needs scikit-learn 1.9 or later. Upgrade, or leave it out.")
        rng = check_random_state(self.random_state)
        if not isinstance(self.defaults, bool | np.bool_):
            raise ValueError(
                f"defaults must be True or False, not {self.defaults!r}. Set the values themselves "
                "on the estimator."
            )
        own = self.estimator.get_params() if self.defaults else None
        space = _Space(self.param_distributions, rng, own)
        study = lgp.Study(
            space.kinds,
            direction="maximize",
            seed=int(rng.randint(2**31)),
            **({"max_steps": self.n_splits_, "stopping": self.stopping} if self.stopping else {}),
        )
        left = min(self.n_iter, study.space.size or self.n_iter)
        context = callback_ctx and callback_ctx.subcontext(
            task_name="search", max_subtasks=left * self.n_splits_, sequential_subtasks=False
        ).call_on_fit_task_begin(estimator=self)
        fits = Fits(self, evaluate_candidates, context)
        while left:
            trials = study.ask(min(self._side_by_side(fits.n_splits), left))
            left -= len(trials)
            running = [(trial, fits.add(space.decode(trial.params))) for trial in trials]
            (_fold_by_fold if self.stopping else _all_folds)(study, fits, running)
        table = fits.table(super()._format_results)
        if self.stopping:
            table["n_splits"] = np.array([len(each.fits) for each in fits.candidates])
        if context:
            context.call_on_fit_task_end(estimator=self)

    def _side_by_side(self, n_splits: int) -> int:
        n_jobs = effective_n_jobs(self.n_jobs)
        return n_jobs if self.stopping else max(n_jobs // (n_splits or n_jobs), 1)


def _all_folds(study: lgp.Study, fits: Fits, running: Running) -> None:
    fits.make([candidate for _, candidate in running])
    for trial, candidate in running:
        study.tell(trial, fits.mean_score(candidate))


def _fold_by_fold(study: lgp.Study, fits: Fits, running: Running) -> None:
    for fold in range(fits.n_splits):
        fits.make([candidate for _, candidate in running], fold)
        for trial, candidate in running:
            mean = fits.mean_score(candidate)
            has_ended = math.isfinite(mean) and study.report(trial, fold + 1, mean)
            candidate.is_stopped = has_ended or not math.isfinite(mean)
            if not has_ended and (candidate.is_stopped or fold + 1 == fits.n_splits):
                study.tell(trial, mean)
        running = [pair for pair in running if not pair[1].is_stopped]
        if not running:
            return
