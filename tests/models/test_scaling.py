import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process.kernels import DotProduct, Matern

from lazygp_jax.models import costs, information, levels, scaling

CATEGORICAL = np.array([False, False, True])


def runs_and_prior(rng, n=24, n_scales=2):
    size = np.arange(n) % 3
    s = rng.random((3, n_scales))[size] * 2
    x = np.column_stack([rng.random((n, 2)), rng.integers(3, size=n)])
    can_move = np.tile(~CATEGORICAL, (n, 1)) & (rng.random((n, 3)) < 0.9)
    gap = 4 * (x[:, 0] - 0.3 - 0.2 * s[:, 0]) ** 2 + x[:, 1] ** 2 + 0.1 * rng.random(n)
    runs = scaling.Runs(scaling.Points(x, can_move, s, size), gap, 1.0 * (rng.random(n) < 0.3))
    deviation = 0.2 * np.outer(~CATEGORICAL, np.ones(n_scales))
    return runs, scaling.prior(np.full(3, 0.6), deviation, CATEGORICAL, 3.0, 3)


def drawn(rng, prior):
    noise = rng.normal(size=len(prior.median.flat()))
    return prior.median.refilled(prior.median.flat() + 0.5 * prior.deviation.flat() * noise)


@pytest.mark.parametrize("seed", range(4))
def test_the_evidences_gradient_is_that_of_finite_differences(seed):
    rng = np.random.default_rng(seed)
    runs, prior = runs_and_prior(rng, n_scales=1 + seed % 2)
    kernel = drawn(rng, prior)

    def value(flat):
        return scaling.negative_log_evidence(kernel.refilled(flat), runs, CATEGORICAL)[0]

    flat = kernel.flat()
    expected = [(value(flat + h) - value(flat - h)) / 2e-5 for h in 1e-5 * np.eye(len(flat))]
    found = scaling.negative_log_evidence(kernel, runs, CATEGORICAL)[1].flat()
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_posterior_is_the_gp_of_its_equation(seed):
    rng = np.random.default_rng(seed)
    runs, prior = runs_and_prior(rng, 30)
    runs.points.x[:, 2] = 0
    kernel, points = drawn(rng, prior), runs.points
    u = (points.x - points.can_move * (points.s @ kernel.drift.T) - 0.5)[:, :2]
    u /= np.exp(kernel.log_lengthscale[:2])
    shape = Matern(nu=2.5)(u) + np.exp(kernel.log_bowl) * (DotProduct() ** 2)(u)
    covariance = shape * Matern(np.exp(kernel.log_reach), nu=0.5)(points.s)
    bumps = np.exp(kernel.log_own) * Matern(3**0.5 / (3 * 5**0.5), nu=1.5)(u)
    covariance += (100 + bumps) * (points.size[:, None] == points.size)
    seen = scaling.Runs(points.at(np.s_[:24]), runs.gap[:24], np.zeros(24))
    noise = np.exp(kernel.log_noise) + np.exp(kernel.log_wall_noise) * seen.gap**2 + 1e-5
    solved = np.linalg.solve(covariance[:24, :24] + np.diag(noise), covariance[:24, 24:])
    found = scaling.condition(kernel, seen, CATEGORICAL)
    offsets = np.exp(kernel.log_offset + kernel.log_offset_ratios)
    y = np.log(seen.gap + offsets[seen.points.size]) - found.centres[seen.points.size]
    mean, variance = scaling.moments(found, points.at(np.s_[24:]))
    np.testing.assert_allclose(mean, y @ solved, atol=1e-7)
    left = np.diag(covariance[24:, 24:] - covariance[24:, :24] @ solved)
    np.testing.assert_allclose(variance / found.variance, left, rtol=1e-5)


def test_the_drift_of_a_sliding_bowl_is_found_within_its_interval():
    runs, prior = runs_and_prior(np.random.default_rng(0), 60, n_scales=1)
    runs.points.can_move[:] = ~CATEGORICAL
    kernel = scaling.fit(runs, prior, [prior.median], 200)
    deviations = np.sqrt(scaling.drift_covariance(kernel, runs, prior).diagonal())
    assert abs(kernel.drift[0, 0] - 0.2) < 3 * deviations[0] < 0.1
    assert kernel.drift[2, 0] == deviations[2] == 0


def test_the_knowledge_gradient_of_two_options_has_its_closed_form():
    found = information.knowledge_gradient(np.array([0.0, 0.5]), np.array([[0.0], [1.0]]))
    assert found[0] == pytest.approx(stats.norm.pdf(0.5) - 0.5 * stats.norm.sf(0.5), rel=0.1)


@pytest.mark.parametrize(
    ("correlation", "budget", "size"), [(0.95, 40, 0), (0.05, 40, 1), (0.05, 9, 0)]
)
def test_a_small_run_is_chosen_while_it_tells_enough_or_nothing_else_fits(
    correlation, budget, size
):
    of_sizes = np.array([[1, correlation], [correlation, 1]])
    covariance = np.kron(of_sizes, np.eye(12))  # twelve params, each at two sizes
    options = information.Options(
        covariance + 0.1 * np.eye(24), covariance[12:], np.repeat([0, 1], 12)
    )
    assert information.next_size(options, np.array([1.0, 10]), np.zeros(2, bool), budget) == size


@pytest.mark.parametrize("exponent", [1, 2])
def test_a_costs_power_law_is_extrapolated(exponent):
    rng = np.random.default_rng(0)
    points = costs.Points(rng.random((12, 1)), np.log([[1], [2], [4]] * 4))
    spent = 5 * np.exp(exponent * points.s[:, 0])
    model = costs.fit(points, spent, np.ones(1), np.zeros(1, bool))
    mean, deviation = costs.predict(model, costs.Points(np.full((2, 1), 0.5), np.log([[4], [16]])))
    assert np.exp(mean) == pytest.approx(5 * np.array([4, 16]) ** exponent, rel=0.1)
    assert deviation[0] < 0.01 < abs(mean[1] - np.log(5 * 16**exponent)) + 0.01 < deviation[1]


@pytest.mark.parametrize("exponent", [0.1, 0.5, 1.0])
def test_the_best_loss_follows_a_power_law_above_a_floor_with_ever_more_doubt(exponent):
    def law(size):
        return 1.7 + 3 * size**-exponent

    sizes, widths = np.array([1.0, 2, 4, 8]), []
    for size in (16, 64, 1024):
        arguments = np.log(sizes)[:, None], law(sizes), np.full(4, 1e-3), np.log([size])
        draws = levels.sample(np.random.default_rng(0), *arguments, usual_change=1, count=2000)
        lower, upper = np.quantile(draws, [0.025, 0.975])
        assert lower < law(size) < upper
        widths.append(upper - lower)
    assert widths[0] < 0.5 * np.ptp(law(sizes)) and widths == sorted(widths)
