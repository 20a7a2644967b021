"""Whole processes beside Optuna's TPE, from the interpreter's start to its exit."""

from __future__ import annotations

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from experiments.benchmarks.timed.stopwatch import refuse_cpu_time, seconds
from experiments.harness.report import Report, Table, select, two_digits
from experiments.harness.session import Run, Session
from experiments.harness.usage import UsageError
from lazygp_jax import extras

_OBJECTIVE = """
import math, sys
def loss(values):
    return sum((v - 1) ** 2 + math.sin(3 * v) for v in values)
names, trials = [f"x{i}" for i in range(5)], int(sys.argv[1])
"""
_OURS = f"""{_OBJECTIVE}
import lazygp_jax as lgp
space = {{name: lgp.Float(-5, 5) for name in names}}
study = lgp.Study(space, direction="minimize", seed=0, directory=(sys.argv[2:] or [None])[0])
study.optimize(lambda params: loss(params.values()), trials)
"""
_TPE = f"""{_OBJECTIVE}
import optuna
optuna.logging.set_verbosity(optuna.logging.WARNING)
study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
study.optimize(lambda t: loss([t.suggest_float(name, -5, 5) for name in names]), trials)
"""
_SUGGEST = "`lazygp suggest`, warm cache"
_IMPORTS = {
    "`import lazygp_jax` alone": "import lazygp_jax",
    "importing JAX and SciPy alone": "import jax, scipy.linalg",
}
_ROOT = Path(__file__).parents[3]


def _children_cpu() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _process(scratch: Path, cache: str, *arguments: object) -> Run:
    """At default settings, and with modules byte-compiled as an installer leaves them.

    The CPU time is that of all threads, and of the process that compiles in the background.
    """
    unwanted = ("JAX_", "LAZYGP_", "PYTHONDONTWRITEBYTECODE", "OPENBLAS_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(unwanted)}
    environment["LAZYGP_COMPILE_CACHE"] = str(scratch / cache)
    environment["PYTHONPYCACHEPREFIX"] = str(scratch / "bytecode")

    def run() -> None:
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, env=environment, cwd=_ROOT, capture_output=True, text=True)
        if done.returncode:
            raise UsageError(f"A timed process failed:\n{done.stderr}")

    before = _children_cpu()
    wall = seconds(run)
    return {"wall": wall, "cpu": _children_cpu() - before}


def _measure(session: Session, scratch: Path, sizes: Sequence[int], rounds: int) -> list[Run]:
    """The cases take turns. An empty cache is slow, and has one round."""
    stored = scratch / "study"
    suggest = "-m", "lazygp_jax.cli", "suggest", "-C", stored

    @functools.cache
    def fill_caches() -> None:
        _process(scratch, "warm", "-c", _OURS, sizes[0], stored)
        _process(scratch, "warm", "-c", _OURS, sizes[-1])
        _process(scratch, "warm", *suggest)
        _process(scratch, "warm", "-c", _TPE, sizes[0])

    def run(turn: int, n: int, process: str) -> Run:
        fill_caches()
        if process == _SUGGEST:
            return _process(scratch, "warm", *suggest)
        if process == "empty cache":
            return _process(scratch, f"empty-{n}", "-c", _OURS, n)
        programs = {"TPE": _TPE, "warm cache": _OURS, **_IMPORTS}
        return _process(scratch, "warm", "-c", programs[process], n)

    runs = []
    for turn in range(rounds):
        studies = ["TPE", "warm cache", "empty cache"] if turn == 0 else ["TPE", "warm cache"]
        runs += session.map(run, turn=[turn], n=sizes, process=studies)
        runs += session.map(run, turn=[turn], n=sizes[:1], process=[_SUGGEST, *_IMPORTS])
    return runs


def processes(config: ConfigDict, session: Session) -> Report:
    refuse_cpu_time(session.cpu_time)
    extras.require("dev", "optuna")
    sizes = sorted(config.step_sizes)
    with tempfile.TemporaryDirectory() as scratch:
        runs = _measure(session, Path(scratch), sizes, config.rounds)

    def median(field: str, n: int, process: str) -> float:
        return float(np.median([run[field] for run in select(runs, n=n, process=process)]))

    rows = []
    for n in sizes:
        for process in dict.fromkeys(run["process"] for run in select(runs, n=n)):
            wall = median("wall", n, process)
            ratio = two_digits(wall / median("wall", n, "TPE")) + "×"
            rows.append([f"{n:,}", process, wall, ratio, median("cpu", n, process)])
    header = ["trials", "process", "seconds", "against TPE", "CPU seconds"]
    return Report({"startup": Table.rounded("Whole processes.", header, rows)})
