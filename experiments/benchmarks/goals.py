"""Fronts, limits and trees: our regret after 30 and 100 trials, beside the peers'."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments.benchmarks import goal_players
from experiments.harness import comparison, peers, tuners
from experiments.harness.comparison import Peers, Results
from experiments.harness.report import Report, Table, panels
from experiments.harness.scores import geometric_mean, task_seed
from experiments.harness.session import Session
from experiments.harness.tuners import Entry
from experiments.tasks import goals
from lazygp_jax import extras

_CHECKPOINTS = (30, 100)
# The slow peers take a minute or so a run, and have fewer seeds.
_FLAT_PEERS = (
    tuners.OPTUNA_GP.but(n_seeds=2),
    tuners.TPE.but(n_seeds=10),
    tuners.RANDOM.but(n_seeds=10),
)
_TREE_PEERS = (
    Entry("smac", "SMAC", role="peer", n_seeds=2),
    tuners.TPE.but(n_seeds=5),
    tuners.RANDOM.but(n_seeds=5),
)


def _table(caption: str, names: Sequence[str], results: Results) -> Table:
    header = ["", *(f"after {n}" for n in _CHECKPOINTS)]
    header += [f"{name}, {_CHECKPOINTS[-1]}" for name in names]
    rows = [
        [who.label, *geometric_mean(found, axis=(0, 1)), *geometric_mean(found, axis=1)[:, -1]]
        for who, found in results.items()
    ]
    return Table.rounded(caption, header, rows)


def _plot(names: Sequence[str], results: Results) -> Figure:
    figure, (axes,) = panels()
    for who, found in results.items():
        axes.semilogx(geometric_mean(found, axis=1)[:, -1], names, "o", label=who.label)
    axes.set(xlabel=f"regret after {_CHECKPOINTS[-1]} trials (less is better)")
    axes.legend(fontsize=8)
    return figure


def _report(kind: str, entries: Sequence[Entry], config: ConfigDict, session: Session) -> Report:
    names = comparison.tasks(config, goals.groups(kind))
    data_dir = session.require_folder("hpo")

    def play(who: Entry, name: str, seed: int) -> list[float]:
        task = goals.load(kind, name, data_dir)
        outputs = goal_players.outputs(who, task, task_seed(name, seed), _CHECKPOINTS[-1])
        return [task.regret(np.array(outputs[:n])) for n in _CHECKPOINTS]

    def fingerprint(name: str) -> str:
        task = goals.load(kind, name, data_dir)
        return peers.fingerprint(task.space, task.evaluate, _CHECKPOINTS)

    results = comparison.compare(config, session, names, play, Peers(kind, entries, fingerprint))
    caption = comparison.caption(config, "Regret after so many trials.")
    return Report({"regret": _table(caption, names, results)}, {"regret": _plot(names, results)})


def fronts(config: ConfigDict, session: Session) -> Report:
    extras.require("dev", "moocore")
    return _report("fronts", _FLAT_PEERS, config, session)


def limits(config: ConfigDict, session: Session) -> Report:
    return _report("limits", _FLAT_PEERS, config, session)


def trees(config: ConfigDict, session: Session) -> Report:
    return _report("trees", _TREE_PEERS, config, session)
