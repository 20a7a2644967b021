"""With `repeats`: a rerun on a new seed or a new point, whichever would improve the choice most."""

from __future__ import annotations

import collections

import numpy as np

from lazygp_jax.core.decisions import Start
from lazygp_jax.search.problem import opening_size
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Fitted, ModelProposer, Proposer, Request, Setup
from lazygp_jax.search.proposers.whole_space import Climber

# Where luck is large, the acquisition's maximum chases it into corners, and the best of a few
# random points does better.
_POOL = 32


def _at_random(request: Request) -> list[Start]:
    try:
        points = [design.random_point(request.history, request.rng) for _ in range(_POOL)]
    except design.SpaceExhausted:
        return []
    return [Start(params, "model") for params in points]


def _screened(setup: Setup, request: Request, model: Fitted, pool: list[Start]) -> list[Start]:
    """The half that the search prefers. To the model of seeds, where runs have failed or been
    stopped is unexplored, and it would go there for ever."""
    history = request.history
    if not pool or history.n_complete == len(history):
        return pool
    x = history.space.encode([start.params for start in pool])
    utility = setup.acquisition.maximiser.log_utility(history, model.data, model.fit, 0.0, x)
    return [pool[i] for i in np.argsort(-utility)[: (len(pool) + 1) // 2]]


def _any_point_if_all_are_tried(request: Request) -> list[Start]:
    if request.fixed or request.history.untried(1):
        return []
    points = [*request.history.space.grid()]
    return [Start(points[request.rng.integers(len(points))], "repeat")] if points else []


def _by_knowledge_gradient(setup: Setup, request: Request, model: Fitted) -> list[Start]:
    from lazygp_jax.models.seeds import worth_of_a_run
    from lazygp_jax.search.surrogates.seeds import SearchGuide, Seeds

    history = request.history
    has_room = history.untried(1) > 0
    seeds = Seeds(history, SearchGuide(history, setup.surrogate, model.fit))
    reruns = [Start(params, "repeat") for params in seeds.candidates]
    if not reruns or (has_room and seeds.is_exact):
        return []
    usual: list[Start] = []
    pool: list[Start] = []
    if has_room:
        climber = Climber(setup)
        usual = climber.best(request, climber.usual(request, model), 1)
        if not history.n_constraints:  # the model of seeds knows nothing of limits on metrics
            pool = _screened(setup, request, model, _at_random(request))

    starts = [*reruns, *usual, *pool]
    belief = seeds.belief([start.params for start in (*usual, *pool)])
    running = collections.Counter(map(history.space.key, history.pending.values()))
    coming = np.array([running[history.space.key(start.params)] for start in starts])
    worth = worth_of_a_run(belief, len(reruns), coming)
    pool_begins = len(reruns) + len(usual)
    if pool and request.rng.random() < belief.chance_of_much_luck:
        worth[len(reruns) : pool_begins] = -1
        return [starts[worth.argmax()]]
    best = worth[:pool_begins].argmax()
    # A new point is left to the other proposers, which know of more than the mean.
    return [starts[best]] if best < len(reruns) else []


def build(setup: Setup) -> list[ModelProposer | Proposer] | None:
    opening = opening_size(setup.problem.space)

    def applies(request: Request) -> bool:
        history = request.history
        needed = opening if history.untried(1) else 1
        return not request.fixed and history.n_complete >= needed

    def propose(request: Request, model: Fitted) -> list[Start]:
        return _by_knowledge_gradient(setup, request, model)

    if not setup.options.repeats:
        return None
    return [ModelProposer(propose, applies), _any_point_if_all_are_tried]
