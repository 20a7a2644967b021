"""Builds a method's parts for one study, once, and asks those parts what to do."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Sequence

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
# From this width, a population's trials share one conditioning of the model. Those are worse points
# than the ones that each have their own, so a narrower population does not.
WIDE = 64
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


class _Batch:
    """A proposer's further points wait for its later turns, so that each keeps its share."""

    def __init__(self) -> None:
        self.spare: dict[str, list[Start]] = collections.defaultdict(list)
        self.room: dict[int, float] = {}  # by a proposer's place, how many more it may give

    def next_spare(self, name: str, history: History) -> list[Start]:
        while self.spare[name]:
            start = self.spare[name].pop(0)
            if not history.is_taken(start.params):
                return [start]
        return []


def _start_in(draft: History, trial_id: int, start: Start) -> None:
    draft.start(trial_id, start.params, by_model=start.origin == "model")
    draft.curves[trial_id].is_full_run = start.is_full_run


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
        is_usual = options.strategy in ("gp", "random") and options.parts is None
        one_by_one = problem.space.scales or problem.space.defaults or options.repeats
        self.can_batch = is_usual and options.batch == "liar" and not (one_by_one or self._absent)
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

    def _first_answer(self, request: Request, batch: _Batch) -> tuple[str, list[Start]]:
        history = request.history
        model: Fitted | None = None
        for place, (name, proposer) in enumerate(self.proposers):
            if not isinstance(proposer, ModelProposer):
                starts = batch.next_spare(name, history) or proposer(request)
            elif proposer.applies(request):
                starts = batch.next_spare(name, history)
                room = batch.room.setdefault(place, proposer.most_in_a_batch or math.inf)
                if room and not starts:
                    if model is None:
                        history.fit = self.surrogate.current_fit(history)
                        data = self.surrogate.data(history)
                        model = Fitted(data._replace(is_for_a_batch=request.batch > 1), history.fit)
                    own = request._replace(batch=int(min(request.batch, room)))
                    starts = proposer.propose(own, model)
                    batch.room[place] = max(room - len(starts), 0) if starts else 0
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
        request = Request(history, rng, at_most, fixed or {}, outlook)
        name, starts = self._first_answer(request, _Batch())
        first = starts[0]
        self._ahead.note(history, dataclasses.replace(first, proposer=name))
        if fixed and not fixed.items() <= first.params.items():
            starts = [Start(self.complete(fixed, first.params, trial_id), first.origin)]
        is_full_run = is_due and name != "repeat"
        return [
            dataclasses.replace(start, proposer=name, is_full_run=is_full_run or start.is_full_run)
            for start in starts
        ]

    @float_errors.as_usual()
    def propose_batch(
        self, history: History, trial_id: int, count: int, beside: Sequence[Start], outlook: Outlook
    ) -> list[Start]:
        """Up to `count` points, for a population, each chosen with those before it as running.

        Args:
            beside: points that will start first, from `trial_id` on.
        """
        self._ahead.prepare(history)
        draft = history.draft()
        for own_id, start in enumerate(beside, trial_id):
            _start_in(draft, own_id, start)
        first_id = trial_id + len(beside)
        batch = _Batch()
        chosen: list[Start] = []
        for own_id in range(first_id, first_id + count):
            rng = self._rng(_PROPOSAL_STREAM, own_id)
            if outlook.width < WIDE:
                batch = _Batch()
            n_wanted = 1 if outlook.width < WIDE else count - len(chosen)
            request = Request(draft, rng, 1, {}, outlook, n_wanted)
            is_due = self.scheduler.is_full_run_due(draft)
            try:
                name, (first, *others) = self._first_answer(request, batch)
            except design.SpaceExhausted:
                if not (chosen or beside):
                    raise
                break
            batch.spare[name] += others
            chosen.append(dataclasses.replace(first, proposer=name, is_full_run=is_due))
            _start_in(draft, own_id, chosen[-1])
        history.fit = draft.fit
        by_model = [start for start in chosen if start.origin == "model"]
        if by_model:
            self._ahead.note(history, by_model[0])
        return chosen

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
