"""Tuners that hear of each epoch and may stop a run. All minimise."""

from __future__ import annotations

import math
from typing import Any

from experiments.harness import tuners

# Each peer's sampler and pruner.
PEERS = {
    "optuna_gp": ("optuna_gp", None),
    "tpe": ("optuna_tpe", None),
    "tpe_hyperband": ("optuna_tpe", "hyperband"),
    "tpe_halving": ("optuna_tpe", "halving"),
    "random_halving": ("random", "halving"),
    "tpe_median": ("optuna_tpe", "median"),
}
LABELS = {
    "lazygp": "ours",
    "lazygp_sampler": "ours, through Optuna",
    "lazygp_no_stopping": "ours, no stopping",
    "optuna_gp": "Optuna GP, no stopping",
    "tpe": "TPE, no stopping",
    "tpe_hyperband": "TPE + Hyperband",
    "tpe_halving": "TPE + halving",
    "random_halving": "random + halving",
    "tpe_median": "TPE + median rule",
}


class Ours(tuners.Ours):
    def report(self, handle: Any, step: int, value: float) -> bool:
        return self.study.report(handle, step, value)


class OursWithoutCurves(tuners.Ours):
    def report(self, handle: Any, step: int, value: float) -> bool:
        return False


class Pruning(tuners.ThroughOptuna):
    def __init__(self, space: tuners.Space, sampler: Any, pruner: Any, seed: int) -> None:
        # Hyperband assigns its brackets by the study's name.
        super().__init__(space, sampler, pruner=pruner, study_name=str(seed))
        self._prunes = pruner is not None

    def report(self, handle: Any, step: int, value: float) -> bool:
        from optuna.trial import TrialState

        if not self._prunes:
            return False
        handle.report(value, step)
        if stop := handle.should_prune():
            self.study.tell(handle, state=TrialState.PRUNED)
        return stop

    def tell(self, handle: Any, value: float) -> None:
        from optuna.trial import TrialState

        if math.isfinite(value):
            self.study.tell(handle, value)
        else:
            self.study.tell(handle, state=TrialState.FAIL)


def make(name: str, space: tuners.Space, seed: int, epochs: int, **options: Any) -> Any:
    if name == "lazygp":
        return Ours(space, seed, max_steps=epochs, **options)
    if name == "lazygp_no_stopping":
        return OursWithoutCurves(space, seed, **options)
    if name == "lazygp_sampler":
        from lazygp_jax.integrations.optuna import LazyGPPruner, LazyGPSampler

        return Pruning(space, LazyGPSampler(seed=seed, **options), LazyGPPruner(epochs), seed)
    from optuna import pruners

    sampler_name, rule = PEERS[name]
    rules = {
        "hyperband": pruners.HyperbandPruner(1, epochs, reduction_factor=3),
        "halving": pruners.SuccessiveHalvingPruner(1, reduction_factor=3),
        "median": pruners.MedianPruner(),
    }
    return Pruning(space, tuners.peer_sampler(sampler_name, seed), rules.get(rule or ""), seed)
