import jax.numpy as jnp
import moocore
import numpy as np
import pytest

from lazygp_jax.acquisition import hypervolume
from lazygp_jax.search import fronts


def tiled(seed, k):
    points = np.random.default_rng(seed).random((12, k))
    front = points[fronts.non_dominated(points)]
    return points, front, *fronts.boxes(front, np.full(k, -2.0), np.ones(k))


@pytest.mark.parametrize("k", [2, 3, 4])
@pytest.mark.parametrize("seed", range(4))
def test_the_boxes_tile_what_the_front_leaves(seed, k):
    points, front, lower, upper = tiled(seed, k)
    assert len(front) == moocore.is_nondominated(points).sum()
    dominated = moocore.hypervolume(points, ref=np.ones(k))
    assert (upper - lower).prod(axis=1).sum() == pytest.approx(3**k - dominated)


@pytest.mark.parametrize("k", [2, 3])
def test_the_expected_improvement_agrees_with_sampling(k):
    _, front, lower, upper = tiled(0, k)
    draws, corner = np.random.default_rng(1).normal(0.2, 0.15, (4000, k)), np.ones(k)
    volumes = [moocore.hypervolume(np.vstack([front, draw]), ref=corner) for draw in draws]
    sides = list(zip(lower.T, upper.T, strict=True))
    moments = [(jnp.array([0.2]), jnp.array([0.15**2]))] * k
    found = np.exp(hypervolume.log_expected_improvement(moments, sides)[0])
    assert found == pytest.approx(np.mean(volumes) - moocore.hypervolume(front, ref=corner), 0.1)
