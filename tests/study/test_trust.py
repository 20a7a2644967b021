"""Early stopping on curves that mislead, and what it tells the user."""

import math
import re

import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax.plots import learning
from lazygp_jax.plots.view import View

SPACE = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}


def final(p):
    return 0.1 + 0.85 * math.exp(-((p["x"] - 0.75) ** 2 + (p["y"] - 0.3) ** 2) / 0.15)


def plain(p):
    for epoch in range(1, 21):
        yield final(p) - 0.5 / epoch


def at_chance_first(p):
    for epoch in range(1, 21):
        learned = 1 - math.exp(-max(epoch - 5, 0) / 2)
        yield 0.1 + (final(p) - 0.1) * learned + 0.002 * math.sin(1e4 * p["x"] + 7 * epoch**2)


def crossing(p):  # the better a run ends, the worse it looks for its first half
    for epoch in range(1, 21):
        yield final(p) if epoch > 10 else -final(p)


def tuned(train, total_steps=400, **settings):
    study = lgp.Study(SPACE, **{"direction": "maximize", "max_steps": 20, "seed": 0} | settings)
    study.optimize(train, total_steps=total_steps, progress=False)
    return study


@pytest.mark.parametrize("train", [at_chance_first, crossing])
@pytest.mark.parametrize("seed", range(3))
def test_the_winner_is_found_though_early_values_mislead(train, seed):
    assert tuned(train, seed=seed).best.value > 0.88


def test_a_reason_gives_the_forecast_and_the_value_to_beat_in_the_users_units():
    study = tuned(plain)
    stopped = [trial for trial in study.trials if trial.state == "stopped"]
    assert len(stopped) > 10
    held = 0
    for trial in stopped:
        found = re.search(r"forecast (\S+) \(95%: (\S+) to (\S+)\), to beat (\S+)", trial.reason)
        median, lower, upper, to_beat = map(float, found.groups())
        best = max(t.value for t in study.trials[: trial.id] if t.state == "complete")
        assert to_beat == pytest.approx(best, rel=1e-3)
        assert lower <= median <= upper
        held += lower <= final(trial.params) - 0.025 <= upper
    assert held >= 0.9 * len(stopped)


@pytest.mark.parametrize(("train", "share"), [(plain, 100), (crossing, 0)])
def test_a_study_says_how_well_early_values_predict(train, share):
    caption = learning.curves(View(tuned(train))).caption
    assert f"At 20% of their length, {share}% of the pairs" in caption


def test_an_audit_finishes_even_after_the_study_is_opened_again(tmp_path):
    study = tuned(plain, 100, directory=tmp_path / "study")
    for _ in range(100):  # until a hopeless run is let go on
        trial = study.ask()
        if not any(study.report(trial, step, -9 - 1 / step) for step in range(1, 11)):
            break
    assert trial.state == "running"
    again = lgp.Study.load(tmp_path / "study")
    assert not any(again.report(trial.id, step, -9 - 1 / step) for step in range(11, 20))


def test_runs_are_stopped_while_none_is_feasible():
    def train(p):
        return ({"accuracy": value, "latency": 10 + 100 * p["y"]} for value in plain(p))

    study = tuned(train, 200, direction={"accuracy": "maximize"}, constraints=["latency <= 5"])
    assert any("constraints" in (trial.reason or "") for trial in study.trials)


def test_with_several_objectives_only_runs_off_the_front_are_stopped():
    def train(p):  # the front is y = 0
        for epoch in range(1, 21):
            yield {"a": p["x"] + p["y"] + 1 / epoch, "b": 1 - p["x"] + p["y"] + 1 / epoch}

    study = tuned(train, direction={"a": "minimize", "b": "minimize"}, strategy="random")
    y = {s: [t.params["y"] for t in study.trials if t.state == s] for s in ("stopped", "complete")}
    assert len(y["stopped"]) >= 5
    assert np.median(y["stopped"]) > np.median(y["complete"]) + 0.2
    assert np.ptp([trial.params["x"] for trial in study.front]) > 0.5


def test_a_dip_that_runs_recover_from_is_no_explosion():
    def train(p):
        yield 0.02 + 0.05 * p["x"]
        for step in range(2, 21):
            yield -40 * math.exp(-step / 4) + 100 * p["x"] * (1 - math.exp(-step / 10))

    study = tuned(train, 160, grace_steps=10)
    assert not any("exploded" in (trial.reason or "") for trial in study.trials)
