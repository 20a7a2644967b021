"""All that the search may know. A suggestion is a function of this, the seed and a trial number."""

from __future__ import annotations

import collections
import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.core import fold, ranking
from lazygp_jax.core.curve import Curve
from lazygp_jax.core.state import State
from lazygp_jax.numerics.arrays import extended
from lazygp_jax.space.encoding import Coordinates, Params, Space

_REWINDS_OF_FOLDS = 2  # one rewind may be a restart; more are the folds of a cross-validation


@dataclass(frozen=True)
class KernelFit:
    """The kernel as fitted to the first `n` results.

    Lengthscales are in each parameter's own units (decades on a log scale, levels for an ordered
    list), so that they outlast a change of range. The rest are in units of the warped results.
    """

    n: int
    lengthscale: dict[str, float]
    variance: float
    noise: float
    mean: float
    slope_noise: float
    offset: float | None
    uncertainty_scale: float = 0.1
    others: list[dict[str, Any]] = field(default_factory=list)  # for the outputs after the first
    scaling: dict[str, Any] | None = None  # the further numbers of a study with sizes

    def scales(self, space: Space) -> np.ndarray:
        """The lengthscales in the space's coordinates."""
        return np.array([self.lengthscale[name] for name in space]) / space.stretch

    def as_another(self) -> dict[str, Any]:
        """As an entry of `others`."""
        return {name: value for name, value in asdict(self).items() if name != "scaling"}

    def of_outputs(self) -> list[KernelFit]:
        return [self, *(KernelFit(**other) for other in self.others)]


class Result(NamedTuple):
    params: Params
    loss: float  # less is better; NaN for a failure, and the last one reported for a stopped trial
    slopes: Mapping[str, float]
    outputs: tuple[float, ...]  # every objective's loss, then every learned constraint's margin
    curve: Curve | None
    stopped: bool  # or paused
    proposer: str | None = None


class Observations(NamedTuple):
    x: np.ndarray  # [n, d]
    loss: np.ndarray  # [n]
    slopes: np.ndarray  # [n, d], NaN where unknown
    outputs: np.ndarray  # [n, outputs]
    stopped: np.ndarray  # [n]


def _encoded(history: History, results: Sequence[Result] = ()) -> Observations:
    space = history.space
    slopes = np.full((len(results), len(space)), np.nan)
    for row, result in enumerate(results):
        if result.slopes:
            slopes[row] = space.encode_gradient(result.params, result.slopes)
    return Observations(
        space.encode([result.params for result in results]),
        np.array([result.loss for result in results], float),
        slopes,
        np.array([result.outputs for result in results], float).reshape(-1, history.n_outputs),
        np.array([result.stopped for result in results], bool),
    )


def _appended(seen: Observations, history: History, new: range) -> Observations:
    rows = _encoded(history, history.results[new.start : new.stop])
    return Observations(*map(extended, seen, rows))


_arrays = fold.Fold(_encoded, _appended)


class History:
    """Results in the order told, the points that are running, their curves and the latest fit."""

    def __init__(self, space: Space, n_objectives: int = 1, n_constraints: int = 0) -> None:
        self.space = space
        self.n_objectives = n_objectives
        self.n_constraints = n_constraints
        self.fit: KernelFit | None = None
        self.results: list[Result] = []
        self.pending: dict[int, Params] = {}  # by trial id, like `curves`
        self.curves: dict[int, Curve] = {}
        self.paused: dict[int, int] = {}  # by trial id, its place in `results`
        self.superseded: set[int] = set()  # the places of pauses that are over
        self.keeps_best = False  # a run's result is its best step, and not its last
        self.has_folds = False
        self.ignores_checkpoints = False
        self.best_loss = math.inf  # of the trials that are complete and feasible
        self.best_losses: dict[ranking.Context, float] = {}  # the same, in each context
        # By their places in `results`, the seconds and the reported cost of runs without a curve.
        self.spent: dict[int, tuple[float | None, float | None]] = {}
        self.n_complete = 0
        self.n_stopped = 0
        self.n_slopes = 0
        self.folded: fold.Entries = {}
        self.original: History | None = None  # if this is a replica
        self._awakened: set[int] = set()  # resumed after a pause, and yet to report
        self._last_round = -1  # the number of results when a trial last started
        self._modelled_rounds = 0  # from the first in which the model chose a trial
        self._claims: collections.Counter[tuple] = collections.Counter()

    def __len__(self) -> int:
        return len(self.results)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "folded"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        earlier = {"best_losses": {(): state["best_loss"]}, "spent": {}}  # releases had neither
        vars(self).update(earlier | state, folded={})

    @property
    def n_outputs(self) -> int:
        return self.n_objectives + self.n_constraints

    def replica(self, earlier: History | None = None) -> History:
        """A copy that later events leave alone. It is `earlier`, brought up to date, if given."""
        if earlier is None:
            earlier = History(self.space, self.n_objectives, self.n_constraints)
        earlier.results += self.results[len(earlier) :]
        self.folded = fold.furthest(self.folded, earlier.folded)
        own = {
            "results": earlier.results,
            "pending": dict(self.pending),
            "curves": {trial_id: self.curves[trial_id].copy() for trial_id in self.pending},
            "paused": dict(self.paused),
            "best_losses": dict(self.best_losses),
            "superseded": set(self.superseded),
            "folded": dict(self.folded),
            "original": self,
        }
        # The claims are shared: knowing of a later one can only prevent a repeat.
        vars(earlier).update(vars(self) | own)
        return earlier

    def detached(self) -> History:
        """A replica that shares nothing which other threads change, and so can be pickled."""
        alone = copy.copy(self)
        alone._claims = self._claims.copy()
        alone.spent = self.spent.copy()
        alone.original = None
        return alone

    def draft(self) -> History:
        """A copy in which to start trials that may never run. It shares what has been folded."""
        draft = History.__new__(History)
        own = {"pending": dict(self.pending), "curves": dict(self.curves)}
        vars(draft).update(vars(self) | own, _claims=self._claims.copy())
        return draft

    def start(self, trial_id: int, params: Params, *, by_model: bool = False) -> None:
        self.pending[trial_id] = params
        self.curves.setdefault(trial_id, Curve(params, started_after=len(self))).params = params
        self._claims[self.space.key(params)] += 1
        is_new_round = self._last_round != len(self)
        if not self._modelled_rounds:
            self._modelled_rounds = 1 if by_model else 0
        elif is_new_round:
            self._modelled_rounds += 1
        self._last_round = len(self)

    def _unpause(self, trial_id: int) -> None:
        if trial_id in self.paused:
            self.superseded.add(self.paused.pop(trial_id))
            self.n_stopped -= 1

    def resume(self, trial_id: int, params: Params) -> None:
        if trial_id in self.paused:
            self._awakened.add(trial_id)
        self._unpause(trial_id)
        self.start(trial_id, params)
        curve = self.curves[trial_id]
        curve.resumed_at = max([curve.resumed_at, *curve.steps[-1:]])
        curve.rewinds = 0
        curve.started_after = len(self)

    def restart(self, trial_id: int) -> None:
        """Its curve goes, and the steps that it has trained still count."""
        self._awakened.discard(trial_id)
        old = self.curves[trial_id]
        self.curves[trial_id] = Curve(
            old.params,
            is_full_run=old.is_full_run,
            is_repeat=old.is_repeat,
            proposer=old.proposer,
            started_after=old.started_after,
            steps_undone=old.steps_undone + max(old.steps, default=0),
        )

    def _reported_losses(self, curve: Curve | None) -> list[float]:
        """What stands for the objectives of a run that is cut short."""
        if not (curve and curve.losses):
            return []
        first = min(curve.losses) if self.keeps_best else curve.losses[-1]
        others = curve.outputs[-1][: self.n_objectives - 1] if curve.outputs else ()
        return [first, *others]

    def end(
        self,
        trial_id: int,
        params: Params,
        state: State,
        losses: Sequence[float] = (),
        margins: Sequence[float] = (),
        slopes: Mapping[str, float] | None = None,
    ) -> None:
        """Take in a trial that is complete, with its losses, or is paused, stopped or failed."""
        if trial_id in self.pending:
            self.withdraw(trial_id)
        curve = self.curves.get(trial_id)
        if curve and trial_id in self.paused:  # its pause has already accounted for these steps
            curve.resumed_at = curve.steps[-1]
        self._unpause(trial_id)
        reported = self._reported_losses(curve)
        if curve and reported:
            curve.is_complete = state == State.COMPLETE
        stopped = state in (State.STOPPED, State.PAUSED)
        if stopped:
            losses = reported
        elif state != State.COMPLETE:
            losses = [math.nan]

        if stopped and (len(reported) < self.n_objectives or np.isnan(reported).any()):
            self._claims[self.space.key(params)] += 1  # it showed nothing, but has been tried
        else:
            self.observe(
                params, losses, slopes or {}, trial_id=trial_id, stopped=stopped, violations=margins
            )
            if state == State.PAUSED and curve:
                self.paused[trial_id] = len(self) - 1
                self.results[-1] = self.results[-1]._replace(curve=curve.copy())
            elif stopped and self.keeps_best:
                self._compete(self.results[-1])
        if not reported:
            self.curves.pop(trial_id, None)

    def withdraw(self, trial_id: int) -> None:
        self._claims.subtract([self.space.key(self.pending.pop(trial_id))])

    def report(
        self, trial_id: int, step: int, loss: float, outputs: tuple[float, ...] = ()
    ) -> None:
        """`outputs` holds the other objectives' losses and the constraints' margins, if any."""
        if trial_id not in self.curves:
            self.curves[trial_id] = Curve({})
        curve = self.curves[trial_id]
        starts_again = bool(curve.steps) and step <= curve.steps[0] < curve.steps[-1]
        if starts_again:
            had_finished = curve.progress >= 1 and not curve.resumed_at
            self.ignores_checkpoints |= trial_id in self._awakened
            self.has_folds |= curve.rewinds >= _REWINDS_OF_FOLDS or had_finished
        self._awakened.discard(trial_id)
        curve.report(step, loss, outputs)
        curve.reported_after = len(self)

    def _compete(self, result: Result) -> None:
        margins = result.outputs[self.n_objectives :]
        if ranking.is_feasible(margins) and self.space.allows(result.params):
            self.best_loss = min(self.best_loss, result.loss)
            context = ranking.context_of(self.space, result.params)
            self.best_losses[context] = min(self.loss_to_beat(result.params), result.loss)

    def loss_to_beat(self, params: Params) -> float:
        """The best loss in the context of these params."""
        return self.best_losses.get(ranking.context_of(self.space, params), math.inf)

    def observe(
        self,
        params: Params,
        loss: float | Sequence[float],
        slopes: Mapping[str, float],
        *,
        trial_id: int | None = None,
        stopped: bool = False,
        violations: Sequence[float] = (),
    ) -> None:
        """Record a loss for each objective, or NaN for a failure, and each constraint's margin."""
        losses = list(loss) if isinstance(loss, Sequence | np.ndarray) else [loss]
        has_failed = math.isnan(losses[0])
        outputs = () if has_failed else (*losses, *violations)
        outputs += (math.nan,) * (self.n_outputs - len(outputs))
        curve = None if trial_id is None else self.curves.get(trial_id)
        if curve is not None:
            curve.params = params
        reported = curve if curve and curve.steps else None
        proposer = curve.proposer if curve else None
        self.results.append(Result(params, losses[0], slopes, outputs, reported, stopped, proposer))
        self._claims[self.space.key(params)] += 1
        self.n_slopes += len(slopes)
        if stopped:
            self.n_stopped += 1
        elif not has_failed:
            self.n_complete += 1
            self._compete(self.results[-1])

    def epoch(self) -> int:
        """Rounds since the model's first choice. Trials with no result between them are one."""
        is_in_a_round = self._last_round == len(self)
        return max(self._modelled_rounds - 1, 0) if is_in_a_round else self._modelled_rounds

    def points(self) -> list[Params]:
        """The params of every result and running trial."""
        return [*(result.params for result in self.results), *self.pending.values()]

    def is_taken(self, params: Params) -> bool:
        """Whether the point has been tried or is running."""
        return self._claims[self.space.key(params)] > 0

    def untried(self, wanted: int) -> int:
        """How many points are neither tried nor running, counting no further than `wanted`."""
        if self.space.size is None or self.space.size >= len(self._claims) + wanted:
            return wanted
        return min(wanted, sum(not self.is_taken(params) for params in self.space.grid()))

    def arrays(self) -> Observations:
        """The results as arrays. They are encoded on first use, so opening a study stays quick."""
        return _arrays(self)

    def observations(self) -> Observations:
        """`arrays`, for a part of the user's own: the space can decode any row of its `x`."""
        seen = self.arrays()
        return seen._replace(x=seen.x.view(Coordinates))
