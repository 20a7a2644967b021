"""Chooses the next points: by design at first, then by the model. JAX loads with the model."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lazygp_jax.search import design, escape
from lazygp_jax.search.history import History, KernelFit
from lazygp_jax.search.options import Options
from lazygp_jax.search.prior import Prior
from lazygp_jax.space.encoding import Params, Space

if TYPE_CHECKING:
    from lazygp_jax.search.model import Model

MODEL_LIMIT = 12_000  # rows; a refactorisation beyond this needs more than 5 GB
_GROWTH_BETWEEN_FITS = 0.1
_DISTINCT_PEAKS = 0.02  # the least distance, in the unit cube, between two peaks of one batch


class StudyTooLarge(ValueError):
    """The exact GP would need more memory than it is allowed."""


class Suggestion(NamedTuple):
    params: Params
    origin: str
    forecast: np.ndarray | None = None  # the loss's lower bound, median and upper bound


class Strategy:
    def __init__(
        self, space: Space, options: Options, seed: int, prior: Sequence[Params] = ()
    ) -> None:
        """`prior` holds good settings from earlier work. Each may leave parameters out."""
        self.space, self.options, self.seed = space, options, seed
        self.prior = Prior(space, prior) if prior and options.prior_rate else None
        self.n_initial = options.n_initial or design.usual_size(len(space))

    @functools.cached_property
    def model(self) -> Model:
        from lazygp_jax.search.model import Model

        return Model(self.space, self.options, self.prior)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "model"}

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    def uses_model(self, history: History) -> bool:
        started = len(history) + len(history.pending)
        informed = history.n_complete >= 1 and len(history) >= min(3, self.n_initial)
        return self.options.strategy == "gp" and started >= self.n_initial and informed

    def current_fit(self, history: History) -> KernelFit:
        """The recorded fit while it is fresh enough, or else a new one for the caller to record."""
        slopes = history.n_slopes if self.options.gradients == "exact" else 0
        if (rows := len(history) + len(history.pending) + slopes) > MODEL_LIMIT:
            raise StudyTooLarge(
                f"The model would hold {rows:,} results, running trials and derivatives, and its "
                f"limit is {MODEL_LIMIT:,}. Nothing is lost: go on with strategy='random', or add "
                "the best trials to a new study."
            )
        last, lag = history.fit, self.options.lag
        if last is not None:
            # A lag in proportion to n spreads each O(n³) refactorisation over O(n) steps.
            wait = lag or max(1, int(_GROWTH_BETWEEN_FITS * last.n))
            if len(history) - last.n < wait:
                return last
        return self.model.refit(history, self._rng(0, len(history)))

    def suggest(self, history: History, trial_id: int, at_most: int) -> list[Suggestion]:
        """At least one new point. If `uses_model`, `history.fit` must be `current_fit`."""
        rng = self._rng(1, trial_id)
        if self.options.strategy == "random":
            return [Suggestion(design.random_point(history, rng), "random")]
        if self.uses_model(history):
            assert history.fit is not None
            count, found = at_most if self.options.batch == "peaks" else 1, []
            if self.options.escape and (move := escape.choose(history, history.fit, rng)):
                found = self._from_model(history, move, rng, 1)
            found = found or self._from_model(history, escape.usual(self.space), rng, count)
            return found or [Suggestion(design.random_point(history, rng), "random")]
        position = len(history) + len(history.pending)
        # Every other first trial ignores the prior, in case it is wrong.
        if self.prior and position % 2 == 0 and rng.random() < self.options.prior_rate:
            params = self.prior.draw(rng, typical=position == 0)
            if not history.is_taken(params):
                return [Suggestion(params, "initial")]
        if self.options.design == "random":
            return [Suggestion(design.random_point(history, rng), "initial")]
        if self.prior and position < 2:  # the prior goes first, but the centre keeps its turn
            position = 1 - position
        params = design.spread_point(history, self.seed, position, self.n_initial, rng)
        return [Suggestion(params, "initial")]

    def _from_model(
        self, history: History, move: escape.Move, rng: np.random.Generator, count: int
    ) -> list[Suggestion]:
        """The best untried point, and up to `count` - 1 other local maxima of the acquisition."""
        chosen: list[Suggestion] = []
        places: list[np.ndarray] = []
        for x, is_peak, forecast in self.model.propose(history, move, rng, count):
            if places and not (is_peak and np.abs(x - places).max(1).min() > _DISTINCT_PEAKS):
                continue
            if not history.is_taken(params := self.space.decode(x)):
                # A restart's model is told made-up results, so its forecast means nothing.
                chosen.append(Suggestion(params, "model", None if move.restart else forecast))
                places.append(x)
            if len(chosen) == count:
                break
        return chosen
