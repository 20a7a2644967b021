import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process.kernels import Matern

from lazygp_jax.core.decisions import GoOn
from lazygp_jax.core.history import History
from lazygp_jax.core.state import State
from lazygp_jax.models import curves, trends
from lazygp_jax.search.options import resolve
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.schedulers.model import priority
from lazygp_jax.search.search import Search
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.parameters import Float

STEPS = np.arange(1, 51)
WARM_UP = 1 + 2 / (1 + np.exp((STEPS - 12) / 3))  # flat at first, as under a rising rate


@pytest.mark.parametrize("seed", range(5))
def test_a_level_is_the_end_of_the_least_squares_line_through_the_last_half(seed):
    rng = np.random.default_rng(seed)
    losses, rung = rng.normal(size=25), rng.integers(3, 25)
    span = np.arange(rung // 2, rung + 1)
    slope, level = np.polyfit(np.log((rung + 1) / (span + 1)), losses[span], 1)
    losses[rung + 1 :] = 1e6  # what has not happened yet must not matter
    found = trends.trend(losses)
    assert found.level[rung] == pytest.approx(level, abs=1e-8)
    drift = abs(slope) * np.log(25 / (rung + 1))
    assert (found.movement - found.noise)[rung] == pytest.approx(drift, abs=1e-8)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["numpy", "jit"])
def test_the_regression_is_a_gp_on_the_priors_error(seed, transform):
    rng, n = np.random.default_rng(seed), 9
    x, gap, error = rng.random((n + 3, 2)), rng.normal(size=(n + 3, 4)), rng.normal(size=(n, 4))
    correlation, rung = Matern(0.5, nu=2.5)(x), np.full(3, 2)
    model = transform(curves.regress)(correlation[:n, :n], gap[:n], error)
    expected = curves.Forecast(np.full(3, 5.0), np.full(3, 2.0))
    found = transform(curves.predict)(model, correlation[n:, :n], gap[n:, 2], rung, expected)

    z, y = gap[:, 2], error[:, 2]
    prior = 0.3 + 0.3 * correlation + 0.09 * np.outer(z, z) + 0.4 * np.eye(n + 3)
    solved = np.linalg.solve(prior[:n, :n], prior[:n, n:])
    unit = (4 + y @ np.linalg.solve(prior[:n, :n], y)) / (4 + n - 1)
    variance = unit * np.diag(prior[n:, n:] - prior[n:, :n] @ solved)
    np.testing.assert_allclose(found.mean, 5 + 2 * y @ solved, atol=1e-4)
    np.testing.assert_allclose(found.deviation, 2 * np.sqrt(variance), rtol=1e-4)


@pytest.mark.parametrize(("mean", "deviation"), [(0, 1), (2, 0.5), (-1, 3)])
def test_chances_and_quantiles_are_those_of_a_logistic(mean, deviation):
    y = stats.logistic(mean, deviation * 3**0.5 / np.pi)
    given = curves.Forecast(np.array([mean], float), np.array([deviation], float))
    assert curves.chance_below(0.3, given)[0] == pytest.approx(y.cdf(0.3))
    np.testing.assert_allclose(curves.quantiles(given)[0], y.ppf([0.025, 0.5, 0.975]), atol=1e-9)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["numpy", "jit"])
def test_a_run_parallel_to_the_best_keeps_its_gap_and_is_ever_more_certain(transform):
    best = 1 + STEPS**-0.5
    both = map(transform(trends.trend), (best + 0.2, best))
    mean, deviation = transform(curves.prior)(*both, best[-1], trends.to_go(50))
    np.testing.assert_allclose(mean, best[-1] + 0.2, rtol=1e-4)
    assert (np.diff(deviation[3::4]) < 0).all()


@pytest.mark.parametrize("seed", range(5))
def test_reliability_is_the_square_of_spearmans_correlation(seed):
    rng = np.random.default_rng(seed)
    final = rng.normal(size=300)
    levels = np.column_stack([final, final + rng.normal(size=300), -final, 0 * final])
    rho = stats.spearmanr(levels[:, 1], final).statistic
    np.testing.assert_allclose(
        jax.jit(curves.reliability)(levels, final), [1, rho**2, 0, 0], atol=1e-3
    )


def test_a_long_shot_is_worth_a_few_steps_or_a_last_few_or_many_that_tell_nothing():
    def goes_on(spent, left, reliability=1.0):
        return jax.jit(priority)(0.05, spent, left, reliability) >= 1

    assert goes_on(0.002, 0.1) and goes_on(0.1, 0.002) and goes_on(0.05, 0.05, reliability=0.01)
    assert not goes_on(0.05, 0.05)


def stopped_at(losses, earlier, scale=1.0, shift=0.0):
    """The step at which the last run is stopped, or None."""
    space = Space({"x": Float(0, 1)})
    history, search = History(space), Search(Problem(space), resolve(max_steps=50), 0)
    for i, curve in enumerate([*earlier, losses]):
        history.start(i, {"x": i / 10})
        history.curves[i].planned = 50
        for step, loss in enumerate(shift + scale * curve, 1):
            history.report(i, step, loss)
            if curve is losses and search.scheduler.judge(history, i) != GoOn():
                return step
        history.end(i, {"x": i / 10}, State.COMPLETE, [loss])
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


def test_a_spike_does_not_end_the_leading_run():
    first = 1 + STEPS**-0.5
    assert stopped_at(first - 0.1 + 5 * np.isin(STEPS, [6, 20, 21]), [first]) is None
    assert stopped_at(first - 0.1 + 5 * (STEPS >= 20), [first]) is not None


def test_a_best_run_that_never_learned_ends_no_run_that_is_level_with_it():
    flat = np.full(50, 0.693)
    assert stopped_at(np.where(STEPS < 10, 0.693, 0.5), [flat + 0.02, flat]) is None


def test_nothing_is_stopped_at_a_rung_whose_order_has_been_the_reverse_of_the_final_one():
    def crossing(end):
        return np.where(STEPS < 30, 3 - 2 * end, end)

    assert stopped_at(crossing(0.1), [crossing(end) for end in (1.4, 1.3, 1.2, 1.1)]) is None


def test_one_diverged_run_leaves_a_poor_run_to_be_stopped():
    usual = [end + STEPS**-0.5 for end in (1, 1.05, 1.1)]
    diverged = [np.where(STEPS < 40, usual[0], end) for end in (10, 1e6)]
    mild, wild = (stopped_at(usual[0] + 0.5, [*usual, each]) for each in diverged)
    assert mild == wild < 25
