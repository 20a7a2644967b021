"""Published grids of learning rate and batch size, at many sizes of language model.

    task = grids.load("dense_tokens", data_dir)
    steps = task.train({"lr": 1e-3, "batch_size": 128} | task.ladder.small[0])

N is in millions of parameters (the active ones, in a mixture of experts), and D in billions of
tokens. The space is the least box that holds the grid of every size on the ladder.
"""

from __future__ import annotations

import csv
import functools
import gzip
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import RegularGridInterpolator, griddata

from experiments.tasks.scaling.ladder import Ladder, Params, Size, log
from lazygp_jax import Step

AXES = ("lr", "batch_size")
Pair = tuple[int, int]  # N and D

_DIVERGED = 1.5  # times the size's best loss
_LEAST_CURVATURE = 1e-3  # loss for a squared doubling, so that no unmeasured point ties the best
_MEDIAN_SIDE = 41  # points on each axis, over which the median is taken

# The table, the small sizes, and last the target.
LADDERS: dict[str, dict[str, tuple[str, list[Pair]]]] = {
    "development": {
        "dense_tokens": ("steplaw_dense", [(215, 4), (215, 11), (215, 20), (215, 100)]),
        "dense_both": ("steplaw_dense", [(215, 4), (268, 5), (429, 8), (537, 10), (1074, 20)]),
        "dense_long": ("steplaw_dense", [(215, 11), (268, 14), (429, 23), (537, 50)]),
        "moe_tokens": ("steplaw_moe", [(188, 2), (188, 4), (188, 8), (188, 20)]),
        "moe_both": ("steplaw_moe", [(188, 2), (233, 4), (590, 8), (1241, 20)]),
        "oellm_both": ("oellm_english", [(48, 6), (124, 12), (302, 30), (589, 50), (1714, 120)]),
        "oellm_tokens": ("oellm_english", [(124, 6), (124, 12), (124, 30), (124, 50), (124, 300)]),
        "oellm_model": ("oellm_english", [(48, 50), (124, 50), (302, 50), (983, 50)]),
    },
    "aside": {
        "dense_aside_tokens": ("steplaw_dense", [(268, 5), (268, 14), (268, 25), (268, 80)]),
        "dense_aside_both": ("steplaw_dense", [(215, 4), (268, 5), (429, 8), (537, 28)]),
        "moe_aside": ("steplaw_moe", [(233, 2), (233, 4), (233, 8), (233, 20)]),
        "oellm_aside": ("oellm_english", [(48, 12), (124, 20), (302, 50), (589, 200)]),
    },
}
NAMES = {group: tuple(ladders) for group, ladders in LADDERS.items()}


def _quadratic_terms(x: np.ndarray) -> np.ndarray:
    a, b = np.moveaxis(x, -1, 0)
    return np.stack([a * a, b * b, a * b, a, b, np.ones_like(a)], axis=-1)


class Surface:
    """One size's loss, against the base-2 logs of the rate and the batch size.

    It is bilinear between the measured cells. Beyond them it rises from the grid's edge as a
    quadratic fitted to the grid does, and never falls. Divergence is a cliff: a point gets a
    diverged cell's loss only where that is its nearest cell.
    """

    def __init__(self, cells: np.ndarray, losses: np.ndarray) -> None:
        self.cells = cells
        self.losses = losses
        self._has_diverged = losses > _DIVERGED * losses.min()
        sound = cells[~self._has_diverged]
        sound_losses = losses[~self._has_diverged]
        self._quadratic = np.linalg.lstsq(_quadratic_terms(sound), sound_losses, rcond=None)[0]

        axes = [np.unique(column) for column in cells.T]
        lattice = np.array(list(itertools.product(*axes)))
        values = griddata(sound, sound_losses, lattice)
        for i in np.flatnonzero(np.isnan(values)):
            nearest = np.linalg.norm(sound - lattice[i], axis=1).argmin()
            values[i] = sound_losses[nearest] + self._rise(sound[nearest], lattice[i])
        self._within = RegularGridInterpolator(axes, values.reshape(len(axes[0]), -1))

    def _rise(self, start: np.ndarray, end: np.ndarray) -> float:
        fitted = (_quadratic_terms(end) - _quadratic_terms(start)) @ self._quadratic
        curvatures = np.maximum(self._quadratic[: len(AXES)], _LEAST_CURVATURE)
        return max(fitted, curvatures @ (end - start) ** 2)

    def __call__(self, x: np.ndarray) -> float:
        nearest = np.linalg.norm(self.cells - x, axis=1).argmin()
        if self._has_diverged[nearest]:
            return float(self.losses[nearest])
        edge = np.clip(x, self.cells.min(0), self.cells.max(0))
        return float(self._within(edge)[0] + self._rise(edge, x))


class Grids(NamedTuple):
    space: dict[str, Any]  # without the sizes
    ladder: Ladder  # with N or D alone, where only one varies
    pairs: list[Pair]  # these two are in the order of ladder.sizes
    surfaces: list[Surface]

    def _index(self, params: Params) -> int:
        return self.ladder.sizes.index(self.ladder.size_of(params))

    def cost(self, size: Size) -> float:
        n, d = self.pairs[self._index(size)]
        return float(n * d)

    def loss(self, params: Params) -> float:
        """`params` includes the sizes."""
        return self.surfaces[self._index(params)](np.log2([params[axis] for axis in AXES]))

    def train(self, params: Params) -> Iterator[Step]:
        yield Step(self.loss(params), cost=self.cost(self.ladder.size_of(params)))

    def judge(self, params: Params) -> float:
        return self.loss({**params, **self.ladder.target})

    def landmarks(self) -> tuple[float, float]:
        """The target's best loss, and its median over the space."""
        sides = [np.geomspace(kind.low, kind.high, _MEDIAN_SIDE) for kind in self.space.values()]
        target = self.surfaces[-1]
        losses = [target(np.log2(point)) for point in itertools.product(*sides)]
        return float(target.losses.min()), float(np.median(losses))


@functools.cache
def _measured(path: Path) -> dict[Pair, tuple[np.ndarray, np.ndarray]]:
    by_size: dict[Pair, list[list[str]]] = {}
    with gzip.open(path, "rt") as file:
        for row in csv.DictReader(file):
            n = round(float(row.get("N_active") or row["N"]) / 1e6)
            d = round(float(row["D"]) / 1e9)
            batch_size = row.get("batch_size") or row["bs"]
            loss = row.get("smooth_loss") or row["loss"]
            by_size.setdefault((n, d), []).append([row["lr"], batch_size, loss])
    tables = {pair: np.array(rows, float) for pair, rows in by_size.items()}
    return {pair: (table[:, :-1], table[:, -1]) for pair, table in tables.items()}


@functools.cache
def load(name: str, data_dir: Path | str) -> Grids:
    table, pairs = (LADDERS["development"] | LADDERS["aside"])[name]
    by_size = _measured(Path(data_dir) / "sweeps" / f"{table}.csv.gz")
    measured = [by_size[pair] for pair in pairs]
    columns = np.concatenate([cells for cells, _ in measured]).T.tolist()
    space = {axis: log(min(each), max(each)) for axis, each in zip(AXES, columns, strict=True)}
    scales = dict(zip(("N", "D"), zip(*pairs, strict=True), strict=True))
    ladder = Ladder.of(**{key: values for key, values in scales.items() if len(set(values)) > 1})
    surfaces = [Surface(np.log2(cells), losses) for cells, losses in measured]
    return Grids(space, ladder, pairs, surfaces)
