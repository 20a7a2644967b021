import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from lazygp_jax.models import dense_gp, seeds

CONTINUOUS = np.zeros(2, bool)


@pytest.mark.parametrize("seed", range(3))
def test_one_gp_of_the_ensemble_is_scikit_learns(seed):
    rng, scale = np.random.default_rng(seed), np.array([0.3, 0.8])
    x, y, at = rng.random((12, 2)), rng.normal(size=12), rng.random((4, 2))
    found = dense_gp.Points(x, y, np.ones(12), CONTINUOUS).fit(dense_gp.Kernel(scale, 0.1))
    mean, variance = dense_gp.predict(found, dense_gp.correlation(at, x, scale, CONTINUOUS), 1.0)
    kernel = Matern(scale, nu=2.5) + ConstantKernel(100)
    peer = GaussianProcessRegressor(kernel, alpha=0.1, optimizer=None).fit(x, y)
    expected, deviation = peer.predict(at, return_std=True)
    np.testing.assert_allclose(mean, expected, atol=1e-6)
    np.testing.assert_allclose(variance / found.variance, deviation**2, rtol=1e-5)


def test_drawn_functions_have_the_posteriors_mean_and_variance():
    rng, categorical = np.random.default_rng(0), np.array([False, True])
    x, at = (np.column_stack([rng.random(n), rng.integers(3, size=n) / 2]) for n in (8, 4))
    data = dense_gp.Points(x, rng.normal(size=8), np.ones(8), categorical)
    kernel = dense_gp.Kernel(np.array([0.3, 1.0]), 0.05)
    drawn = np.array([dense_gp.sample_function(rng, data, kernel)(at) for _ in range(1500)])
    cross = dense_gp.correlation(at, x, kernel.scale, categorical)
    mean, variance = dense_gp.predict(data.fit(kernel), cross, 1.0)
    assert (np.abs(drawn.mean(0) - mean) < 0.12 * np.sqrt(variance)).all()
    np.testing.assert_allclose(drawn.var(0), variance, rtol=0.15)


def belief(*results):
    x = np.linspace(0, 1, len(results))[:, None]
    parts = [(len(r), np.mean(r), len(r) * np.var(r)) for r in results]
    groups = seeds.Groups(x, *map(np.array, zip(*parts, strict=True)))
    return seeds.believe(groups, x[:0], np.array([0.3]), np.zeros(1, bool))


def test_many_repeats_of_one_point_give_students_interval():
    values = np.random.default_rng(0).normal(size=30)
    lower, upper = stats.ttest_1samp(values, 0).confidence_interval()
    np.testing.assert_allclose(
        belief(values).quantiles(0), [lower, values.mean(), upper], atol=0.02
    )


def test_each_point_has_a_noise_of_its_own():
    noise = np.random.default_rng(0).normal(size=(3, 20))
    found = belief(0.1 * noise[0], noise[1], 0.1 * noise[2])
    quiet, loud, _ = found.weights @ found.noises
    assert loud > 5 * quiet


def test_one_lucky_result_does_not_beat_a_well_repeated_one():
    rng = np.random.default_rng(0)
    others = [[value] for value in rng.normal(0.5, 0.5, 20)]
    assert belief(rng.normal(-0.5, 0.5, 10), *others[:10], [-1.5], *others[10:]).mean.argmin() == 0


@pytest.mark.parametrize("gap", [0, 1, 20])
def test_the_winners_figure_is_as_often_too_good_as_too_poor(gap):
    rng, truths, errors, held = np.random.default_rng(gap), np.array([0, gap, gap]), [], []
    for values in truths[:, None] + 10**0.5 * rng.normal(size=(500, 3, 10)):
        means = values.mean(1)
        i = means.argmin()
        found = seeds.winners_quantiles(means[i], stats.sem(values[i]), 9, np.delete(means, i))
        errors.append(found[1] - truths[i])
        held.append(found[0] <= truths[i] <= found[2])
    assert abs(np.median(errors)) < 0.2 and np.mean(held) > 0.92  # the plain mean errs by 0.85
    assert gap < 20 or found[1] == pytest.approx(means[i], abs=0.01)
