"""What to try while the best result stands still.

EI stops varying a parameter once the model has written it off, and the model never learns better.
So every other trial then changes a few parameters of the best one, by a wide confidence bound.
"""

from __future__ import annotations

import numpy as np

from lazygp_jax.core import ranking
from lazygp_jax.core.decisions import Start
from lazygp_jax.search.proposers.base import Fitted, ModelProposer, Request, Setup
from lazygp_jax.search.proposers.whole_space import Climber

PATIENCE = 4  # results without a new best; a search that still descends is left alone
_CHANCE_OF_NO_MORE = 0.5  # one parameter is freed, and after each there is this chance to stop
_MOST_IN_A_BATCH = 1  # each takes a climb of its own, and the rest of a batch is spread out anyway


def build(setup: Setup) -> ModelProposer | None:
    options = setup.options
    if options.strategy != "gp" or not options.escape or setup.problem.n_outputs > 1:
        return None
    space = setup.problem.space
    climber = Climber(setup)

    def applies(request: Request) -> bool:
        history = request.history
        is_turn = (len(history) + len(history.pending)) % 2 == 0
        # While runs are screened, long shots explore enough, and a full run is too dear for one.
        return is_turn and not request.fixed and not setup.scheduler.stops_many(history)

    def propose(request: Request, model: Fitted) -> list[Start]:
        ranked = ranking.order_of_outputs(model.data.outputs)
        if not len(ranked) or len(request.history) - model.data.result[ranked[0]] <= PATIENCE:
            return []
        best = model.data.x[ranked[0]]
        shuffled = request.rng.permutation(np.flatnonzero(space.is_active(best)))
        held = shuffled[request.rng.geometric(_CHANCE_OF_NO_MORE) :]
        move = climber.usual(request, model)
        move.lower[held] = move.upper[held] = best.clip(space.lower, space.upper)[held]
        return climber.best(request, move._replace(explore=True), 1)

    return ModelProposer(propose, applies, _MOST_IN_A_BATCH)
