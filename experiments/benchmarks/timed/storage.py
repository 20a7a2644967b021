"""What keeping a study in a directory costs."""

from __future__ import annotations

import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

import lazygp_jax as lgp
from experiments.benchmarks.timed.stopwatch import MS, refuse_cpu_time, seconds, timed
from experiments.harness.report import Report, Table
from experiments.harness.session import Run, Session
from experiments.harness.tuners import Params
from lazygp_jax.core.events import Asked, Ended, Event
from lazygp_jax.core.outcome import Ending
from lazygp_jax.core.state import State
from lazygp_jax.core.trial import Prediction
from lazygp_jax.objectives.functions import levy

SPACE = {f"x{i}": lgp.Float(-10, 10) for i in range(5)}
_EPOCHS = 50
_STOPPED_SHARE = 0.8
_CURVE_HEIGHT = 100
_LINE_BYTES = 250
_COMPILING_STEPS = 3


def objective(params: dict[str, float]) -> float:
    return float(levy(np.array(list(params.values()))))


def filled(n: int, directory: Path | None) -> lgp.Study:
    """A study of n random trials, each with the ask and tell lines that a model's trial has."""
    study = lgp.Study(SPACE, direction="minimize", seed=0, directory=directory)
    events: list[Event] = []
    for i, x in enumerate(np.random.default_rng(0).uniform(-10, 10, (n, len(SPACE))).tolist()):
        params = dict(zip(SPACE, x, strict=True))
        start = time.time() - n + i
        value = objective(params)
        guess = Prediction(value, value - 1, value + 1)
        ending = Ending(State.COMPLETE, value=value, run_time=0.9)
        events.append(Asked(id=i, time=start, params=params, origin="random", prediction=guess))
        events.append(Ended(id=i, time=start + 0.9, ending=ending))
    with study._store.transaction():
        study._store.commit(*events)
    return study


def _step(study: lgp.Study) -> None:
    trial = study.ask()
    study.tell(trial, objective(trial.params))


def _bare_writes(path: Path) -> None:
    """The least that a step can cost: two synced lines."""
    with path.open("ab", buffering=0) as file:
        for _ in range(2):
            file.write(b"x" * _LINE_BYTES + b"\n")
            os.fsync(file.fileno())


def _reports(n: int, trials: int, directory: Path | None) -> float:
    """Mean seconds a report, with the default rule, after n trials that have curves."""
    study = lgp.Study(SPACE, direction="minimize", seed=0, directory=directory, max_steps=_EPOCHS)
    rng = np.random.default_rng(0)

    def curve_of(params: Params) -> list[tuple[int, float]]:
        final = objective(params)
        return [(step, final + _CURVE_HEIGHT / step) for step in range(1, _EPOCHS + 1)]

    def result() -> dict:
        params = dict(zip(SPACE, rng.uniform(-10, 10, len(SPACE)).tolist(), strict=True))
        curve = curve_of(params)
        if rng.random() < _STOPPED_SHARE:
            return {"params": params, "curve": curve[: rng.integers(3, 20)], "state": "stopped"}
        return {"params": params, "curve": curve, "value": curve[-1][1]}

    study.add_all([result() for _ in range(n)])
    spent = []
    for _ in range(trials):
        trial = study.ask()
        for step, value in curve_of(trial.params):
            is_over, elapsed = timed(study.report, trial, step, value)
            spent.append(elapsed)
            if is_over:
                break
        else:
            study.tell(trial, value)
    return statistics.mean(spent)


def _report_cost(folder: Path, config: ConfigDict) -> str:
    in_memory = MS * _reports(config.n_trials, config.steps, None)
    on_disk = MS * _reports(config.n_trials, config.steps, folder / "study")
    return f"{in_memory:.2f} ms in memory and {on_disk:.2f} ms stored"


def _step_cost(folder: Path, config: ConfigDict) -> str:
    memory = filled(config.n_trials, None)
    filled(config.n_trials, folder / "study")
    stored = lgp.Study.load(folder / "study")
    actions = (lambda: _step(memory), lambda: _step(stored), lambda: _bare_writes(folder / "bare"))
    # In turns, so that both see the same machine.
    rounds = [
        [seconds(action) for action in actions] for _ in range(_COMPILING_STEPS + config.steps)
    ]
    assert memory.trials[-1].params == stored.trials[-1].params
    in_memory, on_disk, bare = MS * np.transpose(rounds[_COMPILING_STEPS:])
    return (
        f"{np.median(in_memory):.1f} ms in memory and {np.median(on_disk):.1f} ms stored; "
        f"{np.median(on_disk - in_memory):.1f} ms more, where two bare synced writes take "
        f"{np.median(bare):.1f} ms"
    )


def _listing_cost(folder: Path, config: ConfigDict) -> str:
    filled(config.n_trials, folder / "study")
    command = [sys.executable, "-m", "lazygp_jax.cli", "exp", "-C", str(folder / "study")]
    times = [seconds(subprocess.check_output, command) for _ in range(config.repeats)]
    return f"{statistics.median(times):.2f} s"


_OPEN = """
import sys, time, lazygp_jax as lgp
start = time.perf_counter()
lgp.Study.load(sys.argv[1]).trials
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print(f"{time.perf_counter() - start:.1f} s, {int(peak) // 1000} MB")
"""


def _opening_cost(n: int, folder: Path, config: ConfigDict) -> str:
    filled(n, folder / "study")
    command = [sys.executable, "-c", _OPEN, str(folder / "study")]
    return subprocess.check_output(command, text=True).strip()


def costs(config: ConfigDict, session: Session) -> Report:
    refuse_cpu_time(session.cpu_time)
    n = config.n_trials
    measures: dict[str, Callable[[Path, ConfigDict], str]] = {
        f"a step at n = {n:,}": _step_cost,
        f"a report at n = {n:,}": _report_cost,
        **{f"opening {k:,} trials": functools.partial(_opening_cost, k) for k in config.opened},
        f"`lazygp exp` on {n:,} trials": _listing_cost,
    }

    def run(what: str) -> Run:
        with tempfile.TemporaryDirectory(dir=config.folder or None) as folder:
            return {"cost": measures[what](Path(folder), config)}

    rows = [[each["what"], each["cost"]] for each in session.map(run, what=measures)]
    return Report({"storage": Table("Studies of five parameters.", ["what", "cost"], rows)})
