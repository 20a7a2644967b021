"""Chooses by what earlier studies found, until this one has results enough of its own."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from lazygp_jax.core.decisions import Start
from lazygp_jax.core.history import History
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Request, Setup

if TYPE_CHECKING:
    from lazygp_jax.search.surrogates.earlier import EarlierStudies

_ALL_TURNS = 12  # results, after which its share of the turns falls as their inverse
_CHECK = 3  # this trial is the centre, since their favourites alone cannot show that they are wrong
_MOST_RESULTS = 128  # by then the study's own model knows more
_DRAWS, _CENTRES, _STEPS = 512, 8, (0.2, 0.1, 0.04)  # a search without gradients


class Transfer:
    def __init__(self, setup: Setup) -> None:
        self._problem, self._surrogate = setup.problem, setup.surrogate
        self._rate = setup.options.prior_rate
        self._first = int(setup.acquisition.prior is not None)  # the user's own params go first

    @functools.cached_property
    def _studies(self) -> EarlierStudies:
        from lazygp_jax.search.surrogates.earlier import EarlierStudies

        return EarlierStudies(self._problem.space, self._problem.earlier)

    def _seen(self, history: History) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first results' points and scores, and the running points."""
        from lazygp_jax.search.surrogates.earlier import normal_scores

        data = self._surrogate.data(history)
        losses = data.ranked_losses[:_MOST_RESULTS]
        return data.x[:_MOST_RESULTS], normal_scores(losses), data.running

    def trust(self, history: History) -> np.ndarray:
        return self._studies.trust(*self._seen(history)[:2])

    def __call__(self, request: Request) -> list[Start]:
        from lazygp_jax.bo.replicates import expected_gain

        history, rng, space = request.history, request.rng, self._problem.space
        n, draw = len(history), rng.random()
        turns = self._rate * min(_ALL_TURNS / max(n, 1), 1)
        if n + len(history.pending) < self._first or n > _MOST_RESULTS or draw >= turns:
            return []
        if n + len(history.pending) == _CHECK:
            return [Start(design.spread_point(history, 0, 0, 1, rng), "initial")]
        x, y, running = self._seen(history)
        predict = self._studies.posterior(x, y, running)
        known = np.vstack([x, running])
        best = predict(known)[0].min() if len(known) else None
        lower, upper = design.pinned(space, request.fixed)

        def scored(points: np.ndarray) -> list[tuple[float, dict]]:
            found = [*filter(space.allows, map(space.decode, points.clip(lower, upper)))]
            mean, variance = predict(space.encode(found))
            worth = -mean if best is None else expected_gain(best - mean, np.sqrt(variance))
            return [*zip(worth.tolist(), found, strict=True)]

        ranked = scored(np.vstack([rng.uniform(lower, upper, (_DRAWS, len(space))), x]))
        for step in _STEPS:
            ranked.sort(key=lambda each: -each[0])
            centres = space.encode([params for _, params in ranked[:_CENTRES]], masked=False)
            moves = rng.normal(0, step, (_DRAWS // _CENTRES // 4, *centres.shape))
            ranked += scored((centres + moves).reshape(-1, len(space)))
        ranked.sort(key=lambda each: -each[0])
        chosen = next((params for _, params in ranked if design.is_open(history, params)), None)
        return [] if chosen is None else [Start(chosen, "prior")]


def build(setup: Setup) -> Transfer | None:
    return Transfer(setup) if setup.problem.earlier and setup.options.strategy == "gp" else None
