"""What a model believes about one metric of a snapshot."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Prediction, Trial
from lazygp_jax.plots.view import NoModel, View
from lazygp_jax.search.surrogates.surrogate import StudyTooLarge
from lazygp_jax.study.analysis import failing, snapshot
from lazygp_jax.study.analysis import predictor as models
from lazygp_jax.study.analysis.predictor import Predictor

MOST_REPLAYED = 50


def is_as_searched(view: View) -> bool:
    """Whether the model is the one that chose the trial gone back to."""
    return view.is_objective and view.chosen is not None and view.copy.is_as_searched


def has_acquisition(view: View) -> bool:
    return view.is_objective and models.has_acquisition(view.settings)


def predictor(view: View) -> Predictor:
    if "predictor" not in view.memo:
        known = len(view.evidence if view.is_objective else view.complete)
        if not view.complete or (known < 2 and not is_as_searched(view)):
            raise NoModel("A model needs two complete trials.")
        try:
            view.memo["predictor"] = view.copy.predictor(view.metric)
        except StudyTooLarge:
            raise NoModel("The study has more results than its model can hold.") from None
    return view.memo["predictor"]


def failing_places(view: View) -> failing.Places:
    if is_as_searched(view):  # which takes failures for poor results
        return {}
    if "failing" not in view.memo:
        failed = [trial.flat_params for trial in view.trials if trial.state == State.FAILED]
        evidence = view.of(view.goal.objectives[0]).evidence if failed else []
        view.memo["failing"] = failing.places(view.space, failed, [t.flat_params for t in evidence])
    return view.memo["failing"]


def failures(view: View, names: Iterable[str]) -> str:
    """What a caption adds about those parameters' failing choices."""
    kinds: Any = view.space
    places = failing_places(view)
    choices = [f"{n}={kinds[n].choices[i]}" for n in names for i in places.get(n, ())]
    said = f" Every trial with {' or '.join(choices)} has failed, so nothing is predicted there."
    return said * bool(choices)


def predict(view: View, x: np.ndarray) -> Prediction[np.ndarray]:
    """NaN at a choice that has only ever failed: no result says anything of it."""
    is_unknown = failing.mask(view.space, failing_places(view), x)
    return Prediction(*np.where(is_unknown, np.nan, predictor(view).predict(x)))


def is_replayed(view: View) -> bool:
    """With several objectives or sizes a study records no predictions, so they are made again."""
    return bool(view.space.scales) or not view.goal.is_single


def beforehand(view: View) -> dict[Trial, Prediction[float]]:
    """What the model expected of the trials that it chose."""
    # A prediction is of a full run, so a stopped one's best step does not test it.
    trials = [trial for trial in view.complete if trial.state == State.COMPLETE]
    if not is_replayed(view):
        return {trial: trial.prediction for trial in trials if trial.prediction}
    trials = [trial for trial in trials if trial.origin == "model"][-MOST_REPLAYED:]
    keys = {trial.id: (trial.id, trial.created_at, view.metric) for trial in trials}
    new = {trial_id for trial_id, key in keys.items() if key not in view.replayed}
    for then in snapshot.before_each(view.copy, new) if new else ():
        assert then.chosen is not None
        found = np.full(3, np.nan)
        if then.record.counts[State.COMPLETE]:  # they may have been deleted since
            found = np.ravel(then.predictor(view.metric).predict([then.chosen.flat_params]))
        view.replayed[keys[then.chosen.id]] = Prediction(*found.tolist())
    expected = {trial: view.replayed[keys[trial.id]] for trial in trials}
    return {trial: found for trial, found in expected.items() if np.isfinite(found).all()}


def acquisition(view: View, x: np.ndarray) -> np.ndarray:
    """As the search sees it, scaled to a peak of 1."""
    utility = predictor(view).acquisition(x)
    if not len(finite := utility[np.isfinite(utility)]):
        return np.zeros(len(x))
    return np.nan_to_num(np.exp(utility - finite.max()), posinf=1, neginf=0)
