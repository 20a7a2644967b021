import math

import numpy as np
import pytest
from ml_collections import ConfigDict
from sklearn.linear_model import LogisticRegression

from experiments.harness.report import first_reaching, spread
from experiments.papers.accsmbo import rivals as accsmbo_rivals
from experiments.papers.accsmbo import searches as accsmbo
from experiments.tasks import penalty as accsmbo_task
from lazygp_jax.objectives import data


def bowl(penalty):
    return 1 + (penalty - 0.3) ** 2, 2 * (penalty - 0.3)


def test_a_goal_that_a_seed_missed_still_counts():
    counts = [first_reaching(values, 0.5) for values in ([0.5], [0.1, 0.2, 0.7], [0.1])]
    assert counts == [1, 3, math.inf]
    assert spread(counts) == "3 (1 to never)"
    assert spread([0.25, 0.25]) == "0.25"


@pytest.mark.parametrize(
    ("load", "solver"), [(data.real_sim, "lbfgs"), (data.pc4, "newton-cholesky")]
)
def test_the_validation_loss_is_scikit_learns(data_dir, load, solver):
    source = load(data_dir)
    train, held_out = np.split(np.random.default_rng(0).permutation(len(source.y))[:100], [70])

    def reference(penalty):
        model = LogisticRegression(C=0.5 / penalty, fit_intercept=False, tol=1e-10, solver=solver)
        model.fit(source.x[train], source.y[train])
        margins = source.y[held_out] * model.decision_function(source.x[held_out])
        return np.logaddexp(0, -margins).sum()

    value, slope = accsmbo_task.validation_loss(source, 100, 0)(0.1)
    assert value == pytest.approx(reference(0.1), rel=1e-3)
    assert slope == pytest.approx((reference(0.101) - reference(0.099)) / 0.002, rel=1e-2)


def test_the_forests_own_challengers_close_in_on_the_minimum():
    tried = np.array(accsmbo_rivals.forest_search(bowl, 0, 1, epochs=10, challengers=4, seed=0))
    assert len(tried) == 41 and tried[0] == 1
    chosen, drawn = np.abs(tried[21::2] - 0.3), np.abs(tried[22::2] - 0.3)
    assert np.median(chosen) < 0.5 * np.median(drawn)


def test_smac_starts_at_the_highest_penalty_and_has_four_challengers_an_epoch():
    pytest.importorskip("smac")
    tried = accsmbo_rivals.smac_search(bowl, 0.1, 1, epochs=2, challengers=4, seed=0)
    assert tried[0] == 1 and len(set(tried)) == 9 and min(tried) >= 0.1


def test_fixed_step_hoag_is_projected_descent():
    assert accsmbo_rivals.fixed_step_hoag(bowl, 0.5, 1, 2, 0.25) == pytest.approx([1, 0.65, 0.5])


def test_the_optimum_is_found_between_grid_points():
    penalties = np.geomspace(1e-5, 1, 81)
    table = dict(zip(("values", "slopes"), bowl(penalties), strict=True), penalties=penalties)
    assert accsmbo_task.optimum(table)["penalty"] == pytest.approx(0.3, rel=1e-3)
    assert accsmbo_task.interpolated(table)(0.123) == pytest.approx(bowl(0.123), rel=1e-3)


def test_an_epoch_is_four_challengers_or_one_step():
    config = ConfigDict(
        {"arms": ("accsmbo", "hoag"), "challengers": 4, "margins": (0.01, 0.001), "seeds": 1}
    )
    values = [3, 3, 3, 3, 3, 3, 1.005, 3, 3]
    runs = [{"dataset": "rcv1", "arm": arm, "values": values} for arm in config.arms]
    tables = accsmbo._tables(config, runs, [{"dataset": "rcv1", "value": 1.0}])
    assert [row[3:6] for row in tables["convergence"].rows] == [
        ["2", "never", "6"],
        ["6", "never", "6"],
    ]
    assert tables["claims"].rows == [["rcv1", "hoag", "140%", "300%", "neither gets there"]]
