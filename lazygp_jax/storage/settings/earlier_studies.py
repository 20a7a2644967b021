"""What a study keeps of earlier ones: each one's name, and its scores and params as JSON text.

Text, since YAML would take a second to read them as lists.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

from lazygp_jax.search.problem import Earlier
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import is_finite_number

Stored = dict[str, str]

_LEAST_RESULTS = 2  # that can be put in an order


def stored(name: str, results: Iterable[tuple[float, Params]]) -> Stored:
    return {"name": name, "results": json.dumps([*results], separators=(",", ":"))}


def checked(entries: Any) -> tuple[Stored, ...]:
    try:
        for entry in entries:
            results = json.loads(entry["results"])
            is_sound = all(is_finite_number(y) and isinstance(p, dict) for y, p in results)
            if not (is_sound and isinstance(entry["name"], str)):
                raise ValueError
    except (ValueError, TypeError, KeyError, RecursionError):
        raise ValueError(
            "earlier_studies is not as it was written. Undo that edit, or remove the entry."
        ) from None
    return tuple(entries)


def seen_from(space: Space, entries: Iterable[Stored]) -> list[Earlier]:
    """Without the results that say nothing about this space."""
    found = []
    for entry in entries:
        results = [(space.shared(params), score) for score, params in json.loads(entry["results"])]
        points = [params for params, _ in results if params]
        scores = [score for params, score in results if params]
        if len(points) >= _LEAST_RESULTS:
            found.append(Earlier(entry["name"], points, scores))
    return found
