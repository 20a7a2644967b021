"""One tuner on one problem."""

from __future__ import annotations

import heapq
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments.harness import peers, tuners
from experiments.tasks import problems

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


def peer_curves(
    peer: str, name: str, seeds: Sequence[int], workers: int, data_dir: Path | None
) -> np.ndarray:
    problem = problems.load(name, data_dir)

    def run(seed: int) -> list[float]:
        tuner = tuners.make(peer, problem.space, seed)
        return regret_curve(tuner, problem, seed, N_TRIALS, workers)

    known = peers.fingerprint(problem.space, problem.regret, problem.noise, N_TRIALS, workers)
    return peers.regrets("regret", peer, (name, known), seeds, run)
