"""ARLBench's sweeps of PPO, in which each configuration was run on ten seeds."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

from experiments.harness.scores import relative_regret
from experiments.tasks import lookup

TASKS = {
    "development": ["atari_qbert", "brax_ant", "cc_pendulum", "cc_acrobot"],
    "held_out": [
        "atari_battle_zone",
        "atari_double_dunk",
        "brax_hopper",
        "brax_humanoid",
        "cc_continuous_mountain_car",
        "cc_mountain_car",
        "minigrid_door_key",
        "minigrid_four_rooms",
    ],
}
_CLIPPED_AT = 0.95  # a quantile of the losses


@functools.cache
def _load(name: str, data_dir: Path) -> tuple[np.ndarray, np.ndarray]:
    """Points in the cube, and their final losses [point, seed]."""
    table = np.load(data_dir / "sweeps/arlbench_ppo.npz")
    losses = -table[f"{name}__returns"][..., -1].astype(float)
    worst = np.nanquantile(losses, _CLIPPED_AT)
    return lookup.scaled_by_rank(table[f"{name}__X"]), np.fmin(losses, worst)


class Job:
    """A point gets the nearest configuration's result, on a seed that it has not had yet."""

    def __init__(self, name: str, seed: int, data_dir: Path) -> None:
        self._x, losses = _load(name, data_dir)
        self._losses = np.random.default_rng(seed).permuted(losses, axis=1)
        self._used = np.zeros(len(losses), int)
        self.space = lookup.cube(self._x.shape[1])

    def _nearest(self, params: dict[str, float]) -> int:
        return int(((self._x - lookup.point(params)) ** 2).sum(1).argmin())

    def __call__(self, params: dict[str, float]) -> float:
        row = self._nearest(params)
        self._used[row] += 1
        n_seeds = self._losses.shape[1]
        return float(self._losses[row, self._used[row] % n_seeds])

    def regret(self, params: dict[str, float]) -> float:
        means = self._losses.mean(1)
        return float(relative_regret(means[self._nearest(params)], means.min(), np.median(means)))
