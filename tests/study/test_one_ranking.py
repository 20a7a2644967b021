"""Every view orders results in the same way."""

import math

import pytest

import lazygp_jax as lgp
from lazygp_jax.exchange import importing
from lazygp_jax.plots.view import View

LINE = {"x": lgp.Float(0, 1)}


def new(direction="minimize", **more):
    strategy = "gp" if "prior" in more else "random"
    return lgp.Study(LINE, direction=direction, strategy=strategy, seed=0, **more)


def test_the_result_that_came_first_wins_a_tie_everywhere():
    study = new()
    trials = study.ask(4)[::-1]
    for trial in trials:
        study.tell(trial, 1.0)
    assert study.best is study.front[0] is study.recommend().trial is trials[0]
    assert View(study).ranked == trials
    assert list(new(prior=[study]).settings.prior) == [trial.params for trial in trials[:3]]
    for _ in range(2):
        study.add(trials[0].params, math.nan)
    assert study.recommend().trial is trials[1]


def test_plots_order_infeasible_trials_by_how_far_they_miss():
    study = new({"loss": "minimize"}, constraints=["size <= 3"])
    for loss, size in (0.1, 9), (0.2, 4), (0.9, 3):
        study.add({"x": loss}, {"loss": loss, "size": size})
    assert [trial.metrics["size"] for trial in View(study).ranked] == [3, 4, 9]


@pytest.mark.parametrize(("known", "chosen"), [(2, [0.2]), (9, [0.1])])
def test_a_prior_takes_rows_of_unknown_feasibility_only_for_lack_of_others(tmp_path, known, chosen):
    table = tmp_path / "table.csv"
    table.write_text(f"x,loss,size\n0.1,1,\n0.2,2,{known}\n")
    settings = new({"loss": "minimize"}, constraints=["size <= 3"]).settings
    assert [params["x"] for params in importing.read_prior(table, settings)[0]] == chosen


@pytest.mark.parametrize("size", [1, 2, 4, 5])
def test_a_front_has_one_middle_as_a_study_and_as_a_file(tmp_path, size):
    both = {"a": "minimize", "b": "minimize"}
    study = new(both, directory=tmp_path)
    for place in range(size):
        study.add({"x": place / 10}, {"a": place, "b": -place})
    from_a_file, _ = importing.read_prior(tmp_path, study.settings)
    assert from_a_file == list(new(both, prior=[study]).settings.prior)


def test_an_import_knows_a_trial_again_whose_best_step_a_constraint_chose(tmp_path):
    source = new({"loss": "minimize"}, directory=tmp_path)
    source.optimize(lambda params: iter([0.1, 0.3, 0.5]), 1, progress=False)
    study = new({"loss": "minimize"}, constraints=["loss >= 0.2"], result="best")
    for _ in range(2):
        importing.add_to(study, tmp_path)
    assert [trial.value for trial in study.trials] == [0.3]


@pytest.mark.parametrize("how", ["fails", "breaks a constraint"])
@pytest.mark.parametrize(("n_bad", "winner"), [(3, 0.1), (4, 0.5)])
def test_confirm_tolerates_as_many_bad_runs_as_the_answer_does(how, n_bad, winner):
    def train(params):
        turn = lgp.current().id // 2  # from 1
        is_bad = params["x"] == 0.1 and turn <= n_bad
        loss = math.nan if is_bad and how == "fails" else params["x"] + turn / 1000
        return {"loss": loss, "size": 9 * is_bad}

    study = new({"loss": "minimize"}, constraints=["size <= 3"])
    for x in 0.1, 0.5:
        study.add({"x": x}, {"loss": x, "size": 0})
    found = study.confirm(train, top=2, seeds=6, progress=False)
    assert found.params == study.recommend().params == {"x": winner}
