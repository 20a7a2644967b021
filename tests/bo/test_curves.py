import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process.kernels import Matern

from lazygp_jax.bo import curves
from lazygp_jax.core.decisions import GoOn
from lazygp_jax.core.history import History
from lazygp_jax.core.state import State
from lazygp_jax.search.options import resolve
from lazygp_jax.search.problem import Problem
from lazygp_jax.search.search import Search
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.parameters import Float

STEPS = np.arange(1, 51)
WARM_UP = 1 + 2 / (1 + np.exp((STEPS - 12) / 3))  # flat at first, as under a rising rate


@pytest.mark.parametrize("seed", range(5))
def test_a_level_is_the_end_of_the_least_squares_line_through_the_last_half(seed):
    rng = np.random.default_rng(seed)
    losses, look = rng.normal(size=25), rng.integers(3, 25)
    span = np.arange(look // 2, look + 1)
    _, level = np.polyfit(np.log((look + 1) / (span + 1)), losses[span], 1)
    losses[look + 1 :] = 1e6  # what has not happened yet must not matter
    assert curves.levels(losses)[look] == pytest.approx(level, abs=1e-8)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["numpy", "jit"])
def test_the_regression_is_a_gp_on_the_change_in_standing(seed, transform):
    rng, n = np.random.default_rng(seed), 9
    x, early, final = rng.random((n + 3, 2)), rng.normal(size=(n + 3, 4)), rng.normal(size=n)
    correlation, look = Matern(0.5, nu=2.5)(x), np.full(3, 2)
    model = transform(curves.regress)(correlation[:n, :n], early[:n], final, np.ones(4))
    mean, deviation = transform(curves.predict)(model, correlation[n:, :n], early[n:, 2], look)

    z = early[:, 2]
    prior = 1 + 0.5 * correlation + 0.25 * np.outer(z, z) + 0.5 * np.eye(n + 3)
    change, solved = final - z[:n], np.linalg.solve(prior[:n, :n], prior[:n, n:])
    unit = (3 * 0.7**2 + change @ np.linalg.solve(prior[:n, :n], change)) / (3 + n - 1)
    variance = unit * np.diag(prior[n:, n:] - prior[n:, :n] @ solved)
    np.testing.assert_allclose(mean, z[n:] + change @ solved, atol=1e-4)
    np.testing.assert_allclose(deviation, np.sqrt(variance), rtol=1e-4)


@pytest.mark.parametrize(("mean", "deviation"), [(0, 1), (2, 0.5), (-1, 3)])
def test_gains_and_quantiles_are_those_of_a_logistic(mean, deviation):
    y = stats.logistic(mean, deviation * 3**0.5 / np.pi)
    given = np.array([mean], float), np.array([deviation], float)
    assert curves.expected_gain(*given)[0] == pytest.approx(y.expect(lambda v: -v, ub=0), rel=1e-5)
    assert curves.chance_below(0.3, *given)[0] == pytest.approx(y.cdf(0.3))
    np.testing.assert_allclose(curves.quantiles(*given)[0], y.ppf([0.025, 0.5, 0.975]), atol=1e-9)


def test_a_long_shot_pays_better_if_the_next_look_settles_it():
    def rate(left):
        run = np.array([2.0]), np.array([1.0])
        gain, cost = jax.jit(curves.best_plan)(*run, np.array([0.05]), 0.9, np.array([left]))
        return gain[0] / cost[0]

    assert rate(1.0) == pytest.approx(curves.expected_gain(np.array(2.0), 1.0) / 0.9, rel=1e-4)
    assert rate(0.1) > 5 * rate(1.0)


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
