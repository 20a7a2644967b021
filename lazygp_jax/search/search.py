"""Resolves the settings into parts, once, and asks those parts what to do."""

from __future__ import annotations

import dataclasses

import numpy as np

from lazygp_jax.core.decisions import Start
from lazygp_jax.core.history import History
from lazygp_jax.runtime import float_errors
from lazygp_jax.search import ahead, schedulers
from lazygp_jax.search.acquisition import Acquisition
from lazygp_jax.search.options import CUSTOM, PARTS, Options
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.proposers import design
from lazygp_jax.search.proposers.base import Request, Setup
from lazygp_jax.search.proposers.table import PROPOSERS
from lazygp_jax.search.proposers.transfer import Transfer
from lazygp_jax.search.surrogates.surrogate import Surrogate
from lazygp_jax.space.encoding import Params


class Search:
    """A surrogate, an acquisition, a list of proposers and a scheduler. Each reads its settings as
    it is made. JAX loads with the surrogate's model, when that is first needed."""

    def __init__(self, problem: Problem, options: Options, seed: int) -> None:
        self._space, self._seed = problem.space, seed
        self.scheduler = schedulers.build(
            options.stopping, options.max_steps, options.grace_steps, options.resumable
        )
        self._ahead = ahead.Compiler(problem, options)
        self.surrogate = Surrogate(problem, options, seed, self._ahead)
        self.acquisition = Acquisition(problem, options, self.surrogate, self.scheduler)
        setup = Setup(problem, options, seed, self.surrogate, self.acquisition, self.scheduler)
        self.proposers = {name: p for name, build in PROPOSERS.items() if (p := build(setup))}
        self.infers_best, self.keep_best = options.result == "auto", options.keep_best
        self._needs_device = options.strategy == "gp"
        self._absent = [name for name in PARTS if getattr(options, name) == CUSTOM]

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *stream])

    def check(self) -> None:
        """Raise now, before any trial has run, if the model could not run later."""
        if self._needs_device:
            self.surrogate.check_device()

    @float_errors.as_usual()
    def propose(
        self, history: History, trial_id: int, at_most: int = 1, fixed: Params | None = None
    ) -> list[Start]:
        """At least one new point, from the first proposer that has any.

        Args:
            history: gets a new `fit` if one is due, for the caller to record.
            fixed: values that the trial has already, for which the rest are to be chosen.
        """
        for name in self._absent:
            raise Options.absent(name)
        self._ahead.prepare(history)
        is_audit = self.scheduler.is_audit_due(history)
        request = Request(history, self._rng(1, trial_id), at_most, fixed or {}, self.surrogate)
        name, found = next((n, f) for n, each in self.proposers.items() if (f := each(request)))
        self._ahead.note(history, found[0].origin)
        if fixed and not fixed.items() <= found[0].params.items():
            found = [Start(self.complete(fixed, found[0].params, trial_id), found[0].origin)]
        return [
            dataclasses.replace(start, proposer=name, is_audit=is_audit and name != "repeat")
            for start in found
        ]

    @float_errors.as_usual()
    def prior_trust(self, history: History) -> list[float]:
        """For each earlier study that is used, its trust, from -1 to 1."""
        found = self.proposers.get("transfer")
        return found.trust(history).tolist() if isinstance(found, Transfer) else []

    def complete(self, given: Params, suggested: Params, trial_id: int) -> Params:
        """`given`, with what it leaves out taken from `suggested`, or drawn where that would make
        one of its parameters inactive or break a constraint."""
        return design.completed(self._space, given, suggested, self._rng(2, trial_id))
