import numpy as np
import pytest

from lazygp_jax.bo import curves
from lazygp_jax.core.decisions import GoOn
from lazygp_jax.core.history import History
from lazygp_jax.search.options import resolve
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.search import Search
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.parameters import Float

STEPS = np.arange(1, 51)
WARM_UP = 1 + 2 / (1 + np.exp((STEPS - 12) / 3))  # flat at first, as under a rising rate


@pytest.mark.parametrize("seed", range(5))
def test_a_trend_is_the_least_squares_line_through_the_last_half(seed):
    rng = np.random.default_rng(seed)
    losses, look = rng.normal(size=50), rng.integers(3, 50)
    span = np.arange(look // 2, look + 1)
    slope, level = np.polyfit(np.log((look + 1) / (span + 1)), losses[span], 1)
    losses[look + 1 :] = 1e6  # what has not happened yet must not matter
    found = curves.trend(losses)
    np.testing.assert_allclose([found.level[look], found.slope[look]], [level, slope], atol=1e-8)


def stopped_at(losses, earlier, scale=1.0, shift=0.0):
    """The step at which the last run is stopped, or None."""
    space = Space({"x": Float(0, 1)})
    history, search = History(space), Search(Problem(space), resolve(max_steps=50), 0)
    for i, curve in enumerate([*earlier, losses]):
        for step, loss in enumerate(shift + scale * curve, 1):
            history.report(i, step, loss)
            if curve is losses and search.scheduler.judge(history, i) != GoOn():
                return step
        history.observe({"x": i / 10}, loss, {}, trial_id=i)
    return None


def test_a_run_that_never_learns_is_stopped_once_the_best_one_had_begun_to():
    assert stopped_at(np.full(50, 3.0), [WARM_UP]) in range(2, 16)


def test_a_slow_starter_that_ends_better_is_kept():
    fast = 1 + 1.5 * STEPS**-0.7
    slow = 0.6 + 2.2 * STEPS**-0.5
    assert (slow[:3] > fast[:3]).all()
    assert stopped_at(slow, [fast]) is None
    assert stopped_at(WARM_UP * 0.95, [WARM_UP]) is None


@pytest.mark.parametrize("seed", range(5))
def test_the_decision_does_not_depend_on_the_losses_units(seed):
    rng = np.random.default_rng(seed)
    *earlier, last = (end + STEPS**-0.5 + rng.normal(0, 0.01, 50) for end in (1, 1.1, 1.15))
    step = stopped_at(last, earlier)
    assert step is not None
    assert stopped_at(last, earlier, 10 ** rng.uniform(-6, 6), rng.normal()) == step
