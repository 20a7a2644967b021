"""The first trial: the defaults, as a full run. It is the user's baseline, and the first result
that early stopping has to compare with."""

from __future__ import annotations

from lazygp_jax.core.decisions import Start
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Proposer, Request, Setup
from lazygp_jax.space import baseline
from lazygp_jax.space.encoding import Params, Space


def _once(space: Space, at: Params) -> Proposer:
    """Runs the defaults with the values `at`, unless they have been run so."""
    known = baseline.known(space, at)
    filled = baseline.filled(space, at)

    def propose(request: Request) -> list[Start]:
        history = request.history
        if request.fixed or history.is_taken(filled):
            return []
        if any(baseline.matches(tried, known) for tried in history.points()):
            return []
        params = filled
        if not space.allows(params):
            params = design.completed(space, known, params, request.rng)
        return (
            [Start(params, "default", is_full_run=True)] if design.is_open(history, params) else []
        )

    return propose


def build(setup: Setup) -> Proposer | None:
    space = setup.problem.space
    if not space.defaults:
        return None
    if not space.scales:
        return _once(space, {})
    from lazygp_jax.search.scales.ladder import Ladder  # it loads SciPy

    runnable = Ladder(space).runnable
    return _once(space, runnable[0]) if runnable else None
