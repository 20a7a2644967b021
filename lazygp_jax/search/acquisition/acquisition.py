"""The acquisition of a study. Its maximiser, and with it JAX, loads on first use."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from lazygp_jax.core.history import History
from lazygp_jax.search.acquisition.links import LinkSetup
from lazygp_jax.search.parts import Method
from lazygp_jax.search.prior import Prior
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.schedulers import Scheduler
from lazygp_jax.search.settings import Options
from lazygp_jax.search.surrogates import remote
from lazygp_jax.search.surrogates.surrogate import Surrogate

if TYPE_CHECKING:
    from lazygp_jax.search.acquisition.maximiser import Maximiser


def _load_maximiser(setup: LinkSetup, links: Sequence[Callable[..., Any]]) -> Maximiser:
    from lazygp_jax.search.acquisition.maximiser import Maximiser

    return Maximiser(setup, links)


class Acquisition:
    def __init__(
        self,
        problem: Problem,
        options: Options,
        method: Method,
        surrogate: Surrogate,
        scheduler: Scheduler,
    ) -> None:
        self.prior = None
        if (problem.prior or problem.space.defaults) and options.prior_rate:
            adaptive = options.prior_bandwidth == "adaptive"
            self.prior = Prior(problem.space, problem.prior, adaptive)
        self._problem = problem
        self._options = options.of_the_model()
        self._surrogate = surrogate
        self._scheduler = scheduler
        self._links = [part.link for part in method if part.link]
        self._margins = [part.margin for part in method if part.margin]

    def margin(self, history: History) -> float:
        """The least improvement that counts over the whole space, in deviations of the results."""
        return sum((margin(self._scheduler, history) for margin in self._margins), 0.0)

    @property
    def maximiser(self) -> Maximiser:
        return self._elsewhere if self._surrogate.elsewhere() else self._here

    def _setup(self) -> LinkSetup:
        return LinkSetup(self._problem, self._options, self._surrogate.model, self.prior)

    @functools.cached_property
    def _here(self) -> Maximiser:
        return _load_maximiser(self._setup(), self._links)

    @functools.cached_property
    def _elsewhere(self) -> Any:
        return remote.Remote(_load_maximiser, self._setup(), self._links)
