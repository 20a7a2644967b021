"""The user's own strategy, which chooses every trial, and their own proposers, which may pass."""

from __future__ import annotations

from collections.abc import Callable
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


def _ask(suggest: Callable[..., Any], request: Request) -> Any:
    lent = _Lent(request.history)
    returned = suggest(lent, request.rng)
    if request.history.original is not None:
        lent.shown = request.history.original
    return returned


def _start(returned: Any, request: Request, who: str) -> Start:
    space = request.history.space
    try:
        params = space.accept(returned)
    except ValueError as error:
        raise ValueError(f"The {who} returned unusable params. {error}") from None
    if not space.allows(params):
        raise ValueError(f"The {who} returned {params}, which breaks a constraint.")
    return Start(params, "custom")


def build(setup: Setup) -> Proposer | None:
    strategy = setup.options.strategy
    if isinstance(strategy, str):
        return None
    suggest = getattr(strategy, "suggest", strategy)
    return lambda request: [_start(_ask(suggest, request), request, "strategy")]


def build_own(suggest: Callable[..., Any], setup: Setup) -> Proposer:
    def propose(request: Request) -> list[Start]:
        returned = _ask(suggest, request)
        return [] if returned is None else [_start(returned, request, "proposer")]

    return propose
