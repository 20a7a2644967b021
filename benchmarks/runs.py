"""One tuner on one problem, with the peers' results kept on disk."""

from __future__ import annotations

import heapq
import importlib.metadata
import json
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import problems, tuners

PEER_RESULTS = Path(__file__).parent / "peer_results"
N_TRIALS = 100


def regret_curve(
    tuner: tuners.Tuner, problem: problems.Problem, seed: int, n_trials: int, workers: int = 1
) -> list[float]:
    """After each result, the true regret of the trial that looks best so far.

    Workers are simulated. The i-th trial's log-normal duration and its noise depend on the seed
    alone, so that every tuner meets the same schedule.
    """
    durations = np.random.default_rng([seed, 1]).lognormal(0, 0.75, n_trials)
    noise = np.random.default_rng([seed, 2]).normal(0, problem.noise, n_trials)
    running: list[tuple[float, int, Any, dict[str, Any]]] = []
    curve: list[float] = []
    now, best = 0.0, (np.inf, np.inf)
    while len(curve) < n_trials:
        while len(running) < workers and (index := len(curve) + len(running)) < n_trials:
            heapq.heappush(running, (now + durations[index], index, *tuner.ask()))
        now, index, handle, params = heapq.heappop(running)
        regret = problem.regret(params)
        tuner.tell(handle, regret + noise[index])
        best = min(best, (regret + noise[index], regret))
        curve.append(best[1])
    return curve


def task_seed(name: str, seed: int) -> int:
    """Tasks of one table share their points, so one seed would give them all the same start."""
    return zlib.crc32(f"{name} {seed}".encode())


def kept(kind: str, key: Sequence[Any], make: Any) -> Any:
    """Kept in one file for each benchmark, and used only with the same version of Optuna."""
    path, key = PEER_RESULTS / f"{kind}.jsonl", [*key, importlib.metadata.version("optuna")]
    for line in path.read_text().splitlines() if path.exists() else ():
        if (entry := json.loads(line))[0] == key:
            return entry[1]
    found = make()
    with path.open("a") as file:
        file.write(json.dumps([key, found], separators=(",", ":")) + "\n")
    return found


def stored(
    folder: str, name: str, seeds: Sequence[int], run: Callable[[int], Sequence[float]]
) -> np.ndarray:
    """A peer's regrets, [seed, checkpoint]. Only the seeds that are not on disk are run."""
    path = PEER_RESULTS / folder / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    curves = {kept["seed"]: kept["regret"] for kept in map(json.loads, lines)}
    for seed in sorted(set(seeds) - set(curves)):
        curves[seed] = [float(f"{regret:.4g}") for regret in run(seed)]
        line = {
            "seed": seed,
            "optuna": importlib.metadata.version("optuna"),
            "regret": curves[seed],
        }
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            file.write(json.dumps(line, separators=(",", ":")) + "\n")
    return np.array([curves[seed] for seed in seeds])


def peer_curves(
    peer: str, name: str, seeds: Sequence[int], workers: int, data_dir: Path | None
) -> np.ndarray:
    def run(seed: int) -> list[float]:
        problem = problems.load(name, data_dir)
        return regret_curve(
            tuners.make(peer, problem.space, seed), problem, seed, N_TRIALS, workers
        )

    return stored(f"{peer}-{workers}", name, seeds, run)
