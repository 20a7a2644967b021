"""What a model believes about one metric of a snapshot."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Prediction, Trial
from lazygp_jax.plots import drawing
from lazygp_jax.plots.view import NoModel, View
from lazygp_jax.search.surrogates.surrogate import StudyTooLarge
from lazygp_jax.study.analysis.predictor import Predictor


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


def failing(view: View) -> dict[str, list[int]]:
    """For each parameter that has any, the places of the choices whose trials have all failed."""
    if "failing" not in view.memo:
        failed = [trial for trial in view.trials if trial.state == State.FAILED]

        def places(name: str, trials: list[Trial]) -> set[int]:
            values = [trial.flat_params[name] for trial in view.having([name], trials)]
            return set(drawing.positions(view.space[name], values))

        names = [name for name, kind in view.space.items() if failed and hasattr(kind, "choices")]
        worked = view.of(view.goal.objectives[0]).evidence if names else []
        found = {name: sorted(places(name, failed) - places(name, worked)) for name in names}
        view.memo["failing"] = {name: each for name, each in found.items() if each}
    return view.memo["failing"]


def failures(view: View, names: Iterable[str]) -> str:
    """What a caption adds about those parameters' failing choices."""
    kinds: Any = view.space
    choices = [f"{n}={kinds[n].choices[i]}" for n in names for i in failing(view).get(n, ())]
    said = f" Every trial with {' or '.join(choices)} has failed, so nothing is predicted there."
    return said * bool(choices)


def predict(view: View, x: np.ndarray) -> Prediction[np.ndarray]:
    """NaN at a choice that has only ever failed: no result says anything of it."""
    found, space, unknown = predictor(view).predict(x), view.space, np.zeros(len(x))
    for name, places in failing(view).items():
        kind, i = space[name], list(space).index(name)
        coordinates = space.encode([{name: kind.level(p)} for p in places], masked=False)[:, i]
        is_there = np.isclose(x[:, i, None], coordinates).any(axis=1) & space.is_active(x)[:, i]
        unknown[is_there] = np.nan
    return Prediction(*(part + unknown for part in found))


def acquisition(view: View, x: np.ndarray) -> np.ndarray:
    """As the search sees it, scaled to a peak of 1."""
    utility = predictor(view).acquisition(x)
    if not len(finite := utility[np.isfinite(utility)]):
        return np.zeros(len(x))
    return np.nan_to_num(np.exp(utility - finite.max()), posinf=1, neginf=0)
