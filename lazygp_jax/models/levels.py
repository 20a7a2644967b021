"""The best loss that a size allows, at sizes that have not been run.

It is a power law above a floor: log(loss - floor) is linear in the log sizes, but for a bend that
may grow with the distance. A few sizes cannot tell where the floor is, so the belief averages over
floors, from just under the best loss to so far below it that the loss itself is linear.
"""

from __future__ import annotations

import itertools

import numpy as np

from lazygp_jax.models import dense_gp

_EXPONENTS = np.geomspace(0.03, 2, 12)  # each puts the floor somewhere, given the losses' range
# How far the law strays over the distance between the sizes that were run, as a share of its own
# fall over that distance, and the prior chance of each.
_BENDS = {0.02: 0.3, 0.06: 0.35, 0.2: 0.25, 0.6: 0.1}
_ROUGH_SHARE = 0.05  # of that variance is each size's own
_LINE_DEVIATION = 3.0  # of the level, and of each slope, in the same unit
_BEND_LENGTH = 2.0  # also in that distance
_GREATEST_FALL = 5.0  # in log(loss - floor), over that distance
_FREEDOM = 4  # of the draws' tails, since all of this is only a guess at the form


def _bend(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    no_categories = np.zeros(a.shape[1], bool)
    lengthscale = np.full(a.shape[1], _BEND_LENGTH)
    smooth = dense_gp.correlation(a, b, lengthscale, no_categories)
    # Over a distance of 1 the smooth part is nearly a line, and this makes up for that.
    return (2 * _BEND_LENGTH) ** 2 * smooth + _ROUGH_SHARE * (a[:, None] == b).all(axis=2)


def sample(
    rng: np.random.Generator,
    s: np.ndarray,
    losses: np.ndarray,
    errors: np.ndarray,
    at: np.ndarray,
    *,
    usual_change: float,
    count: int,
) -> np.ndarray:
    """Draws of the best loss at the log sizes `at` [scales].

    Args:
        s, losses, errors: the log sizes that were run [n, scales], and the best loss at each with
            its standard error.
        usual_change: how much the loss might change as the size grows by a factor of e, where only
            one size has been run.
    """
    tails = rng.standard_t(_FREEDOM, count)
    if len(s) == 1:
        return losses[0] + tails * np.hypot(errors[0], usual_change * np.linalg.norm(at - s[0]))
    width = np.linalg.norm(np.ptp(s, axis=0))
    points = (np.vstack([s, at]) - s.mean(axis=0)) / width
    line = _LINE_DEVIATION**2 * (1 + points @ points.T)
    bend = _bend(points, points)
    loss_range = np.hypot(np.ptp(losses), 2 * errors.mean()) + 1e-300

    guesses = []
    log_chances = []
    for exponent, (share, chance) in itertools.product(_EXPONENTS, _BENDS.items()):
        fall = min(exponent * width, _GREATEST_FALL)
        floor = losses.min() - loss_range / np.expm1(fall)
        heights = np.log(losses - floor)
        slopes = 1 / ((losses - floor) * fall)  # of y by the loss
        y = (heights - heights.mean()) / fall
        covariance = line + share**2 * bend
        whitener = dense_gp.whitener(covariance[:-1, :-1] + np.diag((errors * slopes) ** 2))
        whitened = whitener @ y
        explained = whitener @ covariance[:-1, -1]
        deviation = np.sqrt(max(covariance[-1, -1] - explained @ explained, 0))
        guesses.append((floor, heights.mean() + fall * explained @ whitened, fall * deviation))
        evidence = np.log(whitener.diagonal() * slopes).sum() - 0.5 * whitened @ whitened
        log_chances.append(np.log(chance) + evidence)
    drawn = rng.choice(len(guesses), count, p=dense_gp.shares(np.array(log_chances)))
    floor, height, deviation = np.array(guesses)[drawn].T
    height = height + deviation * tails
    # A loss that rises with the size has no floor to grow from, so it rises in a line.
    highest = np.log(losses.max() - floor)
    return floor + np.exp(np.minimum(height, highest)) * (1 + (height - highest).clip(0))
