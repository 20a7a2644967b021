"""Whole processes beside Optuna's TPE, from the interpreter's start to its exit."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.harness.tables import figure, markdown
from experiments.harness.timing import seconds

ROUNDS = 3  # the cases take turns, and the median counts
_COLD_ROUNDS = 1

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


class Seconds(NamedTuple):
    wall: float
    cpu: float  # of all threads, and of the process that compiles in the background


def _process(scratch: Path, cache: Path | str, *arguments: object) -> Seconds:
    """At default settings, and with modules byte-compiled as an installer leaves them."""
    unwanted = ("JAX_", "LAZYGP_", "PYTHONDONTWRITEBYTECODE", "OPENBLAS_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(unwanted)}
    environment |= {
        "LAZYGP_COMPILE_CACHE": str(cache),
        "PYTHONPYCACHEPREFIX": str(scratch / "bytecode"),
    }

    def run() -> None:
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(
            command, env=environment, cwd=Path(__file__).parents[3], capture_output=True, text=True
        )
        if done.returncode:
            raise ValueError(f"A timed process failed:\n{done.stderr[-2000:]}")

    before = sum(os.times()[2:4])
    return Seconds(seconds(run), sum(os.times()[2:4]) - before)


def measure(sizes: Sequence[int], rounds: int) -> dict[tuple[str, int], list[Seconds]]:
    """Seconds in each round, by case and number of trials."""
    times: dict[tuple[str, int], list[Seconds]] = {}
    with tempfile.TemporaryDirectory() as folder:
        scratch, few = Path(folder), min(sizes)
        warm, stored = scratch / "warm", scratch / "study"
        suggest = "-m", "lazygp_jax.cli", "suggest", "-C", stored
        # These fill the warm cache and the bytecode's, and are not counted.
        for arguments in ("-c", _OURS, few, stored), ("-c", _OURS, max(sizes)), suggest:
            _process(scratch, warm, *arguments)
        _process(scratch, warm, "-c", _TPE, few)
        for turn in range(rounds):
            cases: dict[tuple[str, int], tuple] = {}
            for n in sizes:
                cases["TPE", n] = warm, "-c", _TPE, n
                cases["warm cache", n] = warm, "-c", _OURS, n
                if turn < _COLD_ROUNDS:
                    cases["empty cache", n] = scratch / f"cold-{turn}-{n}", "-c", _OURS, n
            cases["`lazygp suggest`, warm cache", few] = warm, *suggest
            cases["`import lazygp_jax` alone", few] = warm, "-c", "import lazygp_jax"
            cases["importing JAX and SciPy alone", few] = warm, "-c", "import jax, scipy.linalg"
            for case, arguments in cases.items():
                times.setdefault(case, []).append(_process(scratch, *arguments))
    return times


def run(sizes: Sequence[int] = (100, 1000), rounds: int = ROUNDS) -> str:
    medians = {case: np.median(times, axis=0) for case, times in measure(sizes, rounds).items()}
    rows = []
    for (name, n), (wall, cpu) in sorted(medians.items(), key=lambda item: item[0][1]):
        ratio = figure(wall / medians["TPE", n][0]) + "×"
        rows.append([f"{n:,}", name, float(wall), ratio, float(cpu)])
    return markdown(["trials", "process", "seconds", "against TPE", "CPU seconds"], rows)
