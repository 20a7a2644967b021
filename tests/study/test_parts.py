"""A kernel, an acquisition, a strategy or a stopping rule of the user's own."""

import contextlib

import pytest

import lazygp_jax as lgp
from lazygp_jax.exchange import exporting

LINE = {"x": lgp.Float(0, 1)}


class Halving:
    def suggest(self, history, rng):
        return {"x": 0.5 ** (len(history) + len(history.pending))}


PARTS = {
    "kernel": lambda a, b: (1 + ((a - b) ** 2).sum() / 4) ** -2,
    "acquisition": lambda mean, variance, best: best - mean + variance**0.5,
    "strategy": Halving(),
    "stopping": lambda curve, history: True,
}


def opened(folder, **parts):
    return lgp.Study(LINE, direction="minimize", seed=0, directory=folder, max_steps=3, **parts)


@pytest.mark.parametrize("name", PARTS)
def test_a_stored_study_knows_that_a_part_was_given_and_asks_for_it(tmp_path, name):
    trial = opened(tmp_path, **{name: PARTS[name]}).ask()
    assert f"{name}: custom" in (tmp_path / "settings.yaml").read_text()
    for without in (lgp.Study.load(tmp_path), opened(tmp_path)):
        with pytest.raises(ValueError, match=f"{name}=your_{name}"):
            without.ask()
    with pytest.warns(match="stops no trial") if name == "stopping" else contextlib.nullcontext():
        assert not without.report(trial, 1, 2.0)
    assert without.tell(trial, 1.0) is without.best
    assert exporting.as_json(without)["options"][name] == "custom"
    assert lgp.Study.load(tmp_path, **{name: PARTS[name]}).ask().id == 1
    assert opened(tmp_path, **{name: PARTS[name]}).ask().id == 2
    with pytest.raises(ValueError, match="not made with"):
        lgp.Study.load(opened(tmp_path / "plain").directory, **{name: PARTS[name]})


def test_a_strategy_chooses_every_trial_also_after_a_change_of_space(tmp_path):
    study = opened(tmp_path, strategy=Halving())
    study.optimize(lambda params: params["x"], 2)
    study.change_space({"x": lgp.Float(0, 2)})
    assert [t.params["x"] for t in [*study.trials, *study.ask(2)]] == [1, 0.5, 0.25, 0.125]


def test_a_kernel_and_an_acquisition_drive_a_stored_search(tmp_path):
    def to_the_worst(mean, variance, best):
        return mean

    study = opened(tmp_path, kernel=PARTS["kernel"], acquisition=to_the_worst, escape=False)
    study.optimize(lambda params: -((params["x"] - 0.3) ** 2), 9)
    assert study.trials[-1].origin == "model"
    assert study.trials[-1].params["x"] == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("name", PARTS)
def test_a_part_with_the_wrong_arguments_is_refused_before_any_trial(tmp_path, name):
    with pytest.raises(ValueError, match=rf"{name} must be a function of .*\(only\)"):
        opened(tmp_path, **{name: lambda only: 0})
    assert not list(tmp_path.iterdir())
