"""With `repeats`: a rerun on a new seed or a new point, whichever would improve the choice most."""

from __future__ import annotations

import collections
import contextlib

import numpy as np

from lazygp_jax.core.decisions import Start
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Proposer, Request, Setup
from lazygp_jax.search.proposers.whole_space import Climber

# Where luck is large, the acquisition's maximum chases it into corners, and the best of a few
# random points does better.
_POOL = 32


def _at_random(request: Request, count: int) -> list[Start]:
    with contextlib.suppress(design.SpaceExhausted):
        points = [design.random_point(request.history, request.rng) for _ in range(count)]
        return [Start(params, "model") for params in points]
    return []


def _screened(setup: Setup, request: Request, pool: list[Start]) -> list[Start]:
    """The half that the search prefers. To the model of seeds, where runs have failed or been
    stopped is unexplored, and it would go there for ever."""
    history, data = request.history, request.data
    if not pool or history.n_complete == len(history):
        return pool
    assert history.fit is not None
    x = history.space.encode([start.params for start in pool])
    utility = setup.acquisition.maximiser.log_utility(history, data, history.fit, 0.0, x)
    return [pool[i] for i in np.argsort(-utility)[: (len(pool) + 1) // 2]]


def build(setup: Setup) -> Proposer | None:
    climber, space = Climber(setup), setup.problem.space
    opening = design.opening_size(space)

    def propose(request: Request) -> list[Start]:
        from lazygp_jax.bo import replicates
        from lazygp_jax.search.surrogates.seeds import Seeds

        history, has_room = request.history, request.history.untried(1) > 0
        if request.fixed or (has_room and history.n_complete < opening):
            return []
        if history.n_complete:
            history.fit = setup.surrogate.current_fit(history)
            seeds = Seeds(history, setup.surrogate, history.fit)
        if not (history.n_complete and (tried := seeds.candidates)):
            points = [] if has_room else [*space.grid()]
            return [Start(points[request.rng.integers(len(points))], "repeat")] if points else []
        if has_room and seeds.is_exact:
            return []
        usual = climber.best(request, climber.usual(request), 1) if has_room else []
        # This model knows nothing of limits on metrics.
        pool = _at_random(request, _POOL * (has_room and not history.n_constraints))
        pool = _screened(setup, request, pool)
        starts = [*(Start(params, "repeat") for params in tried), *usual, *pool]
        belief = seeds.belief([start.params for start in starts[len(tried) :]])
        running = collections.Counter(map(space.key, history.pending.values()))
        coming = np.array([running[space.key(start.params)] for start in starts])
        worth = replicates.worth_of_a_run(belief, len(tried), coming)
        first_new = len(tried) + len(usual)
        if is_noisy := bool(pool) and request.rng.random() < belief.chance_of_much_luck:
            worth[len(tried) : first_new] = -1
        best = int(worth[: None if is_noisy else first_new].argmax())
        # A new point is otherwise left to the other proposers, which know of more than the mean.
        return [starts[best]] if best < len(tried) or is_noisy else []

    return propose if setup.options.repeats else None
