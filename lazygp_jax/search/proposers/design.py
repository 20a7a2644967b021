"""Points chosen without a model: the first trials, and random search."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.core.decisions import Start
from lazygp_jax.core.history import History
from lazygp_jax.search.problem import initial_size
from lazygp_jax.search.proposers.base import Proposer, Request, Setup
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import Around
from lazygp_jax.space.sampling import Sampler

_DRAWS = 200  # in vain, after which a space is taken to be nearly used up
_DRAWS_TO_COMPLETE = 50 * _DRAWS  # a condition may be rare
_DRAWS_TO_GET_AWAY = 16
_RESULTS_FOR_A_MODEL = 3
_MOST_LISTED = 10**6  # points; listing more takes many seconds


class SpaceExhausted(Exception):
    """No point is left that is neither tried nor running, or none could be found."""


def is_open(history: History, params: Params) -> bool:
    """Whether the point may be suggested: it is allowed, and neither tried nor running."""
    return history.space.allows(params) and not history.is_taken(params)


def random_point(history: History, rng: np.random.Generator, at: Params | None = None) -> Params:
    """A uniform draw that is neither tried nor running, with the values `at` if that can be."""
    space = history.space
    for _ in range(_DRAWS if at else 0):
        params = space.active(space.nearest(space.at(rng.random(len(space)))) | (at or {}))
        if is_open(history, params):
            return params
    draws: Iterable[np.ndarray] = (space.at(rng.random(len(space))) for _ in range(_DRAWS))
    if space.constraints:
        draws = (x for count in (1, _DRAWS) for x in Sampler.of(space).draw(rng, count))
    for x in draws:
        params = space.decode(x)
        if is_open(history, params):
            return params
    count = space.tree.count()
    is_listed = count is not None and (count <= _MOST_LISTED or not space.constraints)
    if is_listed:
        for params in space.grid():
            if not history.is_taken(params):
                return params
    if space.constraints and not any(map(space.allows, history.points())):
        texts = ", ".join(repr(constraint.text) for constraint in space.constraints)
        raise ValueError(
            f"No point was found that meets the constraints {texts}. Loosen them, or narrow the "
            "ranges."
        )
    if is_listed:
        raise SpaceExhausted("Every point of the space has been tried; widen it to go on.")
    raise SpaceExhausted(
        "No new point was found, though the space is too large to be sure that none is left. "
        "Loosen its constraints or widen it, or enqueue the points that you know of."
    )


def pinned(space: Space, given: Params) -> tuple[np.ndarray, np.ndarray]:
    """The space's box, narrowed to the given values."""
    x = space.encode([given], masked=False)[0]
    is_given = np.array([name in given for name in space])
    return np.where(is_given, x, space.lower), np.where(is_given, x, space.upper)


def completed(space: Space, given: Params, suggested: Params, rng: np.random.Generator) -> Params:
    def draws() -> Iterator[Params]:
        for attempt in range(_DRAWS_TO_COMPLETE):
            yield space.nearest(space.at(rng.random(len(space)))) | ({} if attempt else suggested)
            if attempt == _DRAWS and space.constraints:
                sampler = Sampler(space, pinned(space, given))
                yield from map(space.nearest, sampler.draw(rng, _DRAWS))

    for drawn in draws():
        params = space.active(drawn | given)
        if params.keys() >= given.keys() and space.allows(params):
            break
    return params


def spread_point(
    history: History,
    seed: int,
    position: int,
    count: int,
    rng: np.random.Generator,
    at: Params | None = None,
) -> Params:
    """One point of a design of `count`: the centre, then a Latin hypercube, then random."""
    space = history.space
    if position >= count:
        return random_point(history, rng, at)
    if position == 0:
        # People set a range around their best guess. Categories have no centre.
        fractions = np.where(space.categorical, rng.random(len(space)), 0.5)
    else:
        strata = np.tile(np.arange(count - 1), (len(space), 1))
        stratum = np.random.default_rng(seed).permuted(strata, axis=1)[:, position - 1]
        draws = rng.random(len(space))
        fractions = recipe.latin_hypercube(stratum, draws, count - 1, space.categorical)
    params = space.active(space.nearest(space.at(fractions)) | (at or {}))
    return params if is_open(history, params) else random_point(history, rng, at)


def furthest_point(history: History, rng: np.random.Generator, at: Params) -> Params:
    """Of a few random points, the one that is furthest from all that have been tried."""
    drawn = [random_point(history, rng, at) for _ in range(_DRAWS_TO_GET_AWAY)]
    space = history.space
    steps = space.encode(drawn)[:, None] - space.encode(history.points()[-_DRAWS:])
    return drawn[int((steps.clip(-1, 1) ** 2).sum(axis=2).min(axis=1).argmax())]


def first_trials(setup: Setup, at: Params) -> Proposer:
    """They all have the values `at`."""
    options = setup.options
    prior = setup.acquisition.prior
    prior_rate = options.prior_rate
    space = setup.problem.space
    count = options.n_initial or initial_size(space)
    n_spread = count if options.design == "spread" else 0
    is_loose = any(isinstance(kind, Around) for kind in space.values())
    n_baselines = 1 if space.defaults else 0

    def point(history: History, position: int, rng: np.random.Generator) -> Params:
        # Every other first trial ignores the prior, in case it is wrong.
        if prior and position % 2 == 0 and rng.random() < prior_rate:
            params = space.active(prior.draw(rng, typical=position == 0) | at)
            if is_open(history, params):
                return params
        if prior and position < 2:  # the prior goes first, but the centre keeps its turn
            position = 1 - position
        return spread_point(history, setup.seed, position, n_spread, rng, at)

    def propose(request: Request) -> list[Start]:
        history = request.history
        n_ended = len(history) - len(history.superseded)
        n_started = n_ended + len(history.pending)
        has_a_value = history.n_complete + history.n_stopped > 0
        if n_started >= count and has_a_value and n_ended >= min(_RESULTS_FOR_A_MODEL, count):
            return []
        if n_ended >= count and not has_a_value and is_loose:  # its range widens as they fail
            return [Start(furthest_point(history, request.rng, at), "initial")]
        return [Start(point(history, max(n_started - n_baselines, 0), request.rng), "initial")]

    return propose


def build(setup: Setup) -> Proposer | None:
    return first_trials(setup, {}) if setup.options.strategy == "gp" else None
