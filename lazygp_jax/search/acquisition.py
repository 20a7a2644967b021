"""The acquisition: what a point is worth, and where in a region that is most."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

from lazygp_jax.bo import recipe
from lazygp_jax.core.history import History
from lazygp_jax.search.options import Options
from lazygp_jax.search.prior import Prior
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.schedulers import Scheduler
from lazygp_jax.search.surrogates.surrogate import Surrogate

if TYPE_CHECKING:
    from lazygp_jax.search.maximiser import Maximiser


class Acquisition:
    def __init__(
        self, problem: Problem, options: Options, surrogate: Surrogate, scheduler: Scheduler
    ) -> None:
        self.prior = None
        if problem.prior and options.prior_rate:
            adaptive = options.prior_bandwidth == "adaptive"
            self.prior = Prior(problem.space, problem.prior, adaptive)
        self._scheduler = scheduler
        self._made_of = problem, options, surrogate

    def margin(self, history: History) -> float:
        """The least improvement that counts over the whole space, in deviations of the results."""
        return recipe.SCREENING_MARGIN * self._scheduler.is_screening(history)

    @property
    def maximiser(self) -> Maximiser:
        return self._made_of[2].elsewhere() or self._maximiser

    @functools.cached_property
    def _maximiser(self) -> Maximiser:
        problem, options, surrogate = self._made_of
        model = surrogate.model  # first, since it knows how to load JAX quickly
        from lazygp_jax.search.maximiser import Maximiser

        return Maximiser(problem, options, model, self.prior)
