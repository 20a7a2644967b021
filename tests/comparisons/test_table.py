"""What a comparison says."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lazygp_jax as lgp
from lazygp_jax import plots
from lazygp_jax.models import differences
from tests.comparisons import methods
from tests.comparisons.methods import SPACE, study_of
from tests.scales import ladders

QUIET = {"progress": False}


@pytest.fixture(scope="module", params=[1, -1], ids=["minimize", "maximize"])
def confirmed(request):
    sign = request.param
    study = study_of(direction="minimize" if sign > 0 else "maximize", strategy="gp")

    def objective(params):
        return sign * methods.noisy(params)

    study.optimize(objective, 48, **QUIET)
    assert "Run confirm" in str(study.comparison()) or study.recommend().basis == "model"
    return study, study.confirm(objective, top=1, seeds=6, **QUIET), sign


def test_the_difference_is_the_paired_t_interval(confirmed):
    study, table, _ = confirmed
    reruns = [trial for trial in study.trials if trial.origin == "confirm"]
    values = {
        name: [
            t.value for t in sorted(reruns, key=lambda t: t.seed) if t.params["optimizer"] == name
        ]
        for name in table
    }
    assert len({trial.seed for trial in reruns}) == 6
    assert not {t.seed for t in reruns} & {t.seed for t in study.trials if t not in reruns}
    expected = stats.ttest_rel(values["lion"], values["adamw"]).confidence_interval()
    found = table.difference("lion", "adamw")
    assert (found.lower, found.upper) == pytest.approx(expected)
    assert found.upper - found.lower < (table["lion"].upper - table["lion"].lower) / 2


def test_the_leader_is_the_answer_and_the_others_differ(confirmed):
    study, table, sign = confirmed
    assert list(table) == ["adamw", "sgd", "lion"]
    assert [entry.differs for entry in table.values()][::2] == [None, True]
    answer = study.recommend()
    assert (answer.params, answer.median) == (table["adamw"].params, table["adamw"].median)
    assert answer.trial is table["adamw"].trial is study.trials[answer.trial.id]
    assert sign * table.difference("sgd", "adamw").median > 0
    assert [entry.trials for entry in table.values()] == [16] * 3
    assert str(pickle.loads(pickle.dumps(study)).comparison()) == str(table)


def test_every_form_has_the_table(confirmed):
    study, table, _ = confirmed
    assert str(table) in study.summary()
    assert study.summary(latex=True) == table.to_latex()
    assert table.to_frame().loc["sgd", "params_lr"] == table["sgd"].params["lr"]
    with pytest.raises(KeyError, match="no method 'muon'"):
        table["muon"]


def test_the_pictures(confirmed):
    study, table, sign = confirmed
    assert [trace.x[0] for trace in plots.standings(study).data] == [
        entry.median for entry in table.values()
    ]
    assert [trace.x[-1] for trace in plots.budgets(study).data] == [16] * 3
    lines = {t.name: t for t in plots.sensitivity(study, "lr").data if t.mode == "lines"}
    for name, best in methods.BEST_RATES.items():
        assert 0.2 < lines[name].x[np.argmin(sign * np.array(lines[name].y))] / best < 5
    assert {trace.name for trace in plots.sensitivity(study, "momentum").data} == {"sgd"}


def test_an_ordinary_study_has_no_comparison():
    study = study_of(compare=None)
    for ask in (study.comparison, lambda: plots.budgets(study), lambda: plots.sensitivity(study)):
        with pytest.raises(ValueError, match="compares no methods"):
            ask()


def test_an_unfair_comparison_is_named():
    study = study_of({"optimizer": ["settled", "pressed", "improving"], "x": lgp.Float(0, 1)})
    for x in [0.0, 0.5, 0.45, 0.55, 0.3, 0.2, 0.1, 0.7, 0.8, 0.9, 0.98, 1.0]:
        study.add({"optimizer": "settled", "x": x}, (x - 0.5) ** 2)
        study.add({"optimizer": "pressed", "x": x}, x)
        study.add({"optimizer": "improving", "x": x}, 10 * (x - 0.88) ** 2)
    table = study.comparison()
    assert not table["settled"].warnings
    assert "lower bound of x" in " ".join(table["pressed"].warnings)
    assert "still improving" in " ".join(table["improving"].warnings)
    assert study.notices()[0].startswith("pressed: ")


def test_equal_methods_are_seldom_told_apart():
    rng = np.random.default_rng(0)
    n_methods = 4
    told_apart = []
    for _ in range(400):
        losses = rng.normal(size=6) + 0.1 * rng.normal(size=(n_methods, 6))
        leader, *others = losses[np.argsort(losses.mean(axis=1))]
        gaps = [differences.paired(other, leader) for other in others]
        told_apart.append(any(differences.is_behind(g, 0, n_methods) for g in gaps))
    assert 0 < np.mean(told_apart) <= 0.06


def test_a_gap_that_more_tuning_could_close_does_not_count():
    gap = differences.Estimate(0.1, 0.001, 5)
    gains = np.array([0, 0.3])
    scattered = np.array([1.0, 1.1, 1.2, 1.5, 2.0, 9.0])
    crowded = np.array([1.0, 1.01, 1.01, 1.02, 1.03, 9.0])
    assert not differences.is_behind(gap, differences.room_to_improve(scattered, gains), 2)
    assert differences.is_behind(gap, differences.room_to_improve(crowded, gains), 2)
    assert differences.is_behind(gap, differences.room_to_improve(scattered, gains / 10), 2)


def test_with_a_scale_it_compares_at_the_target():
    def train(params):
        # The method "late" loses at every size that is run, and wins at the target.
        handicap = 0.1 * np.log2(512 / params["width"]) * (params["optimizer"] == "late")
        return lgp.Step(ladders.loss(params) + handicap, cost=ladders.cost(params))

    study = study_of(ladders.SPACE | {"optimizer": ["early", "late"]}, strategy="gp")
    study.optimize(train, total_cost=2, **QUIET)
    table = study.comparison()
    assert methods.evenness(study, "cost") >= 0.85
    assert table.leader == "late" and study.recommend().params["width"] == ladders.TARGET
    assert table["early"].scaling["lr"]["width"].upper < 0
    assert "| width=64 |" in str(table) and "(-0.3)" in str(table)
    assert [trace.x[-1] for trace in plots.budgets(study).data] == [ladders.TARGET] * 2
    assert len(plots.sensitivity(study, "lr").data) == 2


def test_a_trainable_is_compared_and_keep_best_keeps_each_model():
    import jax

    def init(key, params):
        return jax.random.normal(key)

    def step(state, params):
        floor = {"a": 1.0, "b": 2.0}[params["optimizer"]]
        return state, floor + 0.01 * state + jnp.log10(params["lr"] / 1e-2) ** 2

    job = lgp.Trainable(init, step)
    study = study_of({"optimizer": ["a", "b"], "lr": SPACE["lr"]}, max_steps=3, keep_best=1)
    study.optimize(job, total_steps=120, n_parallel=4, **QUIET)
    table = study.confirm(job, 1, 2, **QUIET)
    assert methods.evenness(study, "steps") >= 0.85
    for seed in table["a"].values:  # the same seed is the same key
        assert table["a"].values[seed] - table["b"].values[seed] == pytest.approx(
            table.difference("a", "b").median, abs=1e-5
        )
    assert all(entry.trial.directory.is_dir() for entry in table.values())
