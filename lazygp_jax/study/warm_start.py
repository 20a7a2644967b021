"""Gathers a study's prior: good params from earlier work."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

from lazygp_jax.space.encoding import Params, Space

BEST_FEW = 3


def best_few(results: Iterable[tuple[Params, float]], sign: int) -> list[Params]:
    return [params for params, _ in sorted(results, key=lambda r: sign * r[1])[:BEST_FEW]]


def _shared(space: Space, params: Params) -> Params:
    """The part of another study's params that means something in this space."""
    shared: Params = {}
    for name, value in params.items():
        with contextlib.suppress(ValueError):
            shared |= space.accept({name: value}, outside=True, partial=True)
    return shared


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
        results = [(t.params, t.value) for t in entry.trials if t.value is not None]
        entries += [_shared(space, params) for params in best_few(results, entry.settings.sign)]
    return entries
