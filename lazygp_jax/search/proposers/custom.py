"""The user's own strategy."""

from __future__ import annotations

from lazygp_jax.core.decisions import Start
from lazygp_jax.search.proposers.base import Proposer, Request, Setup


def build(setup: Setup) -> Proposer | None:
    if isinstance(strategy := setup.options.strategy, str):
        return None
    suggest, space = getattr(strategy, "suggest", strategy), setup.problem.space

    def propose(request: Request) -> list[Start]:
        returned = suggest(request.history, request.rng)
        try:
            params = space.accept(returned)
        except ValueError as error:
            raise ValueError(f"The strategy returned unusable params. {error}") from None
        if not space.allows(params):
            raise ValueError(f"The strategy returned {params}, which breaks a constraint.")
        return [Start(params, "custom")]

    return propose
