"""Keeps a study's jobs going. It holds no state that matters, so it can be killed at any moment."""

from __future__ import annotations

import dataclasses
import math
import sys
import time
from collections.abc import Callable

from lazygp_jax.cli import device, status
from lazygp_jax.runners import Status, Unreachable, jobs, program
from lazygp_jax.search.design import SpaceExhausted
from lazygp_jax.search.strategy import Suggestion
from lazygp_jax.space.encoding import Params
from lazygp_jax.storage import output
from lazygp_jax.storage.stores import Directory
from lazygp_jax.storage.trial import Trial
from lazygp_jax.study import asking
from lazygp_jax.study.loop import FAILURES_BEFORE_STOPPING

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0


class Driver:
    def __init__(
        self, store: Directory, timeout: float | None = None, sleep: float | None = None
    ) -> None:
        self.store, self.jobs = store, jobs.Jobs(store)
        self._timeout = timeout
        # Results come by file. Polls only find lost jobs, so a shared scheduler is spared them.
        usual = 1 if self.program().runner == "local" else 10
        self._sleep = usual if sleep is None else sleep
        self._next_poll = self._next_submission = -math.inf
        self._watched: dict[int, Trial] = {}
        self._unsent: list[Trial] = []
        self._statuses: dict[str, Status] = {}
        self._unreachable = False
        self._n_ended = 0
        self._own: set[int] = set()
        self.own_ended: list[Trial] = []  # an earlier driver's losses say nothing of the program
        self.say: Callable[[str], None] = lambda line: print(line, flush=True)

    def program(self) -> program.Program:
        stored = program.from_settings(self.store.settings.program)
        return (
            stored if self._timeout is None else dataclasses.replace(stored, timeout=self._timeout)
        )

    def ask(self, count: int, params: Params | None = None) -> list[Trial]:
        """Record new trials as jobs, inside a transaction. `submit` then starts them."""
        chosen = self.program()

        def notes(trial_id: int) -> dict:
            return jobs.notes_for(trial_id, chosen)

        if params is not None:
            return [asking.start(self.store, Suggestion(params, "manual"), notes)]
        with device.confined_to(self.store.settings.options.device):
            return asking.ask(self.store, count, notes)

    def watch(self, trials: list[Trial]) -> None:
        self._watched |= {trial.id: trial for trial in trials}

    @property
    def hopeless(self) -> bool:
        return self.store.record.best is None and len(self.own_ended) >= FAILURES_BEFORE_STOPPING

    def _fill(self, n_parallel: int, at_most: int) -> int:
        """Ask for trials to fill the free places. Counting and asking are one transaction."""
        if len(self.jobs.running()) >= n_parallel:
            return 0
        with self.store.transaction() as record:
            count = min(n_parallel - len(self.jobs.running()), at_most)
            if count <= 0:
                return 0
            available = min(count, record.history.untried(count) + len(record.enqueued))
            if not available and not self.jobs.running():
                raise SpaceExhausted
            self._unsent += (trials := self.ask(available))
        self.watch(trials)
        self._own.update(trial.id for trial in trials)
        return len(trials)

    def _submit(self) -> None:
        while self._unsent and time.monotonic() >= self._next_submission:
            try:
                if self._unsent[0].state == "running":
                    self.jobs.submit(self._unsent[0], self.program())
            except Unreachable as error:
                self._note_contact(error)
                self._next_submission = time.monotonic() + max(self._sleep, _LONGEST_PAUSE)
            except Exception:
                for trial in self._unsent:
                    self.jobs.withdraw(trial)
                raise
            else:
                self._note_contact(None)
                del self._unsent[0]

    def _note_contact(self, error: Unreachable | None) -> None:
        if error and not self._unreachable:
            self.say(f"The scheduler is unreachable; no trial is blamed, and run waits. {error}")
        if self._unreachable and not error:
            self.say("The scheduler answers again.")
        self._unreachable = error is not None

    def _look(self) -> list[Trial]:
        """Collect, poll if it is time to, and return the watched trials that have ended."""
        self.jobs.collect()
        if time.monotonic() >= self._next_poll and (polled := self.jobs.submitted()):
            try:
                self._statuses = self.jobs.poll(polled)
            except Unreachable as error:
                self._note_contact(error)
            else:
                self._note_contact(None)
                self.jobs.settle(polled, self._statuses)
            self._next_poll = time.monotonic() + self._sleep
        with self.store.reading() as record:
            known = [t for t in self._watched.values() if record.trials.get(t.id) is t]
        self._watched = {trial.id: trial for trial in known if trial.state == "running"}
        self._unsent = [trial for trial in self._unsent if trial.id in self._watched]
        return [trial for trial in known if trial.state != "running"]

    def _activity(self) -> str:
        found = [self._statuses.get(trial.notes["job"]) for trial in self._watched.values()]
        queued = [status for status in found if status and status.state == "queued"]
        reasons = ", ".join(sorted({status.detail for status in queued} - {"", "None"}))
        waiting = f", {len(queued)} queued" + (f" ({reasons})" if reasons else "") if queued else ""
        return f"{len(found) - len(queued)} running{waiting}, {status.best_so_far(self.store)}"

    def drive(self, n_iter: int, n_parallel: int, *, adopt: bool) -> None:
        """Start n_iter trials, and wait for them; with `adopt`, for all other jobs too."""
        from tqdm import tqdm

        if adopt:
            self.watch(self.jobs.running())
        pause = _SHORTEST_PAUSE
        with tqdm(unit="trial", disable=None, leave=False, dynamic_ncols=True) as bar:

            def say(line: str) -> None:
                bar.write(line)
                sys.stdout.flush()

            self.say = say
            while True:
                ended = self._look()
                for index, trial in enumerate(ended, 1):
                    self._n_ended += 1
                    if trial.id in self._own:
                        self.own_ended.append(trial)
                    total = self._n_ended + len(ended) - index + len(self._watched) + n_iter
                    line = f"{status.summary(self.store, trial)}; {status.best_so_far(self.store)}"
                    say(f"[{self._n_ended}/{total}] {line}")
                if n_iter and not self.hopeless and not self._unsent:
                    try:
                        n_iter -= self._fill(n_parallel, n_iter)
                    except SpaceExhausted:
                        say("Every point of the space has been tried; widen it to go on.")
                        n_iter = 0
                self._submit()
                if not self._watched and (not n_iter or self.hopeless):
                    return
                bar.n, bar.total = self._n_ended, self._n_ended + len(self._watched) + n_iter
                bar.set_postfix_str(self._activity())
                pause = _SHORTEST_PAUSE if ended else min(1.1 * pause, _LONGEST_PAUSE)
                time.sleep(pause)

    def explain_failures(self) -> str:
        last = self.own_ended[-1]
        log = output.log_path(self.store.path, last)
        lines = output.tail(log).splitlines()[-15:]
        shown = "".join(f"\n  {line:.300}" for line in lines) if lines else " nothing"
        return (
            f"No trial has given a result, so run has stopped after {len(self.own_ended)}. "
            f"Trial {last.id}: {output.printable(last.reason or '')}\n"
            f"Its log, {log}, ends with:{shown}"
        )
