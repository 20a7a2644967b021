"""Our tuner and its peers behind one ask-and-tell interface. All minimise."""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import lazygp_jax as lgp
from experiments.harness.usage import UsageError
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.parameters import Categorical, Float, Int, Ordinal, Parameter

Params = dict[str, Any]

_SAMPLERS = {
    "random": "RandomSampler",
    "optuna_tpe": "TPESampler",
    "optuna_gp": "GPSampler",
    "cma_es": "CmaEsSampler",
}
_REDUCTION_FACTOR = 3


class Setup(NamedTuple):
    """All that a tuner is told of its task. It is not told its budget."""

    space: Mapping[str, Parameter]
    seed: int
    max_steps: int | None = None  # of a full run, where runs report their progress
    n_objectives: int = 1
    n_constraints: int = 0
    earlier: Sequence[lgp.Study] = ()  # finished studies of other tasks


class Tuner(Protocol):
    def ask(self) -> tuple[Any, Params]:
        """A handle for the run, and its params."""

    def report(self, handle: Any, step: int, value: float) -> bool:
        """Whether to stop the run here. A stopped run gets no `tell`."""

    def tell(self, handle: Any, value: Any) -> None:
        """The run's result."""

    def add(self, params: Params, value: float) -> None:
        """A result that was not asked for."""


def new_study(space: Mapping[str, Any], **settings: Any) -> lgp.Study:
    """A study that minimises, with settings that may have come from the command line."""
    try:
        return lgp.Study(space, **{"direction": "minimize", **settings})
    except (TypeError, ValueError) as error:
        raise UsageError(f"A study refuses this tuner's settings. {error}") from None


class Ours:
    def __init__(self, setup: Setup, **settings: Any) -> None:
        given: dict[str, Any] = {"seed": setup.seed}
        if setup.max_steps:
            given["max_steps"] = setup.max_steps
        if setup.earlier:
            given["prior"] = list(setup.earlier)
        self.study = new_study(setup.space, **given | settings)

    def ask(self) -> tuple[Any, Params]:
        trial = self.study.ask()
        return trial, trial.params

    def report(self, handle: Any, step: int, value: float) -> bool:
        return self.study.report(handle, step, value)

    def tell(self, handle: Any, value: float) -> None:
        self.study.tell(handle, value)

    def add(self, params: Params, value: float) -> None:
        self.study.add(params, value)


class ThroughOptuna:
    """Any Optuna sampler and pruner. Ordered levels reach them as integers, to show their order."""

    def __init__(self, setup: Setup, sampler: Any, pruner: Any = None) -> None:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._space = setup.space
        self._distributions = {name: _distribution(kind) for name, kind in setup.space.items()}
        self._prunes = pruner is not None
        # Hyperband assigns its brackets by the study's name.
        self.study = optuna.create_study(sampler=sampler, pruner=pruner, study_name=str(setup.seed))
        defaults = Space(setup.space).defaults
        for name, kind in setup.space.items():
            if name in defaults and isinstance(kind, Ordinal):
                defaults = defaults | {name: kind.index(defaults[name])}
        if defaults:
            self.study.enqueue_trial(defaults)
        for earlier in setup.earlier:
            self.study.enqueue_trial(earlier.best.params)

    def ask(self) -> tuple[Any, Params]:
        trial = self.study.ask(self._distributions)
        params = trial.params
        for name, kind in self._space.items():
            if isinstance(kind, Ordinal):
                params[name] = kind.level(params[name])
        return trial, params

    def report(self, handle: Any, step: int, value: float) -> bool:
        from optuna.trial import TrialState

        if not self._prunes:
            return False
        handle.report(value, step)
        stop = handle.should_prune()
        if stop:
            self.study.tell(handle, state=TrialState.PRUNED)
        return stop

    def tell(self, handle: Any, value: float) -> None:
        from optuna.trial import TrialState

        if math.isfinite(value):
            self.study.tell(handle, value)
        else:
            self.study.tell(handle, state=TrialState.FAIL)

    def add(self, params: Params, value: float) -> None:
        from optuna.trial import create_trial

        trial = create_trial(params=params, distributions=self._distributions, value=value)
        self.study.add_trial(trial)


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


def optuna_sampler(name: str, seed: int, **options: Any) -> Any:
    import optuna

    if name == "lazygp_sampler":
        from lazygp_jax.integrations.optuna import LazyGPSampler

        try:
            return LazyGPSampler(seed=seed, **options)
        except (TypeError, ValueError) as error:
            raise UsageError(f"The sampler refuses this tuner's settings. {error}") from None
    warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
    return getattr(optuna.samplers, _SAMPLERS[name])(seed=seed, **options)


def _optuna_pruner(name: str | None, max_steps: int | None) -> Any:
    from optuna import pruners

    if name is None or max_steps is None:
        return None
    if name == "lazygp":
        from lazygp_jax.integrations.optuna import LazyGPPruner

        return LazyGPPruner(max_steps)
    return {
        "hyperband": pruners.HyperbandPruner(1, max_steps, reduction_factor=_REDUCTION_FACTOR),
        "halving": pruners.SuccessiveHalvingPruner(1, reduction_factor=_REDUCTION_FACTOR),
        "median": pruners.MedianPruner(),
    }[name]


def _optuna(sampler: str, pruner: str | None, setup: Setup, **options: Any) -> Tuner:
    return ThroughOptuna(
        setup,
        optuna_sampler(sampler, setup.seed, **options),
        _optuna_pruner(pruner, setup.max_steps),
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Entry:
    """A tuner, as a row of a table."""

    name: str  # under which its runs are stored
    label: str
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    make: Callable[..., Tuner] = Ours  # of a setup, and the settings
    role: Literal["ours", "peer", "guest"] = "ours"
    n_seeds: int | None = None  # where a peer's do not follow the config's

    @property
    def is_study(self) -> bool:
        return self.make is Ours

    def start(self, setup: Setup) -> Tuner:
        return self.make(setup, **self.settings)

    def but(self, **changes: Any) -> Entry:
        return dataclasses.replace(self, **changes)


def _peer(name: str, label: str, sampler: str, pruner: str | None = None) -> Entry:
    return Entry(name, label, make=functools.partial(_optuna, sampler, pruner), role="peer")


DEFAULT = Entry("lazygp", "ours")
SAMPLER = Entry(
    "lazygp_sampler",
    "ours, through Optuna",
    make=functools.partial(_optuna, "lazygp_sampler", "lazygp"),
)

RANDOM = _peer("random", "random", "random")
TPE = _peer("optuna_tpe", "TPE", "optuna_tpe")
OPTUNA_GP = _peer("optuna_gp", "Optuna GP", "optuna_gp")
CMA_ES = _peer("cma_es", "CMA-ES", "cma_es")
RANDOM_HALVING = _peer("random_halving", "random + halving", "random", "halving")
TPE_HALVING = _peer("tpe_halving", "TPE + halving", "optuna_tpe", "halving")
TPE_HYPERBAND = _peer("tpe_hyperband", "TPE + Hyperband", "optuna_tpe", "hyperband")
TPE_MEDIAN = _peer("tpe_median", "TPE + median rule", "optuna_tpe", "median")
