"""Trial quality: our regret beside the peers', as a score, a table and plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from experiments.benchmarks import runs
from experiments.harness import tuners
from experiments.harness.tables import markdown
from experiments.tasks import problems

PEERS = ("random", "optuna_tpe", "optuna_gp")
PEER_SEEDS = range(10)
CHECKPOINTS = (30, 100)

Curves = dict[str, np.ndarray]  # by tuner: the geometric mean regret after each trial


def geometric_mean(values: Any, axis: Any = None) -> Any:
    return np.exp(np.mean(np.log(values), axis=axis))


def floor(name: str, data_dir: Path | None) -> float:
    """A thousandth of random search's median regret after 100 trials: no credit is given below."""
    final = runs.peer_curves("random", name, PEER_SEEDS, 1, data_dir)[:, -1]
    return 1e-3 * float(np.median(final))


def measure(
    name: str,
    tuner: str,
    seeds: Sequence[int],
    workers: int,
    data_dir: Path | None,
    options: Mapping[str, Any],
) -> Curves:
    problem = problems.load(name, data_dir)
    found = {peer: runs.peer_curves(peer, name, PEER_SEEDS, workers, data_dir) for peer in PEERS}
    found[tuner] = np.array(
        [
            runs.regret_curve(
                tuners.make(tuner, problem.space, seed, **options),
                problem,
                seed,
                runs.N_TRIALS,
                workers,
            )
            for seed in tqdm(seeds, name, leave=False, disable=None)
        ]
    )
    least = floor(name, data_dir)
    return {who: geometric_mean(np.maximum(regret, least), axis=0) for who, regret in found.items()}


def table(results: Mapping[str, Curves]) -> str:
    """Each tuner's regret as a ratio to Optuna GP's, and the scores of each group of problems."""
    others = [who for who in next(iter(results.values())) if who != "optuna_gp"][::-1]
    columns = [(who, trials) for who in others for trials in CHECKPOINTS]
    ratios = {
        name: [curves[who][n - 1] / curves["optuna_gp"][n - 1] for who, n in columns]
        for name, curves in results.items()
    }
    groups = {
        "standard": problems.STANDARD,
        "real tables": problems.TABLES,
        "extra": problems.EXTRA,
    }
    for group, names in groups.items():
        if set(names) <= set(results):
            ratios[f"**score, {group}**"] = geometric_mean([ratios[name] for name in names], axis=0)
    header = ["problem", *(f"{who} at {trials}" for who, trials in columns)]
    return markdown(header, [[name, *row] for name, row in ratios.items()])


def plot(results: Mapping[str, Curves], path: Path) -> None:
    from matplotlib.figure import Figure

    height = len(results) // 4 + 1
    figure = Figure(figsize=(12, 2.5 * height), layout="constrained")
    panels = figure.subplots(height, 4).ravel()
    for axes, (name, curves) in zip(panels, results.items(), strict=False):
        for (who, curve), colour in zip(curves.items(), ("0.6", "C2", "C0", "C3"), strict=True):
            axes.semilogy(np.arange(1, len(curve) + 1), curve, colour, label=who)
        axes.set(title=name, xlabel="trials", ylabel="regret")
    for axes in panels[len(results) :]:
        axes.axis("off")
    panels[len(results)].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
