"""The proposers of a study with a `Scale`. Between them they choose every trial."""

from __future__ import annotations

from lazygp_jax.core.decisions import Start
from lazygp_jax.runtime import blas
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Fitted, ModelProposer, Proposer, Request, Setup


def build(setup: Setup) -> list[Proposer | ModelProposer] | None:
    space = setup.problem.space
    if not space.scales or setup.options.strategy != "gp":
        return None
    # These load SciPy, which other studies need not wait for.
    from lazygp_jax.search.proposers.sizes import Chooser
    from lazygp_jax.search.scales.ladder import Ladder

    ladder = Ladder(space)
    smallest = ladder.runnable[0] if ladder.runnable else {}

    @blas.one_thread()
    def by_worth(request: Request, model: Fitted) -> list[Start]:
        return Chooser(ladder, request, model).choose()

    def at_random(request: Request) -> list[Start]:
        return [Start(design.random_point(request.history, request.rng, smallest), "random")]

    return [design.first_trials(setup, smallest), ModelProposer(by_worth), at_random]
