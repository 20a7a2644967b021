"""Good settings from earlier work, as a kernel density over the space's coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lazygp_jax.search.options import Options
from lazygp_jax.space.encoding import Params, Space

CONCENTRATION = 0.6  # the share of a bump that lies on its centre's category
LOYALTY = CONCENTRATION  # its released name
_LEAST_BANDWIDTH = 0.1  # earlier work was on other problems, so it is never taken as exact
_DECAY_ROUNDS = {"exponential": 1.0, "slow": 8.0}


class Prior:
    def __init__(self, space: Space, settings: Sequence[Params]) -> None:
        self.space = space
        x = space.encode(settings, masked=False)
        x = np.where(self.space.categorical, x, x.clip(0, 1))
        given = np.array([[name in params for name in space] for params in settings])
        self.centres = np.where(given, x, np.nan)
        deviation = np.ma.masked_invalid(self.centres).std(axis=0).filled(0)
        scott = deviation * len(settings) ** (-1 / (len(space) + 4))
        self.bandwidth = np.maximum(scott, _LEAST_BANDWIDTH)

    def draw(self, rng: np.random.Generator, *, typical: bool = False) -> Params:
        """A draw from the density or, if `typical`, the setting closest to all the others."""
        d = len(self.space)
        uniform = self.space.at(rng.random(d))
        if typical:
            steps = np.abs(self.centres[:, None] - self.centres[:200])
            x = self.centres[np.nansum(steps.clip(0, 1), axis=(1, 2)).argmin()]
        else:
            centre = rng.choice(self.centres)
            moved = 1 - np.abs(
                1 - np.abs(centre + self.bandwidth * rng.normal(size=d))
            )  # reflected
            x = np.where(
                self.space.categorical,
                np.where(rng.random(d) < CONCENTRATION, centre, uniform),
                moved,
            )
        return self.space.decode(np.where(np.isnan(x), uniform, x))


def strength(options: Options, epoch: int) -> float:
    """The prior's share of the acquisition's weight, `epoch` rounds after the model's first."""
    return options.prior_rate * math.exp(-epoch / _DECAY_ROUNDS[options.prior_decay])
