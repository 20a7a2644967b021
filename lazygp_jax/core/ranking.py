"""The one order of results: feasible before infeasible, and then by loss. In a tie, the result
that the study got first wins.

Results are comparable only where some parameters agree. Their values are a result's *context*, and
every order holds within one. An ordinary study has one context, the empty tuple.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import identity

Context = tuple


class Ranked(Protocol):
    """What the order needs of a trial."""

    @property
    def value(self) -> float | None: ...
    @property
    def feasible(self) -> bool | None: ...
    @property
    def flat_params(self) -> Params: ...
    @property
    def _result_number(self) -> int: ...


T = TypeVar("T", bound=Ranked)


def context_of(space: Space, params: Params) -> Context:
    return tuple(identity(params.get(name)) for name in space.context_names)


def nearest_the_target(space: Space, trials: Sequence[T]) -> Sequence[T]:
    """Those whose sizes are nearest, by their ratios. Without a `Scale`, that is all of them."""
    if not space.scales:
        return trials

    def distance(trial: T) -> float:
        params = trial.flat_params
        return math.hypot(*(math.log(params[n] / kind.target) for n, kind in space.scales.items()))

    least = min(map(distance, trials), default=0)
    return [trial for trial in trials if distance(trial) == least]


def is_feasible(margins: Iterable[float]) -> bool:
    """A constraint holds where its margin is at most 0. An unknown margin, NaN, does not hold."""
    return all(margin <= 0 for margin in margins)


def not_ruled_out(margins: Sequence[Sequence[float]]) -> list[int]:
    """The rows that are feasible. If none is, those whose only lack is an unknown margin."""
    feasible = [row for row, own in enumerate(margins) if is_feasible(own)]
    return feasible or [row for row, own in enumerate(margins) if not any(m > 0 for m in own)]


def is_reliable(n_feasible: Any, n_runs: Any) -> Any:
    """Params must give a feasible result in half of their runs, counting those that failed."""
    return (n_feasible > 0) & (2 * n_feasible >= n_runs)


def violation(margins: np.ndarray) -> np.ndarray:
    """For each row of margins [n, constraints], how far it misses: 0 if it is feasible."""
    return margins.max(axis=1, initial=0)


def order(
    losses: np.ndarray, violations: np.ndarray, is_estimate: np.ndarray | None = None
) -> np.ndarray:
    """The rows that did not fail, best first: feasible ones by their loss, and then the rest by
    how far they miss. An estimate comes after every result. Ties keep their order."""
    keys = [losses, violations] if is_estimate is None else [losses, is_estimate, violations]
    rows = np.lexsort(keys)
    return rows[~np.isnan(losses[rows])]


def order_of_outputs(outputs: np.ndarray) -> np.ndarray:
    """`order`, for rows of a loss and then the margins."""
    return order(outputs[:, 0], violation(outputs[:, 1:]))


def by_loss(losses: Sequence[float] | np.ndarray) -> np.ndarray:
    """The places of feasible losses, best first. Ties keep their order."""
    return np.argsort(losses, kind="stable")


def by_objectives(losses: np.ndarray) -> np.ndarray:
    """`by_loss` for rows of losses [n, objectives]: by the first objective, then by the next."""
    return np.lexsort(losses.T[::-1])


def key(loss: float, feasible: bool | None) -> tuple[bool, float]:
    """`order` as a sort key, where it is known only whether a result is feasible."""
    return not feasible, loss


def as_they_came(trials: Iterable[T]) -> list[T]:
    """In the order of their results, which settles ties."""
    return sorted(trials, key=lambda trial: trial._result_number)


def ranked(trials: Iterable[T], sign: int) -> list[T]:
    """The trials that have a value, best first. sign * value is the loss."""
    keyed = [
        (key(sign * t.value, t.feasible), t) for t in as_they_came(trials) if t.value is not None
    ]
    return [trial for _, trial in sorted(keyed, key=lambda pair: pair[0])]


def best(trials: Iterable[T], sign: int) -> T | None:
    """The first of the best feasible trials."""
    return next((trial for trial in ranked(trials, sign) if trial.feasible), None)


def best_so_far(losses: Sequence[float] | np.ndarray) -> np.ndarray:
    """After each of the feasible losses, in the order that they came."""
    return np.minimum.accumulate(np.asarray(losses, float))


def is_new_best(losses: Sequence[float] | np.ndarray) -> np.ndarray:
    """For each loss, whether it beats all that came before it. A tie does not."""
    losses = np.asarray(losses, float)
    return losses < best_so_far(np.r_[np.inf, losses])[:-1]


def non_dominated(losses: np.ndarray) -> np.ndarray:
    """The rows of losses [n, objectives] on the Pareto front, by rising first objective, and
    without repeats."""
    rows = by_objectives(losses)
    if losses.shape[1] == 2:
        second = losses[rows, 1]
        least_before = best_so_far(np.r_[np.inf, second[:-1]])
        return rows[second < least_before]
    front = []
    while len(rows):
        front.append(rows[0])
        is_better_in_one = (losses[rows] < losses[rows[0]]).any(axis=1)
        rows = rows[is_better_in_one]
    return np.array(front, int)


def ends_and_middle(front: Sequence[Any]) -> list[Any]:
    """Of a front that is in the order of its first objective. Of two middles, the earlier."""
    last = len(front) - 1
    return [front[place] for place in dict.fromkeys([0, last // 2, last])] if front else []


def is_as_good(one: Sequence[float], other: Sequence[float]) -> bool:
    """For two results, each given as its violation and then its losses."""
    if one[0] != other[0]:
        return one[0] < other[0]
    return all(own <= theirs for own, theirs in zip(one, other, strict=True))
