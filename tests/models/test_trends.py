import math

import numpy as np
import pytest

from lazygp_jax.models import trends

STEPS_AND_LENGTHS = [
    ([1], 5),
    (range(1, 8), 20),
    (range(1, 21), 20),
    ([3, 40, 41, 90], 100),
    (range(1, 902), 999),
]


@pytest.mark.parametrize("keeps_best", [False, True])
@pytest.mark.parametrize(("steps", "length"), STEPS_AND_LENGTHS)
def test_curves_are_read_together_as_they_are_alone(steps, length, keeps_best):
    rng = np.random.default_rng(0)
    losses = rng.normal(size=(3, len(steps))).tolist()
    others = rng.normal(size=(3, len(steps), 1)).tolist()
    others[1] = []
    how = {"length": length, "shape": (2, trends.rung_count(length)), "keeps_best": keeps_best}
    together = trends.read(steps, losses, others, **how)
    for row in range(3):
        alone = trends.read(steps, [losses[row]], [others[row]], **how)
        np.testing.assert_allclose(together.at(row), alone.at(0), atol=1e-12)
    assert np.isnan(together.level[1, 1]).all()


@pytest.mark.parametrize("seed", range(10))
def test_a_rung_has_the_mean_of_its_reports_and_gaps_are_interpolated(seed):
    rng = np.random.default_rng(seed)
    steps = [*sorted(rng.choice(np.arange(1, 150), 60, replace=False)), 150]
    margins = np.where(rng.random(len(steps)) < 0.3, np.nan, rng.normal(size=len(steps)))
    by_rung = {}
    for step, margin in zip(steps, margins, strict=True):
        if not math.isnan(margin):
            by_rung.setdefault(math.ceil(step / 3), []).append(margin)
    expected = np.interp(range(1, 51), [*by_rung], [np.mean(own) for own in by_rung.values()])

    how = {"length": 150, "shape": (2, 50), "keeps_best": True}  # so that levels are not smoothed
    found = trends.read(steps, [np.ones(len(steps))], [margins[:, None]], **how)
    np.testing.assert_allclose(found.level[0, 1], expected, atol=1e-12)
