"""The user's own strategy."""

from __future__ import annotations

from typing import Any

from lazygp_jax.core.decisions import Start
from lazygp_jax.core.history import History
from lazygp_jax.search.proposers.base import Proposer, Request, Setup


class _Lent:
    """A history that stands still during the call, and follows the study again afterwards."""

    def __init__(self, history: History) -> None:
        self.shown = history

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "shown"), name)

    def __len__(self) -> int:
        return len(self.shown)


def build(setup: Setup) -> Proposer | None:
    if isinstance(strategy := setup.options.strategy, str):
        return None
    suggest, space = getattr(strategy, "suggest", strategy), setup.problem.space

    def propose(request: Request) -> list[Start]:
        returned = suggest(lent := _Lent(request.history), request.rng)
        if request.history.original is not None:
            lent.shown = request.history.original
        try:
            params = space.accept(returned)
        except ValueError as error:
            raise ValueError(f"The strategy returned unusable params. {error}") from None
        if not space.allows(params):
            raise ValueError(f"The strategy returned {params}, which breaks a constraint.")
        return [Start(params, "custom")]

    return propose
