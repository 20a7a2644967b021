"""Has the model's steps compiled in the background, before a study needs them.

Another process does it, through the store. A thread would start JAX in the user's process at a
moment that they cannot foresee: before they have configured it, or just as they fork.
"""

from __future__ import annotations

import atexit
import contextlib
import dataclasses
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from typing import NamedTuple

from lazygp_jax.search import step_keys, step_store
from lazygp_jax.search.capacities import capacity_for
from lazygp_jax.search.history import History
from lazygp_jax.search.options import Options
from lazygp_jax.search.subset import MOST_ROWS
from lazygp_jax.space.encoding import Params, Space

VARIABLE = "LAZYGP_COMPILE_AHEAD"
_MARGIN = 1.25  # the next capacity is compiled when the present one is 80% full
_MOST_PROGRAMS = 8  # that are listed for a stage
_MOST_ROWS = 2048  # beyond this a rehearsal takes real memory, and compiling is a small part


class Stage(NamedTuple):
    """What the shapes of a step depend on, besides the space and the options."""

    capacity: int
    n_objectives: int
    n_constraints: int
    failures: bool
    slopes: bool


class Order(NamedTuple):
    key: str  # of the stage's list of programs, which is written once they are compiled
    stage: Stage
    space: Space
    options: Options
    prior: Sequence[Params]
    thresholds: Sequence[float | None] | None


def rows(history: History, options: Options) -> int:
    exact = options.gradients == "exact" and history.n_objectives + history.n_constraints == 1
    found = len(history) + len(history.pending) + history.n_slopes * exact
    return found if options.surrogate == "exact" else min(found, int(MOST_ROWS / _MARGIN))


_started: dict[subprocess.Popen, int] = {}  # with the process that did it: a fork inherits this


@atexit.register
def _end_started() -> None:
    for process, starter in list(_started.items()):
        if starter == os.getpid():
            process.kill()
            process.wait()


def _launch(order: Order, store: step_store.StepStore, lock: int) -> None:
    paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
    own = {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu", step_store.VARIABLE: str(store.path)}
    with tempfile.TemporaryFile() as file:
        pickle.dump(order, file)
        file.seek(0)
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "lazygp_jax.search.rehearsal", str(os.getpid())],
            stdin=file,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | own | {VARIABLE: "off"},
            pass_fds=[lock],
            start_new_session=True,
        )
    _started[process] = os.getpid()


def _listed(store: step_store.StepStore, key: str) -> list[str]:
    return (store.read(key) or b"").decode().split()


def list_programs(key: str, needed: Sequence[str]) -> None:
    """Mark a stage as compiled, and add to the programs that a later process loads early for it."""
    if store := step_store.find():
        programs = dict.fromkeys([*_listed(store, key), *needed])
        if (content := " ".join(list(programs)[-_MOST_PROGRAMS:]).encode()) != store.read(key):
            store.write(key, content)


class Compiler:
    """One study's. What it does or fails to do changes only how long a suggestion takes."""

    def __init__(
        self,
        space: Space,
        options: Options,
        prior: Sequence[Params],
        thresholds: Sequence[float | None] | None,
    ) -> None:
        built_in = all(isinstance(part, str) for part in (options.kernel, options.acquisition))
        self._applies = options.strategy == "gp" and options.device.startswith("cpu") and built_in
        options = dataclasses.replace(options, stopping="none")  # it may be the user's function
        self._study = space, options, list(prior), thresholds
        self._settled: set[Stage] = set()  # compiled, being compiled, or impossible to compile
        self._next: Stage | None = None
        self._used: Stage | None = None
        self._n_listed = len(step_keys.programs_used)

    def _stage(self, history: History, margin: float) -> Stage:
        wanted = int(margin * rows(history, self._study[1]))
        return Stage(
            capacity_for(min(max(wanted, 1), _MOST_ROWS)),
            history.n_objectives,
            history.n_constraints,
            len(history) > history.n_complete + history.n_stopped,
            history.n_slopes > 0,
        )

    def _key(self, stage: Stage) -> str:
        """Leaves out names, ranges and the seed, which no step depends on."""
        space, options, prior, _ = self._study
        conditions = [part.shape for part in space.conditions or ()]
        shape = len(space), space.categorical.any(), conditions, bool(space.constraints), len(prior)
        code = step_keys.machine(), step_keys.SOURCES_AT_IMPORT
        return step_keys.digest(code, stage, shape, options)

    def prepare(self, history: History) -> None:
        """Start on the steps that the study will need next. It never waits."""
        for process in [process for process in list(_started) if process.poll() is not None]:
            _started.pop(process, None)
        if not self._applies:
            return
        stage = self._next = self._stage(history, _MARGIN if self._used else 1)
        if stage in self._settled or (self._used and stage.capacity <= self._used.capacity):
            return
        self._settled.add(stage)
        off = os.environ.get(VARIABLE, "").strip().lower() in step_store.OFF
        if off or getattr(sys, "frozen", False) or not (store := step_store.find()):
            return
        if step_keys.SOURCES_AT_IMPORT is None or store.read(key := self._key(stage)) is not None:
            return
        with contextlib.suppress(Exception):
            # One at a time for the whole cache, however many studies and workers there are.
            if (lock := store.try_lock("ahead")) is None:
                self._settled.remove(stage)
                return
            try:
                _launch(Order(key, stage, *self._study), store, lock)
            finally:
                os.close(lock)

    def preload(self) -> None:
        """Start to load the programs of the stage that was prepared last."""
        from lazygp_jax.search import executables, guest

        if self._next and (store := step_store.find()):
            options, programs = self._study[1], _listed(store, self._key(self._next))
            executables.preload(store, programs, guest.find_device(options.device), options.dtype)

    def note(self, history: History, origin: str) -> None:
        """A suggestion of the model's has compiled its stage, so no other process need do it."""
        if self._applies and origin == "model" and (stage := self._stage(history, 1)) != self._used:
            self._used = stage
            list_programs(self._key(stage), step_keys.programs_used[self._n_listed :])
        self._n_listed = len(step_keys.programs_used)
