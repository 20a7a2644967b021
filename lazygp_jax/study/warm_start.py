"""Gathers a study's prior: good params from earlier work."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.storage.changes import shared

BEST_FEW = 3


def best_few(results: Iterable[tuple[Params, float]], sign: int) -> list[Params]:
    return [params for params, _ in sorted(results, key=lambda r: sign * r[1])[:BEST_FEW]]


def _best_of(study: Any) -> list[Params]:
    """With several objectives, points that are spread over the front."""
    if len(study.objectives) == 1:
        results = [(trial.params, trial.value) for trial in study.trials if trial.feasible]
        return best_few(results, study.settings.sign)
    front = study.front
    places = {i * (len(front) - 1) // (BEST_FEW - 1) for i in range(BEST_FEW)} if front else ()
    return [front[place].params for place in sorted(places)]


def gather(space: Space, prior: Any, study_type: type[Any]) -> list[Any]:
    """Replace each study by the params of its best few trials."""
    if isinstance(prior, study_type | Mapping):
        prior = [prior]
    if isinstance(prior, str | bytes) or not isinstance(prior, Iterable):
        raise ValueError(
            f"prior must be a list of params dicts and studies, not {prior!r}. "
            "Open a stored study with Study.load(path)."
        )
    entries: list[Any] = []
    for entry in prior:
        if not isinstance(entry, study_type):
            entries.append(entry)
            continue
        if not set(entry.space) & set(space):
            raise ValueError(
                f"A study in the prior has the parameters {list(entry.space)}, and shares none "
                f"with this one, which has {list(space)}."
            )
        entries += [shared(space, params) for params in _best_of(entry)]
    return entries
