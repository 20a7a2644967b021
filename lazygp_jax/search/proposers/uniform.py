"""Random points: a whole strategy, a share of cheap long shots, and the last resort."""

from __future__ import annotations

from lazygp_jax.bo import recipe
from lazygp_jax.core.decisions import Start
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Proposer, Request, Setup


def _propose(request: Request) -> list[Start]:
    return [Start(design.random_point(request.history, request.rng), "random")]


def build(setup: Setup) -> Proposer:
    return _propose


def build_screening(setup: Setup) -> Proposer | None:
    is_screening = setup.scheduler.is_screening

    def propose(request: Request) -> list[Start]:
        is_due = is_screening(request.history) and request.rng.random() < recipe.SCREENING_SHARE
        return _propose(request) if is_due else []

    return propose if setup.options.strategy == "gp" and setup.options.max_steps else None
