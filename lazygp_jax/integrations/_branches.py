"""Infers an Optuna study's conditions from which parameters its trials asked for."""

from __future__ import annotations

import collections
from collections.abc import Collection, Mapping
from typing import NamedTuple

_KEPT = 64  # complete trials for each set of parameters, which bounds the cost of inferring
_CHANCE = 0.05  # a parent that explains only some absences must be less likely a coincidence
_FEW_VALUES = 16

Values = Mapping[str, int | None]  # a trial's parameters; None for one that cannot be a parent
When = dict[str, Collection[int]]


def has_more_than(count: int, values: range) -> bool:
    """`len` overflows on a range as wide as that of a 64-bit seed."""
    return bool(values[count:])


class _Candidate(NamedTuple):
    parent: str
    values: Collection[int]
    unexplained: list[Values]


class Branches:
    """No condition ever rules out a parameter in a trial that used it."""

    def __init__(self) -> None:
        self.conditions: dict[str, When] = {}
        self._uses: collections.Counter[str] = collections.Counter()
        # For each parameter, those that were in all of its trials, and their values there.
        self._beside: dict[str, dict[str, set[int]]] = {}
        self._complete: dict[frozenset[str], collections.deque[Values]] = {}
        self._doubted: set[str] = set()

    def _expects(self, name: str, values: Values) -> bool:
        conditions = self.conditions.get(name, {})
        return all(values.get(parent) in allowed for parent, allowed in conditions.items())

    def see(self, values: Values, *, complete: bool) -> None:
        """A trial that is not complete may have ended before it asked for a parameter."""
        parents = {name: value for name, value in values.items() if value is not None}
        for name in values:
            if name not in self._beside or not self._expects(name, values):
                self.conditions.pop(name, None)
                self._doubted.add(name)
            before = self._beside.get(name, {parent: set() for parent in parents})
            self._beside[name] = {parent: before[parent] for parent in before if parent in parents}
            for parent, seen in self._beside[name].items():
                seen.add(parents[parent])
        self._uses.update(values.keys())
        if complete:
            kept = self._complete.setdefault(frozenset(values), collections.deque(maxlen=_KEPT))
            kept.append(values)
            absent = self._beside.keys() - values.keys()
            self._doubted |= {name for name in absent if self._expects(name, values)}

    def update(self, integers: Mapping[str, range]) -> None:
        """Look again at the parameters that a trial has had, or lacked, against expectation."""
        for name in self._doubted:
            kept = (trials for names, trials in self._complete.items() if name not in names)
            lacking = [values for trials in kept for values in trials]
            missed = sum(self._expects(name, values) for values in lacking)
            when, unexplained = self._explain(name, lacking, integers)
            if unexplained < missed:
                self.conditions[name] = when
        self._doubted.clear()

    def _explain(
        self, name: str, lacking: list[Values], integers: Mapping[str, range]
    ) -> tuple[When, int]:
        """Take the parent that explains the most absences, then the next, and so on."""
        when: When = {}
        while lacking:
            candidates = []
            for parent, seen in self._beside[name].items():
                # A parent is in more trials than its child, so there can be no circle.
                if parent not in when and self._uses[parent] > self._uses[name]:
                    values: Collection[int] = frozenset(seen)
                    if parent in integers:
                        values = _interval(parent, seen, lacking, integers[parent])
                    left = [trial for trial in lacking if trial.get(parent) in values]
                    if len(left) < len(lacking):
                        candidates.append(_Candidate(parent, values, left))
            # Any whole number explains a few trials by chance, so it must earn its place.
            plausible = [c for c in candidates if self._is_plausible(name, c, lacking, integers)]
            if not plausible:
                break
            # Of equals, a category wins, and then the one that the objective asked for first.
            best = min(plausible, key=lambda c: (len(c.unexplained), c.parent in integers))
            when[best.parent], lacking = best.values, best.unexplained
        return when, len(lacking)

    def _is_plausible(
        self, name: str, candidate: _Candidate, lacking: list[Values], integers: Mapping[str, range]
    ) -> bool:
        is_wide = has_more_than(_FEW_VALUES, integers.get(candidate.parent, range(0)))
        if not (candidate.unexplained or is_wide):
            return True
        uses = self._uses[name]
        admitted = (len(candidate.unexplained) + uses) / (len(lacking) + uses)
        # The first two trials only set an interval's ends, and the first one a category.
        return admitted ** max(uses - 1 - (candidate.parent in integers), 0) < _CHANCE


def _interval(parent: str, seen: set[int], lacking: list[Values], whole: range) -> range:
    """Around the values seen, and open at an end beyond which no trial says otherwise."""
    others = [value for trial in lacking if (value := trial.get(parent)) is not None]
    low = min(seen) if min(others, default=whole.stop) < min(seen) else min(whole.start, *seen)
    high = max(seen) if max(others, default=whole.start) > max(seen) else max(whole[-1], *seen)
    return range(low, high + 1)
