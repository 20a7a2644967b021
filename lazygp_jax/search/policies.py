"""The ways to choose the next points: by the model, at random, or by the user's own function."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.search import design, escape, stopping
from lazygp_jax.search.dataset import Dataset
from lazygp_jax.search.history import History
from lazygp_jax.search.options import Options
from lazygp_jax.search.prior import Prior
from lazygp_jax.space.encoding import Params

if TYPE_CHECKING:
    from lazygp_jax.search.model import Model

_DISTINCT_PEAKS = 0.02  # the least distance, in the unit cube, between two peaks of one batch


class Suggestion(NamedTuple):
    params: Params
    origin: str
    forecast: np.ndarray | None = None  # the loss's lower bound, median and upper bound


class Search(Protocol):
    """What a policy may use."""

    options: Options
    seed: int
    prior: Prior | None
    n_initial: int

    @property
    def model(self) -> Model: ...
    def uses_model(self, history: History) -> bool: ...


# The last argument is the most points that are wanted.
Policy = Callable[[Search, History, np.random.Generator, int], list[Suggestion]]


def _at_random(search: Search, history: History, rng: np.random.Generator, _: int) -> list:
    return [Suggestion(design.random_point(history, rng), "random")]


def _initial(search: Search, history: History, rng: np.random.Generator) -> Params:
    position = len(history) + len(history.pending)
    # Every other first trial ignores the prior, in case it is wrong.
    if search.prior and position % 2 == 0 and rng.random() < search.options.prior_rate:
        params = search.prior.draw(rng, typical=position == 0)
        if design.is_open(history, params):
            return params
    if search.options.design == "random":
        return design.random_point(history, rng)
    if search.prior and position < 2:  # the prior goes first, but the centre keeps its turn
        position = 1 - position
    return design.spread_point(history, search.seed, position, search.n_initial, rng)


def _distinct(history: History, proposed: Iterator[Sequence[Any]], count: int) -> list[Suggestion]:
    """The best untried point, and up to `count` - 1 other local maxima of the acquisition."""
    chosen: list[Suggestion] = []
    places: list[np.ndarray] = []
    for x, is_peak, forecast in proposed:
        if places and not (is_peak and np.abs(x - places).max(1).min() > _DISTINCT_PEAKS):
            continue
        if design.is_open(history, params := history.space.decode(x)):
            chosen.append(Suggestion(params, "model", forecast))
            places.append(x)
        if len(chosen) == count:
            break
    return chosen


def _by_model(search: Search, history: History, rng: np.random.Generator, at_most: int) -> list:
    if not search.uses_model(history):
        return [Suggestion(_initial(search, history, rng), "initial")]
    model, options = search.model, search.options
    screening = stopping.is_screening(options, history)
    if screening and rng.random() < recipe.SCREENING_SHARE:
        return _at_random(search, history, rng, 1)
    count = at_most if options.batch == "peaks" else 1

    def best(data: Dataset, move: escape.Move, count: int) -> list[Suggestion]:
        return _distinct(history, model.propose(history, data, move, rng, count), count)

    move = model.descent(history)
    if move and move.data and (found := best(move.data, move, count)):
        return found
    data = model.data(history)
    escapes = options.escape and not screening  # cheap long shots explore enough
    move = escape.choose(history, data, rng) if escapes else None
    if move and (found := best(data, move, 1)):
        # A restart's model is told made-up results, so its forecast means nothing.
        return [found[0]._replace(forecast=None)] if move.data else found
    return best(data, escape.usual(history.space), count) or _at_random(search, history, rng, 1)


def _by_user(
    suggest: Any, search: Search, history: History, rng: np.random.Generator, _: int
) -> list:
    returned = suggest(history, rng)
    try:
        params = history.space.accept(returned)
    except ValueError as error:
        raise ValueError(f"The strategy returned unusable params. {error}") from None
    if not history.space.allows(params):
        raise ValueError(f"The strategy returned {params}, which breaks a constraint.")
    return [Suggestion(params, "custom")]


POLICIES: dict[str, Policy] = {"gp": _by_model, "random": _at_random}


def named(strategy: Any) -> Policy:
    if isinstance(strategy, str):
        return POLICIES[strategy]
    return functools.partial(_by_user, getattr(strategy, "suggest", strategy))
