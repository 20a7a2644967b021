import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax.search import failures


def blamed(x, failed):
    return failures.blamed(x, failed, np.arange(len(x)), np.zeros(2, bool))


@pytest.mark.parametrize("seed", range(5))
def test_an_outage_teaches_nothing_once_it_is_over(seed):
    x, order = np.random.default_rng(seed).random((30, 2)), np.arange(30)
    assert not blamed(x, (order >= 5) & (order < 25)).any()


@pytest.mark.parametrize("seed", range(5))
def test_a_region_that_fails_is_blamed(seed):
    x = np.random.default_rng(seed).random((40, 2))
    failed = x[:, 0] > 0.5
    verdict = blamed(x, failed)
    assert verdict[failed].mean() > 0.7
    assert not verdict[~failed].any()


def test_a_failing_half_is_mostly_avoided_even_if_the_loss_falls_towards_it():
    def loss(p):
        return np.nan if p["x"] > 0.5 else (p["x"] - 0.9) ** 2 + (p["y"] - 0.3) ** 2

    late = []
    for seed in range(3):
        study = lgp.Study(dict.fromkeys("xy", lgp.Float(0, 1)), direction="minimize", seed=seed)
        study.optimize(loss, 60, progress=False)
        late += [trial.state == "failed" for trial in study.trials[30:]]
    assert np.mean(late) < 0.3  # the best point is on the edge, so some probes must fail
