"""The tried params, in the order of what the model of seeds expects of them. This loads no JAX."""

from __future__ import annotations

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.core.fold import Fold
from lazygp_jax.core.history import History
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Trial
from lazygp_jax.runtime import blas, float_errors
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage.record import Record

_CLEARLY = 0.9  # a chance


class Leaders:
    """Of a history that has a result.

    Attributes:
        params: those that may be recommended, from the best.
    """

    @float_errors.as_usual()
    @blas.one_thread()
    def __init__(self, history: History) -> None:
        from lazygp_jax.search.surrogates.seeds import Seeds  # SciPy is slow to load

        self.seeds = Seeds(history)
        self._space = history.space
        self._belief = self.seeds.belief()
        tried = self.seeds.candidates
        self._places = {self._space.key(params): i for i, params in enumerate(tried)}
        self.params = [tried[i] for i in ranking.by_loss(self._belief.mean)]

    @float_errors.as_usual()
    def losses(self, params: Params) -> np.ndarray:
        """The quantiles of their mean loss over seeds. Without a second result, it is unbounded."""
        place = self._places.get(self._space.key(params))
        if place is None:
            return np.array([-np.inf, np.nan, np.inf])
        found = self.seeds.units.losses(self._belief.quantiles(place))
        if self.seeds.groups.counts.sum() == 1:
            return np.array([-np.inf, found[1], np.inf])
        return found

    @float_errors.as_usual()
    def is_lucky(self, params: Params, loss: float) -> bool:
        """Whether the results are clearly noisy, and these params clearly poorer than `loss`."""
        place = self._places.get(self._space.key(params))
        if place is None or self._belief.chance_of_scatter < _CLEARLY:
            return False
        level = self.seeds.units.of_losses(np.array([loss]))
        return bool(1 - self._belief.chance_below(place, level)[0] >= _CLEARLY)


_leaders = Fold(lambda history, *premises: Leaders(history))


def of(record: Record) -> Leaders:
    """They are found again only after a new result."""
    return _leaders(record.history, len(record.history))


def runs_of(record: Record, params: Params) -> list[Trial]:
    key = record.space.key(params)
    equal = (trial for trial in record.trials.values() if trial._params == params)
    return [trial for trial in equal if record.space.key(trial._params) == key]  # 1 is not True


def is_eligible(record: Record, params: Params) -> bool:
    """Whether the study still allows these params, and their runs have been reliable."""
    return record.space.has(params) and is_reliable(record, params)


def is_reliable(record: Record, params: Params) -> bool:
    runs = runs_of(record, params)
    judged = [run for run in runs if run.feasible is not None or run.state == State.FAILED]
    return bool(ranking.is_reliable(sum(1 for run in judged if run.feasible), len(judged)))
