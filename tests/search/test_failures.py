import numpy as np
import pytest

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
