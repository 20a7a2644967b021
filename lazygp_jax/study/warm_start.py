"""Gathers a study's prior: good params from earlier work."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage.settings import bare, earlier_studies

BEST_FEW = 3
_MOST_RESULTS = 128  # of each earlier study: the best for a third, and the rest evenly by rank


def best_few(results: Iterable[tuple[Params, float]], sign: int) -> list[Params]:
    return [params for params, _ in sorted(results, key=lambda r: sign * r[1])[:BEST_FEW]]


def _best_of(study: Any) -> list[Params]:
    """With several objectives, points that are spread over the front."""
    if len(study.objectives) == 1:
        results = [(trial.flat_params, trial.value) for trial in study.trials if trial.feasible]
        return best_few(results, study.settings.sign)
    front = study.front
    places = {i * (len(front) - 1) // (BEST_FEW - 1) for i in range(BEST_FEW)} if front else ()
    return [front[place].flat_params for place in sorted(places)]


def _results_of(study: Any, space: Space) -> list[tuple[float, Params]]:
    """With forecasts for its stopped runs. Failed and infeasible ones rank last."""
    from lazygp_jax.search.surrogates.earlier import normal_scores

    copy = study.snapshot()
    history = copy.record.history
    data = copy.search.surrogate.data(history, running=False)
    scores = normal_scores(data.ranked_losses)
    order, best = np.argsort(scores, kind="stable"), _MOST_RESULTS // 3
    if len(order) > _MOST_RESULTS:
        rest = np.linspace(best, len(order) - 1, _MOST_RESULTS - best).astype(int)
        order = order[[*range(best), *rest]]
    params = [space.shared(history.results[row].params) for row in data.result[order]]
    return [(round(y, 3), bare(p)) for y, p in zip(scores[order].tolist(), params, strict=True)]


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
            name = entry.directory.name if entry.directory else f"study {len(studies) + 1}"
            name += f" ({len(studies) + 1})" * (name in studies)
            studies[name] = earlier_studies.stored(name, _results_of(entry, space))
    return {"prior": entries, "earlier_studies": [*studies.values()]}
