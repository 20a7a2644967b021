"""Regret against trials on test functions and real tables, as a ratio to Optuna GP's."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.harness import comparison, peers, tuners
from experiments.harness.comparison import Peers
from experiments.harness.report import Report, Table
from experiments.harness.scores import geometric_mean
from experiments.harness.session import Session
from experiments.harness.tuners import Entry, Params, Setup, Tuner
from experiments.harness.usage import UsageError
from experiments.tasks import problems
from experiments.tasks.problems import Problem

_N_TRIALS = 100
_CHECKPOINTS = (30, 100)
_PEER_SEEDS = 10
_BASELINE = tuners.OPTUNA_GP.but(n_seeds=_PEER_SEEDS)
_RANDOM = tuners.RANDOM.but(n_seeds=_PEER_SEEDS)
_PEERS = (_BASELINE, tuners.TPE.but(n_seeds=_PEER_SEEDS), _RANDOM)
_FLOOR_SHARE = 1e-3
_DURATION_SPREAD = 0.75  # of its logarithm
_SCORED = {"standard": problems.STANDARD, "real tables": problems.TABLES, "extra": problems.EXTRA}
_COLOURS = {"random": "0.6", "TPE": "C2", "Optuna GP": "C0", "ours": "C3"}
_OTHER_COLOURS = ("C1", "C4", "C5", "C6")
_PANELS_ACROSS = 4

Curves = dict[str, np.ndarray]  # by a tuner's label: the geometric mean regret after each trial


def simulate(
    tuner: Tuner, problem: Problem, seed: int, n_trials: int, workers: int = 1
) -> list[float]:
    """After each result, the true regret of the trial that looks best so far.

    Workers are simulated. The i-th trial's log-normal duration and its noise depend on the seed
    alone, so that every tuner meets the same schedule.
    """
    durations = np.random.default_rng([seed, 1]).lognormal(0, _DURATION_SPREAD, n_trials)
    noise = np.random.default_rng([seed, 2]).normal(0, problem.noise, n_trials)
    running: list[tuple[float, int, Any, Params]] = []
    curve: list[float] = []
    now = 0.0
    best = (np.inf, np.inf)  # as seen, and in truth
    while len(curve) < n_trials:
        while len(running) < min(workers, n_trials - len(curve)):
            index = len(curve) + len(running)
            heapq.heappush(running, (now + durations[index], index, *tuner.ask()))
        now, index, handle, params = heapq.heappop(running)
        regret = problem.regret(params)
        seen = regret + noise[index]
        tuner.tell(handle, seen)
        best = min(best, (seen, regret))
        curve.append(best[1])
    return curve


def _game(data_dir: Path | None, workers: int) -> tuple[comparison.Play, Peers]:
    def play(who: Entry, name: str, seed: int) -> list[float]:
        problem = problems.load(name, data_dir)
        return simulate(who.start(Setup(problem.space, seed)), problem, seed, _N_TRIALS, workers)

    def fingerprint(name: str) -> str:
        problem = problems.load(name, data_dir)
        return peers.fingerprint(problem.space, problem.regret, problem.noise, _N_TRIALS, workers)

    return play, Peers("regret", _PEERS, fingerprint)


def floor(name: str, data_dir: Path | None = None) -> float:
    """A share of random search's median regret after 100 trials: no credit is given below."""
    play, rivals = _game(data_dir, workers=1)
    curves = comparison.stored(rivals, _RANDOM, name, (), play)
    return _FLOOR_SHARE * float(np.median([curve[-1] for curve in curves]))


def table(caption: str, results: Mapping[str, Curves]) -> Table:
    """Each tuner's regret as a ratio to Optuna GP's, and the scores of each group of problems."""
    others = [who for who in next(iter(results.values())) if who != _BASELINE.label]
    columns = list(itertools.product(others, _CHECKPOINTS))
    ratios = {
        name: [curves[who][n - 1] / curves[_BASELINE.label][n - 1] for who, n in columns]
        for name, curves in results.items()
    }
    for group, names in _SCORED.items():
        if set(names) <= set(results):
            ratios[f"**score, {group}**"] = geometric_mean([ratios[name] for name in names], axis=0)
    header = ["problem", *(f"{who} at {trials}" for who, trials in columns)]
    return Table.rounded(caption, header, [[name, *row] for name, row in ratios.items()])


def _plot(results: Mapping[str, Curves]) -> Figure:
    height = len(results) // _PANELS_ACROSS + 1  # one more panel holds the legend
    figure = Figure(figsize=(12, 2.5 * height), layout="constrained")
    grid = figure.subplots(height, _PANELS_ACROSS).ravel()
    for axes, (name, curves) in zip(grid, results.items(), strict=False):
        spare = itertools.cycle(_OTHER_COLOURS)
        for who, curve in reversed(curves.items()):
            colour = _COLOURS.get(who) or next(spare)
            axes.semilogy(np.arange(1, len(curve) + 1), curve, colour, label=who)
        axes.set(title=name, xlabel="trials", ylabel="regret")
    for axes in grid[len(results) :]:
        axes.axis("off")
    grid[len(results)].legend(*grid[0].get_legend_handles_labels(), loc="center", frameon=False)
    return figure


def ratios(config: ConfigDict, session: Session) -> Report:
    names = comparison.tasks(config, problems.GROUPS)
    if _BASELINE.name not in config.peers:
        raise UsageError(f"Keep {_BASELINE.name} in --config.peers: each cell is a ratio to it.")
    for name in names:  # a missing table should stop the run now, not in ten minutes
        problems.load(name, session.data_dir)
    if any(name in problems.TABLES for name in names):
        session.require_folder("tabular")
    results = comparison.compare(config, session, names, *_game(session.data_dir, config.workers))

    curves = {}
    for i, name in enumerate(names):
        least = floor(name, session.data_dir)
        curves[name] = {
            who.label: geometric_mean(np.maximum(found[i], least), axis=0)
            for who, found in results.items()
        }
    caption = comparison.caption(config, "Regret as a ratio to that of Optuna's GP.")
    return Report({"regret": table(caption, curves)}, {"regret": _plot(curves)})
