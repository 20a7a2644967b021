"""The search space that an Optuna study's trials have shown so far."""

from __future__ import annotations

import collections
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from lazygp_jax.integrations._branches import Branches, has_more_than
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Categorical, Float, Int, Parameter

_MOST_CHANGES = 3  # a range that changes more often than this is taken to depend on the trial
_WIDEST_PARENT = 10_000


def _parameter(distribution: Any, when: Any = None) -> Parameter:
    """Choices may be any objects in Optuna, so we see their indices."""
    if isinstance(distribution, CategoricalDistribution):
        return Categorical(range(len(distribution.choices)), when=when)
    kind = Int if isinstance(distribution, IntDistribution) else Float
    bounds = distribution.low, distribution.high
    return kind(*bounds, bool(distribution.log), distribution.step, when=when)


def value_at(distribution: BaseDistribution, fraction: float) -> Any:
    value = Space({"only": _parameter(distribution)}).from_unit(np.array([fraction]))["only"]
    return distribution.to_external_repr(value)


def _fraction_of(distribution: BaseDistribution, value: Any) -> float:
    return float(Space({"only": _parameter(distribution)}).encode([{"only": value}])[0, 0])


def _as_parent(distribution: BaseDistribution, value: Any) -> int | None:
    if isinstance(distribution, CategoricalDistribution | IntDistribution):
        return int(distribution.to_internal_repr(value))
    return None


class SeenSpace:
    """Each parameter has its latest range. One whose range keeps changing, as that of
    `suggest_float("b", 0, a)` does, is searched as a fraction of whatever range it is given."""

    def __init__(self) -> None:
        self.varying: set[str] = set()
        self._latest: dict[str, tuple[int, Any]] = {}  # in the order first asked for
        self._changes: collections.Counter[str] = collections.Counter()
        self._branches = Branches()
        self._built: tuple[Any, Space] | None = None

    def see(self, trial: FrozenTrial) -> None:
        """A finished trial must be seen only once."""
        distributions = dict(trial.distributions)  # another thread may be adding to it
        for name, distribution in distributions.items():
            number, before = self._latest.get(name, (-1, distribution))
            if number <= trial.number:
                self._latest[name] = trial.number, distribution
                self._changes[name] += distribution != before
                if self._changes[name] > _MOST_CHANGES:
                    self.varying.add(name)
        if trial.state.is_finished():
            values = {name: _as_parent(d, trial.params[name]) for name, d in distributions.items()}
            self._branches.see(values, complete=trial.state == TrialState.COMPLETE)

    def distributions(self) -> dict[str, Any]:
        """Those for which a value can be proposed before the trial starts."""
        steady = {name: d for name, (_, d) in self._latest.items() if name not in self.varying}
        return {name: d for name, d in steady.items() if not d.single()}

    def space(self) -> Space:
        """The same object for as long as nothing changes."""
        steady = self.distributions()
        whole = {n: d for n, d in steady.items() if isinstance(d, IntDistribution)}
        integers = {name: range(d.low, d.high + 1, d.step) for name, d in whole.items()}
        self._branches.update(integers)
        key = steady, set(self.varying), dict(self._branches.conditions)
        if self._built is None or self._built[0] != key:
            kinds: dict[str, Parameter] = {}
            for name in self._latest:
                when = self._when(name, steady, integers)
                if name in steady:
                    kinds[name] = _parameter(steady[name], when)
                elif name in self.varying:
                    kinds[name] = Float(0, 1, when=when)
            # A pruner needs a history even if there is nothing to tune.
            self._built = key, Space(kinds or {"nothing": Float(0, 1)})
        return self._built[1]

    def _when(self, name: str, steady: dict[str, Any], integers: dict[str, range]) -> Any:
        when = {}
        for parent, values in self._branches.conditions.get(name, {}).items():
            if parent in integers and not has_more_than(_WIDEST_PARENT, integers[parent]):
                when[parent] = [value for value in integers[parent] if value in values]
            elif parent in steady and parent not in integers:
                when[parent] = sorted(values)
        return {parent: values for parent, values in when.items() if values} or None

    def params(self, trial: FrozenTrial) -> Params:
        """What the trial has asked for, in the terms of `space`."""
        params = {}
        for name, distribution in dict(trial.distributions).items():
            value = distribution.to_internal_repr(trial.params[name])
            if name in self.varying:
                params[name] = _fraction_of(distribution, value)
            else:
                is_whole = _as_parent(distribution, trial.params[name]) is not None
                params[name] = int(value) if is_whole else value
        return params
