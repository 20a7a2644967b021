import numpy as np
import pytest
from scipy import stats

import lazygp_jax as lgp
from lazygp_jax.models import floors
from lazygp_jax.models.dense_gp import Points


def points(x, y):
    y = (y - np.median(y)) / (np.median(y) - y.min())
    return Points(x, y, np.ones(len(y)), np.zeros(x.shape[1], bool))


@pytest.mark.parametrize("depth", [0.03, 1, 30])
def test_the_warp_is_undone_and_stays_above_its_floor_and_under_a_line(depth):
    floor = floors.Floor(-1.0, 4.0, depth)
    y = np.linspace(-1, 4, 20)
    np.testing.assert_allclose(floor.unwarped(floor.warped(y)), y, atol=1e-12)
    assert floor.unwarped(np.array(-50.0)) == pytest.approx(-1 - depth)
    top = floor.warped(4.0)
    slope = (floor.unwarped(top) - floor.unwarped(top - 1e-6)) / 1e-6
    assert floor.unwarped(top + 100) == pytest.approx(4 + 100 * slope, rel=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_floor_is_near_only_where_the_results_flatten_towards_the_best(seed):
    x = stats.qmc.LatinHypercube(2, seed=seed).random(30)
    wave = np.sin(4 * x[:, 0]) + np.cos(3 * x[:, 1] + seed)
    typical = np.full(2, 0.5)
    assert floors.likeliest(points(x, np.exp(2 * wave)), typical).depth <= 0.3
    assert floors.likeliest(points(x, wave), typical).depth >= 3


@pytest.mark.parametrize("seed", range(3))
def test_steep_walls_do_not_make_a_solved_study_promise_more(seed):
    def loss(params):
        return np.expm1(12 * sum((value - 0.6) ** 2 for value in params.values()))

    space = {name: lgp.Float(0, 1) for name in "xyz"}
    study = lgp.Study(space, direction="minimize", seed=seed)
    study.optimize(loss, 30, progress=False)
    assert study.best.value < 0.01
    assert "unlikely to pay" in study.summary(within=0.2)
