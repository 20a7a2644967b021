"""What a model believes about one metric of a snapshot."""

from __future__ import annotations

import numpy as np

from lazygp_jax.plots.view import NoModel, View
from lazygp_jax.search.surrogates.surrogate import StudyTooLarge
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
