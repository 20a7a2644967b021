"""Everything that a study asks of the search. JAX loads with the model, when that is needed."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lazygp_jax.bo import recipe
from lazygp_jax.search import ahead, design, imports, policies, stopping
from lazygp_jax.search.forecast import Forecaster
from lazygp_jax.search.history import History, KernelFit
from lazygp_jax.search.options import PARTS, Options
from lazygp_jax.search.policies import Suggestion
from lazygp_jax.search.prior import Prior
from lazygp_jax.space.encoding import Params, Space

if TYPE_CHECKING:
    from lazygp_jax.search.model import Model

__all__ = ["MODEL_LIMIT", "Strategy", "StudyTooLarge", "Suggestion"]

MODEL_LIMIT = 12_000  # rows; a refactorisation beyond this needs more than 5 GB


class StudyTooLarge(ValueError):
    """The exact GP would need more memory than it is allowed."""


def _check_device(device: str) -> None:
    """The usual one is checked without loading JAX, which would delay the first trial."""
    jax = sys.modules.get("jax")
    allowed = jax.config.jax_platforms if jax else os.environ.get("JAX_PLATFORMS")
    if allowed and device.startswith("cpu") and "cpu" not in allowed.lower().split(","):
        raise ValueError(
            f"JAX_PLATFORMS is {allowed!r}, so JAX has no CPU, where the model runs. Set "
            f"JAX_PLATFORMS={allowed},cpu before JAX is imported, which keeps your training where "
            "it is, or move the model with device=."
        )
    if device not in ("cpu", "cpu:0"):
        from lazygp_jax.search.guest import find_device

        find_device(device)


class Strategy:
    def __init__(
        self,
        space: Space,
        options: Options,
        seed: int,
        prior: Sequence[Params] = (),
        thresholds: Sequence[float | None] | None = None,
    ) -> None:
        """`prior` holds good settings from earlier work. Each may leave parameters out.

        `thresholds` holds, for each of several objectives, the loss beyond which nothing counts.
        """
        self.space, self.options, self.seed, self._thresholds = space, options, seed, thresholds
        adaptive = options.prior_bandwidth == "adaptive"
        self.prior = Prior(space, prior, adaptive) if prior and options.prior_rate else None
        self.n_initial = options.n_initial or design.initial_size(space)
        self._forecaster = Forecaster(options.max_steps) if options.max_steps else None
        self._ahead = ahead.Compiler(space, options, prior, thresholds)

    @functools.cached_property
    def model(self) -> Model:
        _check_device(self.options.device)
        with imports.uncollected():
            from lazygp_jax.search.model import Model

            self._ahead.preload()
            return Model(self.space, self.options, self.prior, self._forecaster, self._thresholds)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("model", "_rule")}

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    def check(self) -> None:
        """Raise now, before any trial has run, if the model could not run later."""
        if self.options.strategy == "gp" and "model" not in vars(self):
            _check_device(self.options.device)

    def uses_model(self, history: History) -> bool:
        started, known = len(history) + len(history.pending), history.n_complete + history.n_stopped
        informed = known >= 1 and len(history) >= min(3, self.n_initial)
        return self.options.strategy == "gp" and started >= self.n_initial and informed

    def current_fit(self, history: History) -> KernelFit:
        """The recorded fit while it is fresh enough, or else a new one for the caller to record."""
        slopes = history.n_slopes if self.options.gradients == "exact" else 0
        held = len(history) + slopes if self.options.surrogate == "exact" else 0
        if (rows := held + len(history.pending)) > MODEL_LIMIT:
            raise StudyTooLarge(
                f"The model would hold {rows:,} results, running trials and derivatives, and its "
                f"limit is {MODEL_LIMIT:,}. Nothing is lost: go on with surrogate='bounded', "
                "with strategy='random', or with fewer trials running at once."
            )
        last, lag, n = history.fit, self.options.lag, len(history)
        if last and len(last.others) + 1 == history.n_objectives + history.n_constraints:
            is_due = n - last.n >= lag if lag else recipe.is_fit_due(last.n, n)
            if not is_due:
                return last
        self._ahead.prepare(history)
        return self.model.refit(history, self._rng(0, n))

    def suggest(self, history: History, trial_id: int, at_most: int) -> list[Suggestion]:
        """At least one new point. If `uses_model`, `history.fit` must be `current_fit`."""
        for name in PARTS:
            self.options.part(name)
        policy = policies.named(self.options.strategy)
        self._ahead.prepare(history)
        found = policy(self, history, self._rng(1, trial_id), at_most)
        self._ahead.note(history, found[0].origin)
        return found

    def complete(self, given: Params, suggested: Params, trial_id: int) -> Params:
        """`given`, with what it leaves out taken from `suggested`, or drawn where that would make
        one of its parameters inactive or break a constraint."""
        return design.completed(self.space, given, suggested, self._rng(2, trial_id))

    def predict(self, history: History, x: np.ndarray) -> np.ndarray:
        """The 2.5%, 50% and 97.5% quantiles of each objective's loss at x: [m, objectives, 3]."""
        found = self.model.predict(history, self.current_fit(history), x)
        return found[:, : history.n_objectives]

    @functools.cached_property
    def _rule(self) -> stopping.Rule:
        assert self._forecaster is not None
        rule = self.options.part("stopping")
        return rule if callable(rule) else stopping.RULES[rule](self.options, self._forecaster)

    def should_stop(self, history: History, trial_id: int) -> str | None:
        """Why the trial should stop at its latest report, if it should."""
        curve, options = history.curves.get(trial_id), self.options
        if not (curve and curve.steps and curve.steps[-1] < (options.max_steps or 0)):
            return None
        if options.stopping != "none" and stopping.has_exploded(curve, history):
            return "its loss exploded"
        if curve.steps[-1] <= options.grace_steps or not (answer := self._rule(curve, history)):
            return None
        return answer if isinstance(answer, str) else "the stopping rule ended it"

    def forecast(self, history: History, trial_id: int) -> np.ndarray | None:
        """The 2.5%, 50% and 97.5% quantiles of the loss that a full run of the trial ends with."""
        curve = history.curves.get(trial_id)
        if not (self._forecaster and curve and curve.steps):
            return None
        return self._forecaster.quantiles(curve, history)
