"""What one more run would tell about the best params at the target, under a normal belief."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_MOST_PLANNED = 24  # runs: with a budget for more, the larger sizes are affordable enough


def knowledge_gradient(mean: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """For each run, by how much its result is expected to lower the least of the means [m].

    `shift` [m, runs] is how far a result that is one deviation high would move each mean.
    """
    least = [(mean[:, None] + node * shift).min(axis=0) for node in _NODES]
    return mean.min() - _WEIGHTS @ least / _WEIGHTS.sum()


class Options(NamedTuple):
    """Runs that could be made, and the contenders for the best params at the target."""

    covariance: np.ndarray  # [runs, runs], of their results
    cross: np.ndarray  # [contenders, runs], with each contender's lead over the contenders' mean
    size: np.ndarray  # [runs]: the index of each one's size, from the cheapest

    @property
    def is_taken(self) -> np.ndarray:
        return np.isinf(self.covariance.diagonal())

    def gains(self) -> np.ndarray:
        """The variance among the contenders that each run would explain."""
        return (self.cross**2).sum(0) / np.maximum(self.covariance.diagonal(), 1e-300)

    def after(self, run: int) -> Options:
        column = self.covariance[run] / self.covariance[run, run]
        covariance = self.covariance - np.outer(column, self.covariance[run])
        covariance[run, run] = np.inf
        return Options(covariance, self.cross - np.outer(self.cross[:, run], column), self.size)


def _after_a_plan(
    options: Options, first_size: int, costs: np.ndarray, is_new: np.ndarray, budget: float
) -> tuple[Options, float]:
    """Spend the budget greedily on the sizes from `first_size` up. Also gives the gain that the
    plan's last run makes for its cost, which is what one unit of the budget is worth."""
    is_new = is_new.copy()
    price = 0.0
    for _ in range(_MOST_PLANNED):
        # The first run at a size tells only its level, so it takes two to learn anything.
        cost = np.where(is_new, 2 * costs, costs)[options.size]
        is_open = (options.size >= first_size) & (cost <= budget) & ~options.is_taken
        if not is_open.any():
            break
        rates = np.where(is_open, options.gains() / cost, -1)
        run = int(rates.argmax())
        price = rates[run]
        budget -= cost[run]
        is_new[options.size[run]] = False
        options = options.after(run)
    return options, price


def next_size(options: Options, costs: np.ndarray, is_new: np.ndarray, budget: float) -> int:
    """The cheapest size at which a run is still worth its cost, supposing that all the rest of the
    budget goes to larger ones. Small runs come first, since they guide the large ones."""
    for size, cost in enumerate(costs[:-1]):
        later, price = _after_a_plan(options, size + 1, costs, is_new, budget)
        if later.gains()[options.size == size].max(initial=-1) >= price * cost:
            return size
    return len(costs) - 1
