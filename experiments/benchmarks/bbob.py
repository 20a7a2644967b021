"""Long runs on COCO's 24 BBOB functions, beside CMA-ES, TPE and random search."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from ml_collections import ConfigDict

import lazygp_jax as lgp
from experiments.harness import comparison, peers, tuners
from experiments.harness.comparison import Peers, Results
from experiments.harness.report import Report, Table
from experiments.harness.scores import geometric_mean
from experiments.harness.session import Session
from experiments.harness.tuners import Entry, Params, Setup
from experiments.harness.usage import UsageError
from lazygp_jax import extras

_DIMENSIONS = 10
_SPACE = {f"x{i}": lgp.Float(-5, 5) for i in range(_DIMENSIONS)}
_CHECKPOINTS = (100, 300, 1000)
_PEERS = (tuners.CMA_ES, tuners.TPE, tuners.RANDOM)
_LEAST_REGRET = 1e-8
_FLOOR_SHARE = 1e-3  # of random search's last regret, so that the easiest functions do not decide
_SEEDS_AN_INSTANCE = 100
_GROUPS = {
    "separable": range(1, 6),
    "moderately conditioned": range(6, 10),
    "ill conditioned": range(10, 15),
    "multimodal, with structure": range(15, 20),
    "multimodal, weak structure": range(20, 25),
    "**all**": range(1, 25),
}
TASKS = {"all": [f"f{number}" for number in _GROUPS["**all**"]]}


class _Function:
    def __init__(self, name: str, instance: int) -> None:
        import cocoex

        self.number = int(name.removeprefix("f"))
        self._problem = cocoex.BareProblem("bbob", self.number, _DIMENSIONS, instance)
        self.minimum = self._problem.best_value()

    def regret(self, params: Params) -> float:
        return float(self._problem(np.array([params[name] for name in _SPACE])) - self.minimum)


def regrets(
    who: Entry, name: str, instance: int, checkpoints: Sequence[int] = _CHECKPOINTS
) -> list[float]:
    function = _Function(name, instance)
    tuner = who.start(Setup(_SPACE, _SEEDS_AN_INSTANCE * instance + function.number))
    found = []
    for _ in range(checkpoints[-1]):
        handle, params = tuner.ask()
        found.append(function.regret(params))
        tuner.tell(handle, found[-1] + function.minimum)
    return [max(min(found[:n]), _LEAST_REGRET) for n in checkpoints]


def _shares(results: Results) -> dict[Entry, np.ndarray]:
    """Regret as a share of the best peer's: [function, checkpoint]."""
    floor = _FLOOR_SHARE * np.array(results[tuners.RANDOM])[..., -1:]
    scores = {
        who: geometric_mean(np.maximum(found, floor), axis=1) for who, found in results.items()
    }
    best_peer = np.min([score for who, score in scores.items() if who.role == "peer"], axis=0)
    return {who: score / best_peer for who, score in scores.items() if who.role != "peer"}


def long_runs(config: ConfigDict, session: Session) -> Report:
    """The seed is the functions' instance."""
    names = comparison.tasks(config, TASKS)
    if config.seeds != 1 or config.first_seed == 0:
        raise UsageError("bbob runs one instance, from 1 up. Choose it with --config.first_seed.")
    if tuners.RANDOM.name not in config.peers:
        raise UsageError("Keep random in --config.peers: it sets the least regret that counts.")
    extras.require("dev", "cocoex")

    def fingerprint(name: str) -> str:
        return peers.fingerprint(_SPACE, _Function(name, config.first_seed).regret, _CHECKPOINTS)

    rivals = Peers("bbob", _PEERS, fingerprint)
    shares = _shares(comparison.compare(config, session, names, regrets, rivals))
    header = ["functions"]
    for who in shares:
        prefix = f"{who.label}, " if len(shares) > 1 else ""
        header += [f"{prefix}after {n:,}" for n in _CHECKPOINTS]
    rows = []
    for group, numbers in _GROUPS.items():
        members = np.isin(names, [f"f{number}" for number in numbers])
        if members.any():
            cells = [geometric_mean(share[members], axis=0) for share in shares.values()]
            rows.append([group, *np.ravel(cells)])
    caption = comparison.caption(config, "Regret as a share of the best peer's on each function.")
    return Report({"regret": Table.rounded(caption, header, rows)})
