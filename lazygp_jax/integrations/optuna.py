"""The lazy GP as an Optuna sampler."""

from __future__ import annotations

import threading
import zlib
from typing import Any

import numpy as np

from lazygp_jax import extras

extras.require("optuna", "optuna")

from optuna import Study  # noqa: E402
from optuna.distributions import BaseDistribution, CategoricalDistribution  # noqa: E402
from optuna.samplers import BaseSampler  # noqa: E402
from optuna.trial import FrozenTrial  # noqa: E402

from lazygp_jax.integrations._mirror import Mirror, to_parameter  # noqa: E402
from lazygp_jax.search import options  # noqa: E402
from lazygp_jax.space.encoding import Space  # noqa: E402

__all__ = ["LazyGPSampler"]


class LazyGPSampler(BaseSampler):
    """Suggests what a `lazygp_jax.Study` would. `preset` and `settings` are a study's too.

    Every draw depends on the seed and the trial's number, so workers may share one seed.
    """

    def __init__(
        self, *, seed: int | None = None, preset: str = "default", **settings: Any
    ) -> None:
        self._seed = options.checked_seed(seed)
        self._options = options.resolve(preset, **settings)
        self._lock = threading.Lock()
        self._mirror: Mirror | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_seed": self._seed, "_options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock(), _mirror=None)

    def _mirror_of(self, study: Study) -> Mirror:
        _refuse_several_objectives(study)
        if self._mirror is None or not self._mirror.reflects(study):
            self._mirror = Mirror(study, self._options, self._seed)
        self._mirror.catch_up()
        return self._mirror

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        with self._lock:
            return self._mirror_of(study).distributions()

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        with self._lock:
            mirror = self._mirror_of(study)
            return mirror.suggest(trial, search_space) if search_space else {}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """For a parameter that no trial has used yet, or whose range has just changed."""
        _refuse_several_objectives(study)
        rng = np.random.default_rng([self._seed, trial.number, zlib.crc32(param_name.encode())])
        central = trial.number == 0 and self._options.design == "spread"
        central &= self._options.strategy == "gp"
        central &= not isinstance(param_distribution, CategoricalDistribution)
        fraction = np.array([0.5]) if central else rng.random(1)
        value = Space({"only": to_parameter(param_distribution)}).from_unit(fraction)["only"]
        return param_distribution.to_external_repr(value)


def _refuse_several_objectives(study: Study) -> None:
    if len(study.directions) > 1:
        raise ValueError(
            f"LazyGPSampler handles one objective, and this study has {len(study.directions)}. "
            "Combine them into one number, or use Optuna's GPSampler or NSGAIISampler."
        )
