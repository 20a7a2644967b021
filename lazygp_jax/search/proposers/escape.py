"""What to try while the best result stands still.

EI stops varying a parameter once the model has written it off, and the model never learns better.
So every other trial then changes a few parameters of the best one, by a wide confidence bound.
"""

from __future__ import annotations

import numpy as np

from lazygp_jax.core.decisions import Start
from lazygp_jax.core.history import ranking
from lazygp_jax.search.proposers.base import Proposer, Request, Setup
from lazygp_jax.search.proposers.whole_space import Climber

PATIENCE = 4  # results without a new best; a search that still descends is left alone


def build(setup: Setup) -> Proposer | None:
    space, climber, is_screening = setup.problem.space, Climber(setup), setup.scheduler.is_screening

    def propose(request: Request) -> list[Start]:
        history, rng = request.history, request.rng
        is_turn = (len(history) + len(history.pending)) % 2 == 0
        if not is_turn or request.fixed or is_screening(history):  # long shots explore enough
            return []
        data = request.data
        ranked = ranking(data.outputs)
        if not len(ranked) or len(history) - data.result[ranked[0]] <= PATIENCE:
            return []
        best, usual = data.x[ranked[0]], climber.usual(request)
        active = np.flatnonzero(space.is_active(best))
        held = rng.permutation(active)[rng.geometric(0.5) :]  # mostly all but one or two
        usual.lower[held] = usual.upper[held] = best.clip(space.lower, space.upper)[held]
        return climber.best(request, usual._replace(explore=True), 1)

    wanted = setup.options.strategy == "gp" and setup.options.escape
    return propose if wanted and setup.problem.n_outputs == 1 else None
