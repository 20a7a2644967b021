"""Our tuner and its peers behind one ask-and-tell interface. All minimise."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, Protocol

import lazygp_jax as lgp
from lazygp_jax.space.parameters import Categorical, Float, Int, Ordinal, Parameter

Space = Mapping[str, Parameter]


class Tuner(Protocol):
    def ask(self) -> tuple[Any, dict[str, Any]]: ...
    def tell(self, handle: Any, value: float) -> None: ...
    def add(self, params: dict[str, Any], value: float) -> None: ...


class Ours:
    def __init__(self, space: Space, seed: int, **options: Any) -> None:
        self.study = lgp.Study(space, direction="minimize", seed=seed, **options)

    def ask(self) -> tuple[Any, dict[str, Any]]:
        trial = self.study.ask()
        return trial, trial.params

    def tell(self, handle: Any, value: float) -> None:
        self.study.tell(handle, value)

    def add(self, params: dict[str, Any], value: float) -> None:
        self.study.add(params, value)


class ThroughOptuna:
    """Any Optuna sampler. Ordered levels reach it as integers, so that it sees their order."""

    def __init__(self, space: Space, sampler: Any, **study: Any) -> None:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.space = space
        self.study = optuna.create_study(sampler=sampler, **study)
        self.distributions = {name: _distribution(kind) for name, kind in space.items()}

    def ask(self) -> tuple[Any, dict[str, Any]]:
        trial = self.study.ask(self.distributions)
        params = trial.params
        for name, kind in self.space.items():
            if isinstance(kind, Ordinal):
                params[name] = kind.level(params[name])
        return trial, params

    def tell(self, handle: Any, value: float) -> None:
        self.study.tell(handle, value)

    def add(self, params: dict[str, Any], value: float) -> None:
        from optuna.trial import create_trial

        self.study.add_trial(
            create_trial(params=params, distributions=self.distributions, value=value)
        )


def _distribution(kind: Parameter) -> Any:
    from optuna import distributions

    if isinstance(kind, Float):
        return distributions.FloatDistribution(kind.low, kind.high, kind.log, kind.step)
    if isinstance(kind, Int):
        return distributions.IntDistribution(
            int(kind.low), int(kind.high), kind.log, int(kind.step)
        )
    if isinstance(kind, Categorical):
        return distributions.CategoricalDistribution(kind.choices)
    return distributions.IntDistribution(0, kind.count - 1)


def make(name: str, space: Space, seed: int, **options: Any) -> Tuner:
    """The tuner called `name`, with its own default settings but for `options`."""
    if name == "lazygp":
        return Ours(space, seed, **options)
    if name == "lazygp_sampler":
        from lazygp_jax.integrations.optuna import LazyGPSampler

        return ThroughOptuna(space, LazyGPSampler(seed=seed, **options))
    return ThroughOptuna(space, peer_sampler(name, seed))


def peer_sampler(name: str, seed: int, **options: Any) -> Any:
    import optuna

    warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
    peers = {"random": "RandomSampler", "optuna_tpe": "TPESampler", "optuna_gp": "GPSampler"}
    peers["cma_es"] = "CmaEsSampler"
    return getattr(optuna.samplers, peers[name])(seed=seed, **options)
