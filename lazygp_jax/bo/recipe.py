"""The default schedule of a search: its first points, and when and to what the kernel is fitted."""

from __future__ import annotations

from lazygp_jax.numerics.arrays import AnyArray, namespace

N_STARTS, BETA = 8, 2.0  # climbs of the acquisition, and UCB's width in deviations
FIT_ROWS = 256  # a fit uses no more, so that its cost does not grow with the study
_INSET = 0.8  # the first trials keep off the edges, where they would say less about the rest
# Under early stopping a long shot costs only a few steps, so the search takes more of them.
SCREENING_MARGIN, SCREENING_SHARE = 0.7, 0.2  # added to `margin`, and of the trials at random
_BOLD_MARGIN = 0.2  # `bo` has no escapes, and this keeps it from creeping
_GROWTH_BETWEEN_FITS = 0.1  # a fit at every step suggests no better points
_GROWTH_BETWEEN_RESTARTS = 1.5  # a restart doubles a fit's cost, and seldom wins


def initial_size(dimensions: int) -> int:
    return min(dimensions + 2, 5)


def opening_size(dimensions: int) -> int:
    """The first results, which say what a poor one is. Later trials crowd around the best."""
    return min(dimensions + 2, 8)


def latin_hypercube(
    strata: AnyArray, draws: AnyArray, count: int, categorical: AnyArray
) -> AnyArray:
    """Points of a design of `count`, from their strata and a uniform draw within each."""
    fractions = (strata + draws) / max(count, 1)
    return namespace(fractions).where(categorical, fractions, 0.5 + _INSET * (fractions - 0.5))


def typical_lengthscale(categorical: AnyArray, dimensions: float) -> AnyArray:
    # Distances in a cube grow with the root of its dimension. Two choices are a whole range apart.
    return 0.375 * dimensions**0.5 * (1.0 + categorical)


def margin(n: AnyArray) -> AnyArray:
    """The least improvement that counts, in deviations of the results.

    Plain EI creeps by tiny, safe steps. So every other trial of `bo` is asked for a real gain.
    """
    return _BOLD_MARGIN * (1 - n % 2)


def is_fit_due(fitted: AnyArray, n: AnyArray) -> AnyArray:
    """A lag in proportion to n spreads each O(n³) refactorisation over O(n) steps."""
    return (n > fitted) & (n - fitted + 1 > _GROWTH_BETWEEN_FITS * fitted)


def is_restart_due(fitted: AnyArray, n: AnyArray) -> AnyArray:
    """Most fits only follow the last one. Each time n has grown by half, one also starts afresh."""
    xp = namespace(fitted, n)
    then, now = (xp.log(xp.maximum(c, 1)) // xp.log(_GROWTH_BETWEEN_RESTARTS) for c in (fitted, n))
    return (fitted == n) | (then < now)


def fit_order(gap: AnyArray, draws: AnyArray, room: AnyArray) -> AnyArray:
    """Results in the order in which a fit takes them: the best for a third of its room, then the
    rest by their uniform `draws`. Infinite gaps come last."""
    xp = namespace(gap, draws)
    rank = xp.argsort(xp.argsort(gap, stable=True), stable=True)
    priority = xp.where(rank < room // 3, -1, draws)
    return xp.argsort(xp.where(xp.isfinite(gap), priority, 2), stable=True)
