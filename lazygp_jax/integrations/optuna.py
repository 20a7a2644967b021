"""The lazy GP as an Optuna sampler, and its early stopping as an Optuna pruner."""

from __future__ import annotations

import dataclasses
import math
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lazygp_jax import extras

extras.require("optuna", "optuna")

from optuna import Study  # noqa: E402
from optuna.distributions import BaseDistribution, CategoricalDistribution  # noqa: E402
from optuna.pruners import BasePruner  # noqa: E402
from optuna.samplers import BaseSampler  # noqa: E402
from optuna.trial import FrozenTrial, TrialState  # noqa: E402

from lazygp_jax.integrations._mirror import CONSTRAINTS, Mirror  # noqa: E402
from lazygp_jax.integrations._spaces import value_at  # noqa: E402
from lazygp_jax.runtime import forks  # noqa: E402
from lazygp_jax.search import conflicts, options  # noqa: E402
from lazygp_jax.search.parts import Method  # noqa: E402
from lazygp_jax.search.problem import Problem  # noqa: E402
from lazygp_jax.space.encoding import Space  # noqa: E402

__all__ = ["LazyGPPruner", "LazyGPSampler"]

_STOPPING = ("max_steps", "grace_steps", "stopping")


def _checked(given: Any) -> tuple[float, ...]:
    try:
        margins = tuple(float(margin) for margin in given)
    except (TypeError, ValueError):
        raise ValueError(
            f"constraints_func must return a sequence of numbers, such as [0.5], not {given!r}."
        ) from None
    if any(map(math.isnan, margins)):
        raise ValueError(f"constraints_func gave {margins}; a constraint cannot be NaN.")
    return margins


def _fixed_by(sampler: Any) -> dict[str, Any]:
    """What any PartialFixedSamplers around ours hold fixed. They do not pass it on."""
    inner = getattr(sampler, "_base_sampler", None)
    return {} if inner is None else _fixed_by(inner) | getattr(sampler, "_fixed_params", {})


class _Follower:
    """Holds a mirror of one study. A pickled copy rebuilds it from the storage."""

    def __init__(self, chosen: options.Options, seed: int) -> None:
        self._options, self._seed = chosen, seed
        self._lock = threading.Lock()
        self._mirror: Mirror | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_lock", "_mirror")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock(), _mirror=None)

    def _mirror_of(self, study: Study, trial: FrozenTrial, pruner: Any) -> Mirror:
        chosen = self._options
        if isinstance(pruner, LazyGPPruner) and len(study.directions) == 1:
            rule = {name: getattr(pruner._options, name) for name in _STOPPING}
            rule["max_steps"] = rule["max_steps"] or chosen.max_steps
            chosen = dataclasses.replace(chosen, **rule)
        if not (self._mirror and self._mirror.reflects(study) and self._mirror.options == chosen):
            self._mirror = Mirror(study, chosen, self._seed)
        self._mirror.catch_up(trial.number)
        return self._mirror


class LazyGPSampler(_Follower, BaseSampler):
    """Suggests what a `lazygp_jax.Study` would, for one objective or several.

    It infers conditions from the trials, and learns from the intermediate values of pruned ones.

    Args:
        seed: every draw depends on it and on the trial's number, so workers may share one.
        n_startup_trials: how many trials come before the model. A study calls this `n_initial`.
        constraints_func: gives a trial's constraint values; at most 0 is feasible.
        preset: as a study's.
        **settings: as a study's.
    """

    _constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None

    def __init__(
        self,
        *,
        seed: int | None = None,
        n_startup_trials: int | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
        preset: str | Method = "default",
        **settings: Any,
    ) -> None:
        if n_startup_trials is not None:
            if "n_initial" in settings:
                raise ValueError("n_startup_trials and n_initial are one setting; give only one.")
            if not isinstance(n_startup_trials, int | np.integer) or n_startup_trials < 0:
                raise ValueError(
                    f"n_startup_trials must be a whole number, 0 or more, not {n_startup_trials!r}."
                )
            settings["n_initial"] = max(n_startup_trials, 1)  # the model needs a result
        if not (constraints_func is None or callable(constraints_func)):
            raise ValueError(
                f"constraints_func must be a function of a trial, not {constraints_func!r}."
            )
        name, settings = options.unpacked(preset, settings)
        super().__init__(options.resolve(name, **settings), options.checked_seed(seed))
        self._constraints_func = constraints_func
        conflicts.warn_of_unread(name, settings, Problem(Space({"unknown": [0]})))

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        if self._mirror is None:
            forks.undecided.add(self)

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        with self._lock:
            return self._mirror_of(study, trial, study.pruner).seen.distributions()

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        with self._lock:
            mirror = self._mirror_of(study, trial, study.pruner)
            steady = mirror.seen.distributions()
            params = (
                mirror.suggest(trial, _fixed_by(study.sampler))
                if steady or mirror.seen.varying
                else {}
            )
        wanted = params.keys() & steady.keys() & search_space.keys()
        return {name: steady[name].to_external_repr(params[name]) for name in wanted}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """For a parameter that is new, or not expected in this branch, or has another range."""
        mirror, fraction = self._mirror, None
        if mirror and mirror.reflects(study) and param_name in mirror.seen.varying:
            fraction = mirror.proposed(trial, param_name)
        central = trial.number == 0 and self._options.design == "spread"
        central &= self._options.strategy == "gp"
        if central and not isinstance(param_distribution, CategoricalDistribution):
            fraction = 0.5
        if fraction is None:
            stream = [self._seed, trial.number, zlib.crc32(param_name.encode())]
            fraction = np.random.default_rng(stream).random()
        return value_at(param_distribution, fraction)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        forks.undecided.discard(self)
        if self._constraints_func is None or state == TrialState.FAIL:
            return
        margins = None  # what Optuna's own samplers store if the function fails
        try:
            margins = _checked(self._constraints_func(trial))
        except KeyError:
            if state == TrialState.COMPLETE:  # a pruned trial may not have stored what it reads
                raise
        finally:
            study._storage.set_trial_system_attr(trial._trial_id, CONSTRAINTS, margins)


class LazyGPPruner(_Follower, BasePruner):
    """Prunes the runs that a `lazygp_jax.Study` would stop. It works beside any sampler.

    Args:
        max_steps: how many steps a full run has. By default, as many as the longest so far, and
            nothing is pruned until one trial is complete.
        grace_steps: steps that every run is allowed.
        stopping: "model", "halving", "median", or a rule of your own, as for a study.
    """

    def __init__(
        self, max_steps: int | None = None, *, grace_steps: int = 0, stopping: Any = "model"
    ) -> None:
        chosen = options.resolve(max_steps=max_steps, grace_steps=grace_steps, stopping=stopping)
        super().__init__(chosen, 0)

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        follower = study.sampler if isinstance(study.sampler, LazyGPSampler) else self
        if study.pruner is not self:  # it is inside another pruner, such as PatientPruner
            follower = self
        with follower._lock:
            return follower._mirror_of(study, trial, self).should_stop(trial)
