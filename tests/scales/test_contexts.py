"""Each size is a context: a run is stopped only against those of its own size."""

import pytest

import lazygp_jax as lgp

STEPS = 12


def run(study, width, level):
    study.enqueue({"x": level / 20, "width": width})
    trial = study.ask()
    for step in range(1, STEPS + 1):
        if study.report(trial, step, level + 1 / step):
            return trial
    return study.tell(trial)


@pytest.mark.parametrize("stopping", ["model", "halving", "median"])
@pytest.mark.parametrize(("first", "second"), [(8, 2), (2, 8)])
def test_a_run_meets_only_the_rivals_of_its_size(stopping, first, second):
    space = {"x": lgp.Float(0, 1), "width": lgp.Scale([2, 8], target=32)}
    study = lgp.Study(space, direction="minimize", max_steps=STEPS, stopping=stopping, seed=0)
    for level in (1.6, 1.5, 1.4, 1.3, 1.2, 1.1):
        assert run(study, first, level).state == "complete"
    for level in (9.6, 9.5, 9.4, 9.3, 9.2, 9.1):
        assert run(study, second, level).state == "complete"
    assert run(study, second, 12.5).state == "stopped"
    assert run(study, first, 5.5).state == "stopped"


def test_a_new_size_stops_runs_after_one_of_its_own():
    space = {"x": lgp.Float(0, 1), "width": lgp.Scale([2, 8], target=32)}
    study = lgp.Study(space, direction="minimize", max_steps=STEPS, seed=0)
    for level in (5.4, 5.3, 5.2, 5.1):
        run(study, 2, level)
    run(study, 8, 1.1)
    poor = run(study, 8, 1.9)
    assert poor.state == "stopped" and poor.step <= 2 and "to beat 1.18" in poor.reason
    assert study.forecast(poor).median == pytest.approx(1.9 + 1 / STEPS, abs=0.1)
