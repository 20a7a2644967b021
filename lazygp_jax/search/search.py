"""Builds a method's parts for one study, once, and asks those parts what to do."""

from __future__ import annotations

import dataclasses

import numpy as np

from lazygp_jax.core.decisions import Outlook, Start
from lazygp_jax.core.history import History
from lazygp_jax.runtime import float_errors
from lazygp_jax.search import ahead, schedulers
from lazygp_jax.search.acquisition.acquisition import Acquisition
from lazygp_jax.search.options import method_of
from lazygp_jax.search.parts import Method
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Fitted, ModelProposer, Proposer, Request, Setup
from lazygp_jax.search.proposers.transfer import Transfer
from lazygp_jax.search.settings import CUSTOM, PARTS, Options
from lazygp_jax.search.surrogates.surrogate import Surrogate
from lazygp_jax.space.encoding import Params

# Streams of the study's random numbers. Each is keyed by the trial's id too.
_PROPOSAL_STREAM = 1
_COMPLETION_STREAM = 2
_ENDLESS = Outlook()


def _proposers(method: Method, setup: Setup) -> list[tuple[str, Proposer | ModelProposer]]:
    """Each with its part's name. A part builds none, one, or a list."""
    found = []
    for part in method:
        built = part.proposer(setup) if part.proposer else None
        for proposer in built if isinstance(built, list) else [built]:
            if proposer is not None:
                found.append((part.name, proposer))
    return found


def _surrogate_for(problem: Problem) -> type[Surrogate]:
    if not problem.space.scales:
        return Surrogate
    from lazygp_jax.search.scales.surrogate import ScaledSurrogate

    return ScaledSurrogate


class Search:
    """A surrogate, an acquisition, a list of proposers and a scheduler. Each reads its settings as
    it is made. JAX loads with the surrogate's model, when that is first needed."""

    def __init__(self, problem: Problem, options: Options, seed: int) -> None:
        method = method_of(options)
        self._space = problem.space
        self._seed = seed
        self._ahead = ahead.Compiler(problem, options)
        self._needs_device = options.strategy == "gp"
        self._absent = [name for name in PARTS if getattr(options, name) == CUSTOM]
        self.infers_best = options.result == "auto"
        self.keep_best = options.keep_best
        self.scheduler = schedulers.build(
            options.stopping, options.max_steps, options.grace_steps, options.resumable
        )
        self.surrogate = _surrogate_for(problem)(problem, options, seed, self._ahead)
        self.acquisition = Acquisition(problem, options, method, self.surrogate, self.scheduler)
        setup = Setup(problem, options, seed, self.surrogate, self.acquisition, self.scheduler)
        self.proposers = _proposers(method, setup)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *stream])

    def check(self) -> None:
        """Raise now, before any trial has run, if the model could not run later."""
        if self._needs_device:
            self.surrogate.check_device()

    def _first_answer(self, request: Request) -> tuple[str, list[Start]]:
        history = request.history
        model: Fitted | None = None
        for name, proposer in self.proposers:
            if not isinstance(proposer, ModelProposer):
                starts = proposer(request)
            elif proposer.applies(request):
                if model is None:
                    history.fit = self.surrogate.current_fit(history)
                    model = Fitted(self.surrogate.data(history), history.fit)
                starts = proposer.propose(request, model)
            else:
                continue
            if starts:
                return name, starts
        raise ValueError("Every proposer of the method passed its turn; keep its part 'random'.")

    @float_errors.as_usual()
    def propose(
        self,
        history: History,
        trial_id: int,
        at_most: int = 1,
        fixed: Params | None = None,
        outlook: Outlook = _ENDLESS,
    ) -> list[Start]:
        """At least one new point, from the first proposer that has any.

        Args:
            history: gets a new `fit` if one is due, for the caller to record.
            fixed: values that the trial has already, for which the rest are to be chosen.
        """
        for name in self._absent:
            raise Options.absent(name)
        self._ahead.prepare(history)
        is_due = self.scheduler.is_full_run_due(history)
        rng = self._rng(_PROPOSAL_STREAM, trial_id)
        name, starts = self._first_answer(Request(history, rng, at_most, fixed or {}, outlook))
        first = starts[0]
        self._ahead.note(history, first.origin)
        if fixed and not fixed.items() <= first.params.items():
            starts = [Start(self.complete(fixed, first.params, trial_id), first.origin)]
        is_full_run = is_due and name != "repeat"
        return [
            dataclasses.replace(start, proposer=name, is_full_run=is_full_run or start.is_full_run)
            for start in starts
        ]

    @float_errors.as_usual()
    def prior_trust(self, history: History) -> list[float]:
        """For each earlier study that is used, its trust, from -1 to 1."""
        for _, proposer in self.proposers:
            if isinstance(proposer, Transfer):
                return proposer.trust(history).tolist()
        return []

    def complete(self, given: Params, suggested: Params, trial_id: int) -> Params:
        """`given`, with what it leaves out taken from `suggested`, or drawn where that would make
        one of its parameters inactive or break a constraint."""
        rng = self._rng(_COMPLETION_STREAM, trial_id)
        return design.completed(self._space, given, suggested, rng)
