"""Advances a Trainable's running trials a step at a time, and carries out the answers."""

from __future__ import annotations

import contextlib
import math
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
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
from lazygp_jax.runners.base import PopulationListener
from lazygp_jax.runners.population import cautions, checkpoints
from lazygp_jax.runners.population.checkpoints import Checkpoint
from lazygp_jax.runners.population.compiled import Compiled
from lazygp_jax.runners.population.group import UNRANKED, Group, Run
from lazygp_jax.runners.population.stack import Placement
from lazygp_jax.runners.population.trainable import Trainable
from lazygp_jax.storage import results

_SAVE_EVERY = 60.0  # seconds: the most training that a killed process costs a resumable study
_SAME_VALUE = 1e-3  # relative: a step that is made again may be rounded differently
# A run that is stopped while its next step is under way has wasted that step. So a step starts
# before the last is judged only while less than this share of the reports stop their runs.
_RARE_STOPS = 0.02
_REMEMBERED_STEPS = 8  # over which that share is averaged


class PopulationRunner:
    def __init__(
        self,
        listener: PopulationListener,
        trainable: Trainable,
        n_parallel: int,
        timeout: float | None,
    ) -> None:
        self._listener = listener
        self._store = listener.store
        self._trainable = trainable
        settings = self._store.settings
        if settings.options.max_steps is None:
            raise ValueError(
                "A Trainable needs Study(..., max_steps=...), the steps of a full run. Add "
                "stopping='none' if every run is to make them all."
            )
        trainable.check(settings.space)
        self._compiler = trainable.compiler()
        self._length = settings.options.max_steps
        self._timeout = timeout or math.inf
        self._n_parallel = n_parallel
        self._groups: dict[Compiled, Group] = {}
        self._said: set[str] = set()
        self._n_stopped = 0  # or paused, after the last step
        self._stop_rate = 0.0

    def notes(self, trial_id: int) -> dict[str, Any]:
        return {}

    def activity(self) -> str:
        return ""

    def running(self) -> list[Trial]:
        return [run.trial for group in self._groups.values() for run in group.places]

    def _finish(self, trial: Trial, ending: Ending) -> None:
        ending = ending.changed(run_time=results.elapsed(trial))
        try:
            self._listener.finish(trial.id, ending)
        except OSError:  # the store keeps it until it can write
            goal = self._store.settings.goal
            self._store.write_later([results.last_event(goal, trial.id, ending, trial.metrics)])

    @contextlib.contextmanager
    def _failing(self, trials: Sequence[Trial]) -> Iterator[None]:
        """An error in the user's functions fails these trials."""
        try:
            yield
        except Exception as error:
            ending = outcome.raised(error, traceback.format_exc())
            for group in self._groups.values():
                for run in [run for run in group.places if run.trial in trials]:
                    group.remove(run)
            for trial in trials:
                self._finish(trial, ending)

    def start(self, trials: Sequence[Trial]) -> None:
        floats = self._trainable.traced(self._store.settings.space)
        to_say: set[str] = set()
        for trial in trials:
            with self._failing([trial]):
                compiled, untraceable = self._compiler.compiled(trial, floats)
                to_say.update(cautions.about(compiled, untraceable))
                self._admit(trial, compiled, floats if not untraceable else [])
        for caution in sorted(to_say - self._said):
            self._said.add(caution)
            warnings.warn(caution, stacklevel=1)

    def _admit(self, trial: Trial, compiled: Compiled, traced: Sequence[str]) -> None:
        inputs = compiled.inputs(trial.seed, trial.flat_params)
        cost = self._trainable.cost_of_a_step(trial)
        found = self._checkpoint(trial, compiled) or Checkpoint(0, compiled.first(inputs))
        run = Run(trial, inputs, found.step, time.monotonic(), cost)
        if self._keeps_best:
            ranks = best_step.ranks(trial, self._store.settings.goal)
            so_far = (rank for step, rank in ranks.items() if step <= found.step)
            run.best = min(so_far, default=UNRANKED)
        if self._is_at_the_end(run):  # it died between its last report and its result
            self._finish(trial, Ending(State.FAILED, is_silent=True))
            return
        if compiled not in self._groups:
            first = compiled.first(inputs) if found.step else found.leaves
            placement = Placement(compiled, first, self._n_parallel)
            self._groups[compiled] = Group(compiled, placement, self._widths(traced))
        self._groups[compiled].add(run, found.leaves)

    def _widths(self, traced: Sequence[str]) -> range:
        """Where there can be only one group, it has all the places from the start."""
        space = self._store.settings.space
        is_one = all(name in traced or kind.count == 1 for name, kind in space.items())
        return range(self._n_parallel if is_one else 1, self._n_parallel + 1)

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

    @property
    def _keeps_best(self) -> bool:
        return self._store.settings.options.result == "best"

    def _folder(self, trial: Trial) -> Path:
        return self._store.record.home.directory(trial.id)

    def _is_at_the_end(self, run: Run) -> bool:
        return run.step >= max(self._length, run.trial.step or 0)

    def _save(self, group: Group, run: Run, name: str = checkpoints.LAST) -> None:
        run.saved_at = time.monotonic() if name == checkpoints.LAST else run.saved_at
        checkpoint = Checkpoint(run.step, group.state_of(run))
        is_stored = self._store.path is not None
        try:
            folder = self._store.record.home.directory(run.trial.id, make=True)
            checkpoints.write(folder / name, group.compiled.layout, checkpoint, sync=is_stored)
        except OSError as error:
            warnings.warn(f"A trial's state was not saved: {error.strerror}.", stacklevel=1)

    def _is_news(self, run: Run, value: float) -> bool:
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

    def _save_before_reports(self, group: Group, runs: list[Run]) -> dict[Run, tuple[bool, float]]:
        """So that a result never lacks its state. Returns the ranks of the new best steps."""
        goal = self._store.settings.goal
        bests = {}
        for run in runs if self._keeps_best else ():
            metrics = goal.named(run.unheard)
            if math.isfinite(metrics.get(goal.objectives[0], math.nan)):
                rank = best_step.rank(run.trial.flat_params, goal, metrics)
                if rank < run.best:
                    self._save(group, run, checkpoints.NEXT_BEST)
                    bests[run] = rank
        for run in filter(self._is_at_the_end, runs):
            self._save(group, run)
        return bests

    def _news(self, runs: list[Run]) -> dict[int, Step]:
        goal = self._store.settings.goal
        news = {}
        for run in runs:
            if self._is_news(run, goal.named(run.unheard).get(goal.objectives[0], math.nan)):
                cost = None if run.cost_of_a_step is None else run.cost_of_a_step * run.step
                news[run.trial.id] = Step(run.unheard, run.step, cost=cost)
        return news

    def _hear(self, group: Group) -> None:
        """Pass on the latest results, and carry out the answers."""
        runs = [run for run in group.places if run.unheard is not None]
        news = self._news(runs)
        bests = self._save_before_reports(group, runs)
        verdicts = self._listener.report_all(news)
        for run, rank in bests.items():
            checkpoints.confirm_best(self._folder(run.trial))
            run.best = rank
        for run in runs:
            if isinstance(verdicts.get(run.trial.id), GoOn | None):
                self._go_on(group, run)
            else:
                self._n_stopped += 1
                if run.trial.state == State.PAUSED:
                    self._save(group, run)
                group.remove(run)
            run.unheard = None

    def _go_on(self, group: Group, run: Run) -> None:
        trial = run.trial
        settings = self._store.settings
        if self._is_at_the_end(run):
            self._finish(trial, outcome.returned(settings.space, trial.flat_params, run.unheard))
            group.remove(run)
        elif results.elapsed(trial) > self._timeout:
            self._finish(trial, outcome.failed(f"it timed out after {self._timeout:g} s"))
            group.remove(run)
        elif settings.options.resumable and time.monotonic() > run.saved_at + _SAVE_EVERY:
            self._save(group, run)

    def _batch(self, group: Group, run: Run) -> tuple:
        index = group.next_index(run)
        batch = jax.tree.map(np.asarray, self._compiler.batch(run.trial, index))
        cautions.check_batch(group.compiled.batch_like, batch, index)
        return batch

    def _start_step(self, group: Group) -> None:
        for run in list(group.places):
            if not self._trainable.loader:
                run.batch = ()
            elif run.batch is None:
                with self._failing([run.trial]):
                    run.batch = self._batch(group, run)
        if group.places:
            with self._failing([run.trial for run in group.places]):
                group.start_step()

    def _load_ahead(self, group: Group) -> None:
        for run in group.places:
            if run.batch is None and group.next_index(run) < self._length:
                with contextlib.suppress(Exception):  # it is raised again if the run gets there
                    run.batch = self._batch(group, run)

    def _may_step_unjudged(self, group: Group) -> bool:
        """No run may be at its end, as its place would stay empty, or lack its batch, as to load
        that can fail it before its result is heard."""
        if self._stop_rate >= _RARE_STOPS or any(map(self._is_at_the_end, group.places)):
            return False
        return not self._trainable.loader or all(run.batch for run in group.places)

    def _round(self, *, more_will_start: bool) -> None:
        groups = list(self._groups.values())
        # After a full disk, some results are still to be passed on.
        stepping = [g for g in groups if all(run.unheard is None for run in g.places)]
        for group in stepping:
            if not group.is_stepping:
                self._start_step(group)
        for group in stepping if self._trainable.loader else ():
            self._load_ahead(group)
        if more_will_start:
            self._listener.choose_ahead(self._n_stopped)

        n_runs = sum(len(group.places) for group in groups)
        self._n_stopped = 0
        for group in groups:
            if group in stepping and group.is_stepping:
                with self._failing([run.trial for run in group.places]):
                    group.await_step()
                if self._may_step_unjudged(group):
                    self._start_step(group)
            self._hear(group)
            if not group.places:  # which frees its stack
                del self._groups[group.compiled]
        self._stop_rate += (self._n_stopped / max(n_runs, 1) - self._stop_rate) / _REMEMBERED_STEPS

    def wait(self) -> None:
        self._round(more_will_start=True)

    def close(self, *, wait: bool) -> None:
        try:
            while wait and self._groups:
                self._round(more_will_start=False)
        finally:
            # A state may be in the middle of a step, so its last checkpoint stays.
            for trial in self.running():
                if trial.state == State.RUNNING:
                    self._finish(trial, outcome.lost("optimize was interrupted"))
            self._groups.clear()
