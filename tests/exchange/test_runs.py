"""Pauses, totals, costs and best steps, out of one study and into another."""

import json

import pytest

import lazygp_jax as lgp
from lazygp_jax.exchange import exporting, importing
from tests.support.runs import new, paused_study, stopped_winner


@pytest.fixture(params=["csv", "json"])
def exported(request, tmp_path):
    def export(study):
        as_json = request.param == "json"
        text = json.dumps(exporting.as_json(study)) if as_json else exporting.as_csv(study)
        (path := tmp_path / f"trials.{request.param}").write_text(text)
        return path

    return export


def test_a_paused_run_arrives_stopped_with_its_total_and_cost(exported):
    path = exported(source := paused_study())
    study = new(max_steps=50, resumable=True, stopping="halving")
    added, _, read = importing.add_to(study, path)
    assert added == 9 and not read.ignored
    assert [trial.state for trial in study.trials] == ["complete"] + ["stopped"] * 8
    facts = [[(t.curve, t.total, t.cost) for t in each.trials] for each in (source, study)]
    assert facts[0] == facts[1] and study.time_used == pytest.approx(source.time_used)
    assert importing.add_to(study, path).added == importing.add_to(source, path).added == 0
    assert study.ask().id == 9


def test_a_study_made_by_an_import_has_no_paused_run(tmp_path):
    importing.import_into(tmp_path / "copy", paused_study(tmp_path / "source").directory)
    assert {t.state for t in lgp.Study.load(tmp_path / "copy").trials} == {"complete", "stopped"}


@pytest.mark.parametrize("direction", ["minimize", {"loss": "minimize"}])
def test_a_stopped_winner_stays_one_and_leads_a_prior(exported, direction):
    path = exported(source := stopped_winner(direction=direction))
    study = new(direction=direction, result="best", max_steps=None)
    assert [importing.add_to(study, path).added for _ in range(2)] == [3, 0]
    assert (study.best.state, study.best.value) == ("stopped", 0.1)
    assert importing.read_prior(path, study.settings)[0][0] == {"x": 0.9}
    assert lgp.Study(source.space, direction=direction, prior=source).settings.prior[0] == {
        "x": 0.9
    }


def test_a_last_step_becomes_a_best_step_once(exported):
    (source := new()).add_all([{"params": {"x": 0}, "value": 3, "curve": [(1, 2), (2, 3)]}])
    study = new(result="best")
    assert [importing.add_to(study, exported(source)).added for _ in range(2)] == [1, 0]
    assert study.best.value == 2


@pytest.mark.parametrize("state", ["complete", "stopped"])
def test_a_step_that_broke_a_constraint_does_not_win_by_an_import(exported, state):
    goal = {"direction": {"acc": "maximize"}, "constraints": ["size <= 3"], "result": "best"}
    source, study = new(**goal), new(**goal)
    trial = source.ask()
    for step in range(1, 6):
        source.report(trial, step, {"acc": step / 10, "size": step})
    source.tell(trial, state=state)
    assert [importing.add_to(study, exported(source)).added for _ in range(2)] == [1, 0]
    assert study.best.value == 0.3 and study.best.metrics == source.best.metrics


def test_an_objective_or_a_parameter_may_be_called_cost_or_total(exported, tmp_path):
    space, goal = {"total": lgp.Float(0, 1)}, {"direction": {"cost": "minimize"}, "max_steps": 9}
    source, study = lgp.Study(space, **goal), lgp.Study(space, **goal)
    run = {"curve": [(2, 0.7)], "total": 2, "cost": 40}
    source.add_all([{"params": {"total": 0.5}, "value": 0.7} | run])
    (tmp_path / "theirs.csv").write_text("total,cost\n0.1,0.9\n")
    importing.add_to(study, exported(source))
    importing.add_to(study, tmp_path / "theirs.csv")
    found = [(t.params["total"], t.value, t.total, t.cost) for t in study.trials]
    assert found == [(0.5, 0.7, 2, 40), (0.1, 0.9, None, None)]


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"state": "paused", "curve": [(1, 1)]}, "add it as 'stopped'"),
        ({"value": 1, "total": 3}, "total belongs to a curve"),
        ({"value": 1, "curve": [(1, 1)], "total": 0}, "total"),
    ],
)
def test_what_add_all_refuses(given, said):
    with pytest.raises(ValueError, match=said):
        new(resumable=True).add_all([{"params": {"x": 0}} | given])
