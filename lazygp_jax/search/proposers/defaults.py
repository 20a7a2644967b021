"""The first trial: the defaults, as a full run. It is the user's baseline, and the first result
that early stopping has to compare with."""

from __future__ import annotations

from collections.abc import Sequence

from lazygp_jax.core.decisions import Start
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Proposer, Request, Setup
from lazygp_jax.space import baseline
from lazygp_jax.space.encoding import Params, Space


def baselines(space: Space, contexts: Sequence[Params]) -> Proposer:
    """Runs the defaults once with each of these sets of values, unless they have been run so."""
    wanted = [(baseline.known(space, at), baseline.filled(space, at)) for at in contexts]

    def propose(request: Request) -> list[Start]:
        history = request.history
        for known, params in () if request.fixed else wanted:
            if history.is_taken(params):
                continue
            if any(baseline.matches(tried, known) for tried in history.points()):
                continue
            if not space.allows(params):
                params = design.completed(space, known, params, request.rng)
            if design.is_open(history, params):
                return [Start(params, "default", is_full_run=True)]
        return []

    return propose


def build(setup: Setup) -> Proposer | None:
    space = setup.problem.space
    if not space.defaults:
        return None
    if not space.scales:
        return baselines(space, [{}])
    from lazygp_jax.search.scales.ladder import Ladder  # it loads SciPy

    return baselines(space, Ladder(space).runnable[:1])
