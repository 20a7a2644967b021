"""What keeping a study in a directory costs: python -m benchmarks.storage [FOLDER].

The studies are made in FOLDER, or else in the temporary folder: give one on the disk to measure.
"""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import lazygp_jax as lgp
from experiments.harness.timing import seconds
from lazygp_jax.objectives.functions import levy

SPACE = {f"x{i}": lgp.Float(-10, 10) for i in range(5)}
STEPS, REPEATS = 40, 5


def objective(params: dict[str, float]) -> float:
    return float(levy(np.array(list(params.values()))))


def filled(n: int, directory: Path | None) -> lgp.Study:
    """A study of n random trials, each with the ask and tell lines that a model's trial has."""
    study = lgp.Study(SPACE, direction="minimize", seed=0, directory=directory)
    events = []
    for i, x in enumerate(np.random.default_rng(0).uniform(-10, 10, (n, len(SPACE))).tolist()):
        params, start = dict(zip(SPACE, x, strict=True)), time.time() - n + i
        value = objective(params)
        guess = {"median": value, "lower": value - 1, "upper": value + 1}
        ask = {"time": start, "params": params, "origin": "random", "prediction": guess}
        tell = {"time": start + 0.9, "state": "complete", "value": value, "run_time": 0.9}
        events += [{"op": "ask", "id": i, **ask}, {"op": "tell", "id": i, **tell}]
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
            file.write(b"x" * 250 + b"\n")
            os.fsync(file.fileno())


def _report(what: str, action: Callable[[], object]) -> None:
    print(f"{what}: {statistics.median(seconds(action) for _ in range(REPEATS)):.2f} s")


def _reports(directory: Path | None) -> float:
    """Milliseconds a report, with the default rule, after 1,000 trials that have curves."""
    study = lgp.Study(SPACE, direction="minimize", seed=0, directory=directory, max_steps=50)
    rng = np.random.default_rng(0)

    def result() -> dict:
        params = dict(zip(SPACE, rng.uniform(-10, 10, len(SPACE)).tolist(), strict=True))
        curve = [(step, objective(params) + 100 / step) for step in range(1, 51)]
        if rng.random() < 0.8:
            return {"params": params, "curve": curve[: rng.integers(3, 20)], "state": "stopped"}
        return {"params": params, "curve": curve, "value": curve[-1][1]}

    study.add_all([result() for _ in range(1_000)])
    spent = []
    for _ in range(STEPS):
        trial = study.ask()
        for step in range(1, 51):
            value, start = objective(trial.params) + 100 / step, time.perf_counter()
            is_over = study.report(trial, step, value)
            spent.append(time.perf_counter() - start)
            if is_over:
                break
        else:
            study.tell(trial, value)
    return 1e3 * statistics.mean(spent)


_OPEN = """
import sys, time, lazygp_jax as lgp
start = time.perf_counter()
count = len(lgp.Study.load(sys.argv[1]).trials)
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print(f"opening {count:,} trials: {time.perf_counter() - start:.1f} s, {int(peak) // 1000} MB")
"""


def run(folder: str | None = None) -> None:
    with tempfile.TemporaryDirectory(dir=folder) as name:
        root = Path(name)
        filled(1_000, root / "exp")
        exp = [sys.executable, "-m", "lazygp_jax.cli", "exp", "-C", str(root / "exp")]
        _report("lazygp exp, 1,000 trials", lambda: subprocess.check_output(exp))
        for n in (10_000, 100_000):
            filled(n, root / str(n))
            subprocess.run([sys.executable, "-c", _OPEN, root / str(n)], check=True)
        in_memory, on_disk = _reports(None), _reports(root / "curves")
        print(f"a report at n = 1,000: {in_memory:.2f} ms in memory and {on_disk:.2f} ms stored")

        memory, stored = filled(1_000, None), lgp.Study.load(root / "exp")
        actions = (
            lambda: _step(memory),
            lambda: _step(stored),
            lambda: _bare_writes(root / "bare"),
        )
        # In turns, so that both see the same machine; the first rounds compile.
        ms = 1e3 * np.array([[seconds(action) for action in actions] for _ in range(STEPS)])[3:]
        assert memory.trials[-1].params == stored.trials[-1].params
        in_memory, on_disk, floor = np.median(ms, axis=0)
        print(
            f"a step at n = 1,000: {in_memory:.1f} ms in memory and {on_disk:.1f} ms stored; "
            f"{np.median(ms[:, 1] - ms[:, 0]):.1f} ms more, where two bare synced writes take "
            f"{floor:.1f} ms"
        )


if __name__ == "__main__":
    run(*sys.argv[1:2])
