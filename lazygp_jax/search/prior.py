"""The defaults, and good settings from earlier work, as a kernel density over coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from lazygp_jax.search.settings import Options
from lazygp_jax.space.encoding import Params, Space

CONCENTRATION = 0.6  # the share of a bump that lies on its centre's category
LOYALTY = CONCENTRATION  # its released name
_LEAST_BANDWIDTH = 0.1  # earlier work was on other problems, so it is never taken as exact
_DEFAULTS_BANDWIDTH = 0.15  # of a range, for a default that has no spread of its own
_LEAST_DISTINCT = 5  # values, for an adaptive bandwidth
_NARROWEST = 1e-6
_MOST_COMPARED = 200  # settings, in finding the typical one
_DECAY_ROUNDS = {"exponential": 1.0, "slow": 8.0}  # the paper's, and one that pays more


def _local_bandwidth(values: np.ndarray, usual: float) -> np.ndarray:
    """For each value, half the stretch that its nearest others take up, so that the density
    follows their histogram at every scale. A few values are too few for that."""
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < _LEAST_DISTINCT:
        return np.full(len(values), usual)
    place = np.searchsorted(distinct, values)
    reach = round(math.sqrt(len(distinct)) / 2)
    below, above = (distinct.take(place + step, mode="clip") for step in (-reach, reach))
    return np.clip((above - below) / 2, _NARROWEST, usual)


def _bumps(
    space: Space, settings: Sequence[Params], adaptive: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Their centres, and their widths."""
    x = space.encode(settings, masked=False)
    x = np.where(space.categorical, x, x.clip(0, 1))
    given = np.array([[name in params for name in space] for params in settings])
    centres = np.where(given, x, np.nan)
    deviation = np.ma.masked_invalid(centres).std(axis=0).filled(0)
    scott = deviation * len(settings) ** (-1 / (len(space) + 4))
    bandwidth = np.maximum(scott, _LEAST_BANDWIDTH)
    if adaptive:
        bandwidth = np.column_stack([*map(_local_bandwidth, centres.T, bandwidth)])
    return centres, bandwidth


def _width_of_defaults(space: Space) -> np.ndarray:
    spreads = np.array([getattr(kind, "spread", None) for kind in space.values()], float)
    width = np.where(np.isnan(spreads), _DEFAULTS_BANDWIDTH, spreads / space.stretch)
    # On a grid, the next level stays within reach.
    least = [0.5 / axis.levels if axis.levels else _NARROWEST for axis in space.axes]
    return np.clip(width, least, 1)


class Prior:
    """It has a bump at each of the settings, and one at the space's defaults."""

    def __init__(self, space: Space, settings: Sequence[Params], adaptive: bool = False) -> None:
        self.space = space
        self._n_settings = len(settings)
        self.centres = self.bandwidth = np.empty((0, len(space)))
        if settings:
            self.centres, self.bandwidth = _bumps(space, settings, adaptive)
        if space.defaults:
            widths = np.broadcast_to(self.bandwidth, self.centres.shape)
            self.bandwidth = np.vstack([widths, _width_of_defaults(space)])
            self.centres = np.vstack([self.centres, space.default_coordinates])

    def draw(self, rng: np.random.Generator, *, typical: bool = False) -> Params:
        """A draw from the density or, if `typical`, the setting closest to all the others."""
        d = len(self.space)
        uniform = self.space.at(rng.random(d))
        if typical and self._n_settings:
            settings = self.centres[: self._n_settings]
            steps = np.abs(settings[:, None] - settings[:_MOST_COMPARED])
            x = settings[np.nansum(steps.clip(0, 1), axis=(1, 2)).argmin()]
        else:
            i = rng.integers(len(self.centres))
            centre = self.centres[i]
            width = np.broadcast_to(self.bandwidth, self.centres.shape)[i]
            moved = 1 - np.abs(1 - np.abs(centre + width * rng.normal(size=d)))  # reflected
            x = np.where(
                self.space.categorical,
                np.where(rng.random(d) < CONCENTRATION, centre, uniform),
                moved,
            )
        return self.space.decode(np.where(np.isnan(x), uniform, x))


def schedule(options: Options) -> Callable[[int], float]:
    """The prior's share of the acquisition's weight, so many rounds after the model's first."""
    rate = options.prior_rate
    rounds = _DECAY_ROUNDS[options.prior_decay]
    return lambda epoch: rate * math.exp(-epoch / rounds)


def strength(options: Options, epoch: int) -> float:
    return schedule(options)(epoch)
