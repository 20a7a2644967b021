"""What a model believes about one metric of a snapshot, and the points at which to ask it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lazygp_jax.plots.view import NoModel, View
from lazygp_jax.search.surrogates.surrogate import StudyTooLarge
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.tree import can_take
from lazygp_jax.study.predictor import Predictor


def predictor(view: View) -> Predictor:
    if "predictor" not in view.memo:
        by_model = view.is_objective and view.chosen and view.chosen.origin == "model"
        known = len(view.evidence if view.is_objective else view.complete)
        if not view.complete or (known < 2 and not by_model):
            raise NoModel("A model needs two complete trials.")
        try:
            view.memo["predictor"] = view.copy.predictor(view.metric)
        except StudyTooLarge:
            raise NoModel("The study has more results than its model can hold.") from None
    return view.memo["predictor"]


def acquisition(view: View, x: np.ndarray) -> np.ndarray:
    """As the search sees it, scaled to a peak of 1."""
    utility = predictor(view).acquisition(x)
    if not len(finite := utility[np.isfinite(utility)]):
        return np.zeros(len(x))
    return np.nan_to_num(np.exp(utility - finite.max()), posinf=1, neginf=0)


def required(space: Space, names: Sequence[str]) -> dict[str, list[Any]]:
    """The values that their ancestors may take if all of these parameters are to be active."""
    allowed: dict[str, dict[tuple, Any]] = {}
    for name in reversed(space.tree.order):
        if name in names or name in allowed:
            for parent, values in space.tree.parents.get(name, {}).items():
                before = allowed.get(parent, values)
                allowed[parent] = {key: value for key, value in before.items() if key in values}
    return {  # a condition may name a value that the parent has since lost
        parent: [value for value in values.values() if can_take(space[parent], value)]
        for parent, values in allowed.items()
    }


def spread(space: Space, count: int, active: Sequence[str] = (), sets: int = 1) -> list[np.ndarray]:
    """Independent sets of Sobol points at which `active` are, encoded but not yet `masked`."""
    from scipy.stats import qmc

    places = [(list(space).index(n), n, values) for n, values in required(space, active).items()]

    def point(u: np.ndarray) -> dict[str, Any]:
        forced = {name: values[int(u[i] * len(values))] for i, name, values in places}
        return space.nearest(space.at(u)) | forced

    draws = np.hsplit(qmc.Sobol(sets * len(space), seed=0).random(count), sets)
    return [space.encode([point(u) for u in draw], masked=False) for draw in draws]


def masked(space: Space, x: np.ndarray) -> np.ndarray:
    """The points as the model takes them, with their inactive parameters at rest."""
    return space.conditions.masked(x) if space.conditions else x
