"""Gathers a study's prior: good params from earlier work."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage.settings import bare, earlier_studies

BEST_FEW = 3
_MOST_RESULTS = 128  # that are kept of each earlier study
_BEST_RESULTS = _MOST_RESULTS // 3  # the rest are spread evenly by rank
_SCORE_DECIMALS = 3


def gather(space: Space, prior: Any, study_type: type[Any]) -> dict[str, list[Any]]:
    """The settings `prior`, with a study's best few params in its place, and `earlier_studies`."""
    if isinstance(prior, study_type | Mapping):
        prior = [prior]
    if isinstance(prior, str | bytes) or not isinstance(prior, Iterable):
        raise ValueError(
            f"prior must be a list of params dicts and studies, not {prior!r}. "
            "Open a stored study with Study.load(path)."
        )
    entries: list[Any] = []
    studies: dict[str, earlier_studies.Stored] = {}
    for entry in prior:
        if not isinstance(entry, study_type):
            entries.append(entry)
            continue
        if not set(entry.space) & set(space):
            raise ValueError(
                f"A study in the prior has the parameters {list(entry.space)}, and shares none "
                f"with this one, which has {list(space)}."
            )
        entries += [space.shared(params) for params in _best_of(entry)]
        if len(entry.objectives) == 1 and entry.best_so_far:
            name = _new_name(entry, list(studies))
            studies[name] = earlier_studies.stored(name, _results_of(entry, space))
    return {"prior": entries, "earlier_studies": list(studies.values())}


def best_few(results: Sequence[tuple[Params, float]], sign: int) -> list[Params]:
    """From feasible params and their values."""
    order = ranking.by_loss([sign * value for _, value in results])
    return [results[i][0] for i in order[:BEST_FEW]]


def _new_name(study: Any, taken: Sequence[str]) -> str:
    number = len(taken) + 1
    name = study.directory.name if study.directory else f"study {number}"
    return f"{name} ({number})" if name in taken else name


def _best_of(study: Any) -> list[Params]:
    """With several objectives, points that are spread over the front."""
    if len(study.objectives) == 1:
        feasible = ranking.as_they_came(trial for trial in study.trials if trial.feasible)
        results = [(trial.flat_params, trial.value) for trial in feasible]
        return best_few(results, study.settings.sign)
    return [trial.flat_params for trial in ranking.ends_and_middle(study.front)]


def _results_of(study: Any, space: Space) -> list[tuple[float, Params]]:
    """With forecasts for its stopped runs. Failed and infeasible ones rank last."""
    from lazygp_jax.models.transfer import normal_scores

    copy = study.snapshot()
    history = copy.record.history
    data = copy.search.surrogate.data(history, running=False)
    scores = normal_scores(data.ranked_losses)
    results = []
    for row in _thinned(ranking.by_loss(scores)):
        params = space.shared(history.results[data.result[row]].params)
        results.append((round(float(scores[row]), _SCORE_DECIMALS), bare(params)))
    return results


def _thinned(order: np.ndarray) -> np.ndarray:
    if len(order) <= _MOST_RESULTS:
        return order
    rest = np.linspace(_BEST_RESULTS, len(order) - 1, _MOST_RESULTS - _BEST_RESULTS).astype(int)
    return order[[*range(_BEST_RESULTS), *rest]]
