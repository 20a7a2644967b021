import pytest

import lazygp_jax as lgp
from lazygp_jax.dashboard import report
from lazygp_jax.exchange import exporting

SPACE = {
    "optim": {
        "name": ["sgd", "adam"],
        "momentum": lgp.Float(0, 1, when={"optim.name": "sgd"}),
        "rate": {"peak": lgp.Float(0, 1)},
    },
    "depth": lgp.Int(1, 4),
}


def loss(params):
    return params["optim"]["rate"]["peak"] + params["optim"].get("momentum", 0.5) + params["depth"]


def test_params_come_nested_and_go_back_in_either_way(tmp_path):
    more = {"direction": "minimize", "seed": 0, "constraints": ["`optim.rate.peak` > 0.1"]}
    lgp.Study(SPACE, directory=tmp_path, **more).optimize(loss, 9, progress=False)
    study = lgp.Study.load(tmp_path)
    best = study.best
    assert loss(best.params) == best.value and best.flat_params["optim.rate.peak"] > 0.1
    assert study.predict([best.params]).median == study.predict([best.flat_params]).median
    study.enqueue({"optim": {"rate": {"peak": 0.25}}})
    study.tell(trial := study.ask(), 9)
    assert trial.params["optim"]["rate"] == {"peak": 0.25}
    found = study.confirm(loss, 2, 2, progress=False)
    assert loss(found.params) == found.median == loss(study.recommend().params)
    for text in (
        study.summary(),
        report.render(tmp_path, None, study),
        str(study.to_frame().columns),
    ):
        assert "optim.rate.peak" in text
    assert exporting.as_json(study)["trials"][best.id]["params"] == best.flat_params
    assert lgp.Study(SPACE, prior=[study], **more).ask().params["depth"] == 1
    study.change_space(SPACE | {"data": {"size": [1, 2]}}, earlier={"data": {"size": 1}})
    assert study.best.params["data"] == {"size": 1}


def test_dotted_names_stay_flat_and_a_clash_is_refused():
    assert list(lgp.Study({"a.b": [1, 2]}, direction="minimize").ask().params) == ["a.b"]
    with pytest.raises(ValueError, match="cannot also hold"):
        lgp.Study({"a": {"b": [1, 2]}, "a.b.c": [1, 2]}, direction="minimize")


@pytest.mark.parametrize("n_parallel", [1, 2])
def test_each_step_is_told_as_it_comes_and_before_its_trials_end(n_parallel):
    told = []

    def steps(params):
        for step in (1, 2):
            yield {"value": 1 / step, "acc": params["a"]["b"]}

    study = lgp.Study({"a": {"b": [1, 2]}}, direction="minimize")
    study.optimize(
        steps,
        2,
        n_parallel=n_parallel,
        on_step=lambda study, trial, step, metrics: told.append((trial.id, step, metrics)),
        callbacks=lambda study, trial: told.append((trial.id, None, None)),
        progress=False,
    )
    for trial in study.trials:
        own = [(k, {"value": 1 / k, "acc": trial.params["a"]["b"]}) for k in (1, 2)]
        assert [each[1:] for each in told if each[0] == trial.id] == [*own, (None, None)]


@pytest.mark.parametrize(
    "twice",
    [
        lambda v: {"a": {"b": {"c": v}}, "a.b.c": v},
        lambda v: {"a.b.c": v, "a": {"b": {"c": v}}},
        lambda v: {"a": {"b.c": v}, "a.b": {"c": v}},
        lambda v: {"a": {"b.c": v, "b": {"c": v}}},
    ],
)
def test_two_spellings_of_one_name_are_refused_wherever_they_are_given(twice):
    kind = lgp.Float(0, 1)
    study = lgp.Study({"a": {"b": {"c": kind}}}, direction="minimize", strategy="random")
    trial = study.ask()
    for refused in (
        lambda: lgp.Study(twice(kind), direction="minimize"),
        lambda: lgp.Study({"a.b.c": kind}, direction="minimize", prior=[twice(0.5)]),
        lambda: study.change_space(twice(kind)),
        lambda: study.enqueue(twice(0.5)),
        lambda: study.add(twice(0.5), 1.0),
        lambda: study.tell(trial, 1.0, grad=twice(0.5)),
    ):
        with pytest.raises(ValueError, match=r"b\.c' is given twice"):
            refused()
    assert [each.state for each in study.trials] == ["running"]
