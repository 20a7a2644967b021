import collections
import math

import numpy as np
import pytest
from scipy import stats

import lazygp_jax as lgp

LINE = {"x": lgp.Float(0, 1)}


def truth(params):
    return (params["x"] - 0.3) ** 2


def noisy(params):
    return truth(params) + np.random.default_rng(lgp.current().seed).normal(0, 0.05)


def curve(params):
    final = noisy(params)
    for epoch in range(1, 11):
        yield final + 0.3 / epoch - 0.03


def tuned(objective=noisy, n=15, space=LINE, **more):
    study = lgp.Study(space, **{"direction": "minimize", "seed": 0} | more)
    study.optimize(objective, n, progress=False)
    return study


def test_repeats_go_on_in_a_small_space_and_favour_the_leaders():
    study = tuned(n=40, space={"x": [0.25, 0.36, 0.7, 1.0]}, repeats=True)
    counts = collections.Counter(trial.params["x"] for trial in study.trials)
    assert counts.total() == len({trial.seed for trial in study.trials}) == 40
    assert counts[0.25] + counts[0.36] >= 30 and len(study.ask(6)) == 6


def test_repeats_are_made_with_noise_and_hardly_without():
    def share(objective):
        study = tuned(objective, 50, repeats=True)
        return np.mean([trial.origin == "repeat" for trial in study.trials])

    def rugged(params):
        return noisy(params) + 0.1 * math.sin(1e4 * params["x"])

    assert share(truth) < 0.1 < share(rugged)


@pytest.mark.parametrize(
    "more", [{"strategy": "random"}, {"direction": {"a": "minimize", "b": "minimize"}}]
)
def test_repeats_without_a_model_of_one_objective_are_refused(more):
    with pytest.raises(ValueError, match="repeats needs"):
        tuned(repeats=True, **more)


def test_repeats_do_not_keep_trying_where_runs_fail():
    def job(p):
        noise = np.random.default_rng(lgp.current().seed).normal()
        return np.nan if p["x"] > 0.7 else (p["x"] - 0.3) ** 2 + 0.1 * noise

    study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", seed=0, repeats=True)
    study.optimize(job, 45, progress=False)
    assert sum(trial.state == "failed" for trial in study.trials[15:]) <= 3


def test_params_that_the_user_repeats_are_never_stopped():
    study = tuned(curve, 20, max_steps=10)
    poor = max(study.trials, key=lambda trial: truth(trial.params))
    for params in (poor.params, {"x": 0.99}, {"x": 0.99}):
        study.enqueue(params)
    study.optimize(curve, 3, progress=False)
    assert any(t.state == "stopped" for t in study.trials)
    assert [t.state for t in study.trials[-3:]] == ["complete"] * 3


@pytest.mark.parametrize("sign", [1, -1])
def test_confirm_gives_students_intervals_of_fresh_whole_runs(sign, tmp_path):
    def objective(params):
        yield from (sign * value for value in curve(params))

    direction = "minimize" if sign > 0 else "maximize"
    study = tuned(objective, max_steps=10, direction=direction, directory=tmp_path, resumable=True)
    found = study.confirm(objective, top=2, seeds=5, progress=False)
    runs = study.trials[15:]
    assert [(t.origin, t.state) for t in runs] == [("confirm", "complete")] * 10
    for row in found.rows:
        assert row.values == [t.value for t in runs if t.params == row.params]
        assert row[-2:] == pytest.approx(
            tuple(stats.ttest_1samp(row.values, 0).confidence_interval())
        )
    first, second = found.rows
    assert sign * first.mean <= sign * second.mean and sign * first.mean <= sign * found.median
    test = stats.ttest_ind(first.values, second.values, equal_var=False)
    assert found.is_ahead == (test.pvalue < 0.05) and "figure to publish" in str(found)
    assert "from 5 fresh seeds" in lgp.Study.load(tmp_path).summary()


def test_an_interrupted_confirm_runs_only_what_is_missing():
    study, calls = tuned(), []

    def interrupted(params):
        calls.append(params)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return noisy(params)

    with pytest.raises(KeyboardInterrupt):
        study.confirm(interrupted, seeds=4, progress=False)
    for _ in range(2):
        found = study.confirm(interrupted, seeds=4, progress=False)
    assert len(calls) == 13 and [len(row.values) for row in found.rows] == [4] * 3
    assert study.ask().origin != "retry"


def test_confirm_in_workers_tells_a_clear_winner_and_names_failures():
    def objective(params):
        is_unlucky = params["x"] == 1 and lgp.current().id in (4, 5)
        return math.nan if is_unlucky else noisy(params)

    found = tuned(objective, 2, {"x": [0.3, 1]}).confirm(
        objective, seeds=5, n_parallel=2, progress=False
    )
    assert found.params == {"x": 0.3} and found.is_ahead and found.rows[1].failed == 1
    assert "1 of row 2" in str(found)


def test_confirm_says_when_the_seed_changes_nothing_or_a_call_is_faulty():
    study = tuned(truth)
    assert "use the trial's seed" in str(study.confirm(truth, top=2, seeds=2, progress=False))
    for faulty, said in ({"seeds": 1}, "2 or more"), ({"n_trials": 3}, "not 'n_trials'"):
        with pytest.raises(ValueError, match=said):
            study.confirm(truth, **faulty)
    with pytest.raises(ValueError, match="complete trial"):
        tuned(n=0).confirm(truth)


@pytest.mark.parametrize("n", [40, 400])
def test_the_luckiest_of_equal_params_is_not_believed(n):
    held = []
    for seed in range(10):
        rng, study = np.random.default_rng(seed), tuned(n=0)
        study.add_all({"params": {"x": x}, "value": rng.normal()} for x in rng.random(n))
        advice = study.recommend()
        held.append(advice.lower < 0 < advice.upper)
    assert sum(held) >= 8


def test_without_noise_the_recommendation_is_the_best_whatever_has_diverged():
    study = tuned(truth)
    study.add({"x": 0.97}, 1e200)
    advice = study.recommend()
    assert truth(advice.params) < 1e-3 and advice.lower <= truth(advice.params) <= advice.upper
