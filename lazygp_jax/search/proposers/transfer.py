"""Chooses by what earlier studies found, until this one has results enough of its own."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.core.decisions import Start
from lazygp_jax.core.history import History
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Request, Setup
from lazygp_jax.space.encoding import Params

if TYPE_CHECKING:  # SciPy is slow to import, so the models load on first use
    from lazygp_jax.models.transfer import Sources

_ALL_TURNS = 12  # results, after which its share of the turns falls as their inverse
_CHECK = 3  # this trial is the centre, since their favourites alone cannot show that they are wrong
_MOST_RESULTS = 128  # by then the study's own model knows more

# A search without gradients: random draws, and then ever smaller steps from the best of them.
_DRAWS = 512
_CENTRES = 8
_STEPS_PER_CENTRE = 16
_STEP_SIZES = (0.2, 0.1, 0.04)


class Transfer:
    def __init__(self, setup: Setup) -> None:
        self._problem = setup.problem
        self._surrogate = setup.surrogate
        self._rate = setup.options.prior_rate
        own = setup.problem.prior, setup.problem.space.defaults
        self._first_turn = sum(map(bool, own))  # the user's own params go first

    @functools.cached_property
    def _sources(self) -> Sources:
        from lazygp_jax.models import transfer

        space = self._problem.space
        typical = recipe.typical_lengthscale(space.categorical, space.dimensions)
        sources = [
            transfer.fit_source(
                np.random.default_rng(0),
                space.encode(study.params),
                np.array(study.scores),
                np.array([any(name in params for params in study.params) for name in space]),
                typical,
                space.categorical,
            )
            for study in self._problem.earlier
        ]
        return transfer.Sources(sources, typical, space.categorical)

    def _seen(self, history: History) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first results' points and scores, and the running points."""
        from lazygp_jax.models.transfer import normal_scores

        data = self._surrogate.data(history)
        losses = data.ranked_losses[:_MOST_RESULTS]
        return data.x[:_MOST_RESULTS], normal_scores(losses), data.running

    def trust(self, history: History) -> np.ndarray:
        from lazygp_jax.models import transfer

        x, y, _ = self._seen(history)
        return transfer.trust(self._sources, x, y)

    def _by_promise(self, request: Request) -> list[Params]:
        from lazygp_jax.models import transfer
        from lazygp_jax.models.seeds import expected_gain

        space = self._problem.space
        x, y, running = self._seen(request.history)
        predict = transfer.posterior(self._sources, x, y, running)
        known = np.vstack([x, running])
        best = predict(known)[0].min() if len(known) else None
        lower, upper = design.pinned(space, request.fixed)

        def scored(points: np.ndarray) -> list[tuple[float, Params]]:
            found = [*filter(space.allows, map(space.decode, points.clip(lower, upper)))]
            mean, variance = predict(space.encode(found))
            worth = -mean if best is None else expected_gain(best - mean, np.sqrt(variance))
            return [*zip(worth.tolist(), found, strict=True)]

        ranked = scored(np.vstack([request.rng.uniform(lower, upper, (_DRAWS, len(space))), x]))
        for size in _STEP_SIZES:
            ranked.sort(key=lambda each: -each[0])
            centres = space.encode([params for _, params in ranked[:_CENTRES]], masked=False)
            steps = request.rng.normal(0, size, (_STEPS_PER_CENTRE, *centres.shape))
            ranked += scored((centres + steps).reshape(-1, len(space)))
        ranked.sort(key=lambda each: -each[0])
        return [params for _, params in ranked]

    def __call__(self, request: Request) -> list[Start]:
        history = request.history
        n_started = len(history) + len(history.pending)
        share_of_turns = self._rate * min(_ALL_TURNS / max(len(history), 1), 1)
        is_turn = request.rng.random() < share_of_turns
        if not is_turn or n_started < self._first_turn or len(history) > _MOST_RESULTS:
            return []
        if n_started == _CHECK:
            centre = design.spread_point(history, seed=0, position=0, count=1, rng=request.rng)
            return [Start(centre, "initial")]
        for params in self._by_promise(request):
            if design.is_open(history, params):
                return [Start(params, "prior")]
        return []


def build(setup: Setup) -> Transfer | None:
    return Transfer(setup) if setup.problem.earlier and setup.options.strategy == "gp" else None
