"""Advances a Trainable's running trials a step at a time, and carries out the answers."""

from __future__ import annotations

import contextlib
import math
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lazygp_jax.core import best_step, outcome
from lazygp_jax.core.decisions import GoOn
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.steps import Step
from lazygp_jax.core.trial import Trial
from lazygp_jax.runners.base import Listener
from lazygp_jax.runners.population import checkpoints
from lazygp_jax.runners.population.checkpoints import Checkpoint
from lazygp_jax.runners.population.compiled import Compiled, Leaves, Stack, devices
from lazygp_jax.runners.population.trainable import Trainable
from lazygp_jax.storage import results

_SAVE_EVERY = 60.0  # seconds: the most training that a killed process costs a resumable study
_SAME_VALUE = 1e-3  # relative: a step that is made again may be rounded differently
_UNRANKED = (True, math.inf)  # behind every step that has a value
_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclass
class _Run:
    trial: Trial
    step: int
    saved_at: float
    unheard: Any = None  # the result of its last step, until the study has it
    best: tuple[bool, float] = _UNRANKED  # the rank of its best step so far


class _Group:
    """The runs that share their static params, by their places in one stack."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, self.runs = compiled, dict[int, _Run]()
        self.stack: Stack

    def add(self, run: _Run, leaves: Leaves, width: int, on: tuple) -> None:
        if self.runs and width == self.stack.width:
            place = min(set(range(width)) - self.runs.keys())
            self.stack.put(place, leaves)
            self.runs[place] = run
        else:
            rows = [*(self.stack.row(place) for place in self.runs), leaves]
            self.stack = Stack(self.compiled, rows, width, on)
            self.runs = dict(enumerate([*self.runs.values(), run]))

    def advance(self) -> None:
        runs, any_run = self.runs, next(iter(self.runs.values()))
        params = [runs.get(place, any_run).trial.flat_params for place in range(self.stack.width)]
        found = self.stack.advance(np.array([*map(self.compiled.values, params)]))
        for place, run in runs.items():
            run.step += 1
            run.unheard = outcome.result(jax.tree.map(lambda a, i=place: a[i], found))


class PopulationRunner:
    def __init__(
        self, listener: Listener, trainable: Trainable, n_parallel: int, timeout: float | None
    ) -> None:
        self._listener, self._store, self._trainable = listener, listener.store, trainable
        settings = self._store.settings
        if settings.options.max_steps is None:
            raise ValueError(
                "A Trainable needs Study(..., max_steps=...), the steps of a full run. Add "
                "stopping='none' if every run is to make them all."
            )
        self._length, self._timeout = settings.options.max_steps, timeout or math.inf
        self._devices, self._groups = devices(n_parallel), dict[Compiled, _Group]()
        traced = trainable.traced(settings.space)
        is_one = all(name in traced or kind.count == 1 for name, kind in settings.space.items())
        self._n_parallel, self._least_width = n_parallel, n_parallel if is_one else 1

    def notes(self, trial_id: int) -> dict[str, Any]:
        return {}

    def activity(self) -> str:
        return ""

    def running(self) -> list[Trial]:
        return [run.trial for group in self._groups.values() for run in group.runs.values()]

    def _width(self, group: _Group) -> int:
        """Groups share the places, so each has a power of two, which bounds its compilations."""
        needed, k = len(group.runs) + 1, len(self._devices)
        if group.runs and needed <= group.stack.width < 4 * needed:
            return group.stack.width
        width = max(min(2 ** math.ceil(math.log2(needed)), self._n_parallel), self._least_width)
        return k * math.ceil(max(width, needed) / k)

    def _finish(self, trial: Trial, ending: Ending) -> None:
        ending = ending.changed(run_time=results.elapsed(trial))
        try:
            self._listener.finish(trial.id, ending)
        except OSError:  # the store keeps it until it can write
            goal = self._store.settings.goal
            self._store.write_later([results.last_event(goal, trial.id, ending, trial.metrics)])

    @contextlib.contextmanager
    def _failing(self, group: _Group, trial: Trial | None = None) -> Iterator[None]:
        """An error in the user's functions fails the trial, or else all of the group."""
        try:
            yield
        except Exception as error:
            ending = outcome.raised(error, traceback.format_exc())
            if isinstance(error, _TRACER_ERRORS):
                reason = (
                    f"{type(error).__name__}: Floats are traced, so use jax.numpy on them, or name "
                    "those that set a shape or a branch in Trainable(..., static=[...])."
                )
                ending = ending.changed(reason=reason)
            for each in [trial] if trial else [run.trial for run in group.runs.values()]:
                self._finish(each, ending)
            group.runs = group.runs if trial else {}

    def start(self, trials: Sequence[Trial]) -> None:
        for trial in trials:
            compiled = self._trainable.compiled(self._store.settings.space, trial)
            group = self._groups.setdefault(compiled, _Group(compiled))
            with self._failing(group, trial):
                found = self._checkpoint(trial, compiled) or self._first_state(trial, compiled)
                run = _Run(trial, found.step, time.monotonic())
                if self._keeps_best:
                    ranks = best_step.ranks(trial, self._store.settings.goal)
                    so_far = (rank for step, rank in ranks.items() if step <= found.step)
                    run.best = min(so_far, default=_UNRANKED)
                if self._is_at_the_end(run):  # it died between its last report and its result
                    self._finish(trial, Ending(State.FAILED, is_silent=True))
                else:
                    group.add(run, found.leaves, self._width(group), self._devices)

    def _checkpoint(self, trial: Trial, compiled: Compiled) -> Checkpoint | None:
        """From an older one, or none, the steps that the trial has reported are made again."""
        if not trial.step:
            return None
        best = best_step.step(trial, self._store.settings.goal) if self._keeps_best else None
        try:
            return checkpoints.to_go_on_from(self._folder(trial), compiled.layout, trial.step, best)
        except checkpoints.OtherModel:
            self._listener.restart(trial.id, "its saved state is that of another model")
            return None

    def _first_state(self, trial: Trial, compiled: Compiled) -> Checkpoint:
        values = compiled.values(trial.flat_params)
        return Checkpoint(0, compiled.first(np.uint32(trial.seed), values))

    @property
    def _keeps_best(self) -> bool:
        return self._store.settings.options.result == "best"

    def _folder(self, trial: Trial) -> Path:
        return self._store.record.home.directory(trial.id)

    def _is_at_the_end(self, run: _Run) -> bool:
        return run.step >= max(self._length, run.trial.step or 0)

    def _save(self, group: _Group, place: int, name: str = checkpoints.LAST) -> None:
        run = group.runs[place]
        run.saved_at = time.monotonic() if name == checkpoints.LAST else run.saved_at
        checkpoint = Checkpoint(run.step, group.stack.row(place))
        try:
            folder = self._store.record.home.directory(run.trial.id, make=True)
            checkpoints.write(folder / name, group.compiled.layout, checkpoint)
        except OSError as error:
            warnings.warn(f"A trial's state was not saved: {error.strerror}.", stacklevel=1)

    def _is_news(self, run: _Run, value: float) -> bool:
        """False while it catches up with its curve. A run that departs from it replaces it."""
        trial = run.trial
        if run.step > (trial.step or 0):
            return True
        reported = dict(trial.curve).get(run.step)
        if reported is None or math.isclose(value, reported, rel_tol=_SAME_VALUE):
            return False
        why = f"step {run.step} now gives {value:g}, where it gave {reported:g}"
        run.saved_at = -math.inf  # its checkpoint may be of the curve that is replaced
        if run.step == trial.curve[0][0]:
            self._listener.restart(trial.id, why)
        else:
            warnings.warn(
                f"Trial {trial.id}'s curve is replaced from where it was resumed, as {why}. Has "
                "the Trainable changed?",
                stacklevel=1,
            )
        return True

    def _report(self, group: _Group, place: int) -> bool:
        """A state is saved before its step is reported, so a result never lacks its state."""
        run = group.runs[place]
        trial = run.trial
        goal = self._store.settings.goal
        metrics = goal.named(run.unheard)
        value = metrics.get(goal.objectives[0], math.nan)
        is_news = self._is_news(run, value)
        rank = _UNRANKED
        if self._keeps_best and math.isfinite(value):
            rank = best_step.rank(trial.flat_params, goal, metrics)
        is_best = rank < run.best
        if is_best:
            self._save(group, place, checkpoints.NEXT_BEST)
        if self._is_at_the_end(run):
            self._save(group, place)
        steps = [Step(run.unheard, run.step)]
        verdict = self._listener.report(trial.id, steps) if is_news else GoOn()
        if is_best:
            checkpoints.confirm_best(self._folder(trial))
            run.best = rank
        return verdict == GoOn()

    def _hear(self, group: _Group, place: int) -> bool:
        """Pass on a run's latest result, and say whether it goes on."""
        run = group.runs[place]
        trial = run.trial
        settings = self._store.settings
        goes_on = self._report(group, place)
        is_done = goes_on and self._is_at_the_end(run)
        is_due = settings.options.resumable and time.monotonic() > run.saved_at + _SAVE_EVERY
        if trial.state == State.PAUSED or (goes_on and is_due):
            self._save(group, place)
        if is_done:
            self._finish(trial, outcome.returned(settings.space, trial.flat_params, run.unheard))
        elif goes_on and results.elapsed(trial) > self._timeout:
            reason = f"it timed out after {self._timeout:g} s"
            self._finish(trial, outcome.failed(reason))
            return False
        return goes_on and not is_done

    def wait(self) -> None:
        for compiled, group in list(self._groups.items()):
            # After a full disk, some results are still to be passed on.
            if group.runs and all(run.unheard is None for run in group.runs.values()):
                with self._failing(group):
                    group.advance()
            for place, run in list(group.runs.items()):
                if run.unheard is not None and not self._hear(group, place):
                    del group.runs[place]
                run.unheard = None
            if not group.runs:  # which frees its stack
                del self._groups[compiled]

    def close(self, *, wait: bool) -> None:
        try:
            while wait and self._groups:
                self.wait()
        finally:
            for group in self._groups.values():
                for run in group.runs.values():
                    # Its state may be in the middle of a step, so its last checkpoint stays.
                    self._finish(run.trial, outcome.lost("optimize was interrupted"))
            self._groups.clear()
