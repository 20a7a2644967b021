"""Curves and early stopping, as a study sees them. The rules' quality is tested with the search."""

import functools
import math
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import lazygp_jax as lgp
from tests.local_dask import dask_client

LINE = {"x": lgp.Float(0, 1)}


def new_study(**more):
    def above_half(curve, history):
        return curve.params["x"] > 0.5 and curve.steps[-1] >= 3

    settings = {"direction": "minimize", "max_steps": 6, "stopping": above_half} | more
    study = lgp.Study(LINE, seed=0, strategy="random", **settings)
    for x in (0.2, 0.9, 0.1, 0.7):
        study.enqueue({"x": x})
    return study


def check(study):
    assert [t.state for t in study.trials] == ["complete", "stopped"] * 2
    for trial in study.trials:
        steps = range(1, 7 if trial.state == "complete" else 4)
        assert trial.curve == [(step, trial.params["x"] + 1 / step) for step in steps]
        assert trial.value == (trial.curve[-1][1] if trial.state == "complete" else None)
    assert (study.best.id, study.steps_used) == (2, 18)


def objectives(folder):
    def yields(params):
        try:
            for step in range(1, 7):
                yield params["x"] + 1 / step
        finally:
            (folder / str(params["x"])).write_text(str(step))

    def reports(params):
        for step in range(1, 7):
            if lgp.report(loss := params["x"] + 1 / step):
                break
        (folder / str(params["x"])).write_text(str(step))
        return loss

    return {"yields": yields, "reports": reports}


@pytest.mark.parametrize("style", ["yields", "reports"])
@pytest.mark.parametrize("place", ["inline", "workers", "threads"])
def test_a_hopeless_run_is_stopped_and_tidies_up(tmp_path, style, place):
    study = new_study(directory=tmp_path / "study")
    with ThreadPoolExecutor(2) as pool:
        where = {
            "n_parallel": 1 + (place != "inline"),
            "executor": (place == "threads" and pool) or None,
        }
        study.optimize(objectives(tmp_path)[style], 4, **where)
    check(study)
    check(lgp.Study.load(tmp_path / "study"))
    assert [(tmp_path / x).read_text() for x in ("0.2", "0.9")] == ["6", "3"]


def curve(params):
    yield from (params["x"] + 1 / step for step in range(1, 7))


def test_on_a_process_pool():
    study = new_study()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        study.optimize(curve, 4, executor=pool)
    check(study)


def test_on_dask_here_and_as_from_another_host(tmp_path, monkeypatch):

    from lazygp_jax.runners.functions import channels

    @functools.cache  # which Dask cannot send by itself
    def loaded():
        return objectives(tmp_path)["yields"]

    with (
        dask_client(tmp_path, n_workers=1, threads_per_worker=2) as client,
    ):
        near, far = new_study(), new_study()
        near.optimize(objectives(tmp_path)["reports"], 4, n_parallel=2, executor=client)
        # Another host does not see our socket.
        monkeypatch.setattr(channels, "Address", lambda _, queue: (str(tmp_path / "no"), queue))
        far.optimize(lambda p: loaded()(p), 4, n_parallel=2, executor=client.get_executor())
    check(near)
    check(far)


def test_ask_and_tell_from_two_handles_on_one_directory(tmp_path):
    first = new_study(directory=tmp_path)
    second = lgp.Study.load(tmp_path, stopping=first.settings.options.stopping)
    for trial in first.ask(4):
        for step in range(1, 7):
            if (first, second)[step % 2].report(
                trial.id, step, loss := trial.params["x"] + 1 / step
            ):
                break
        else:
            second.tell(trial.id, loss)
    check(first)
    assert first.report(1, 4, 0.0), "a stopped trial stays stopped"
    for refused in (lambda: first.tell(1, 0.0), lambda: first.report(0, 7, 0.0)):
        with pytest.raises(ValueError, match="already"):
            refused()
    check(second)


def test_a_killed_process_loses_no_step(tmp_path):
    new_study(directory=tmp_path, stopping="none")
    code = (
        "import os, sys, lazygp_jax as lgp\n"
        "def run(params):\n    yield from (3, 2, 1)\n    os.kill(os.getpid(), 9)\n"
        "lgp.Study.load(sys.argv[1]).optimize(run, 1)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True)
    [trial] = lgp.Study.load(tmp_path).trials
    assert (trial.state, trial.curve) == ("lost", [(1, 3), (2, 2), (3, 1)])


def test_steps_may_be_irregular_and_go_back(tmp_path):
    study = new_study(directory=tmp_path, direction="maximize", max_steps=1000)
    trial = study.ask()
    for step, value in [(1, 0.1), (40, 0.2), (41, 0.3), (500, 0.4), (41, 0.25), (77.0, 0.5)]:
        assert not study.report(trial, step, value)
    for each in (study, lgp.Study.load(tmp_path)):
        assert each.trials[0].curve == [(1, 0.1), (40, 0.2), (41, 0.25), (77, 0.5)]
    expected = study.forecast(trial)
    assert expected.lower <= expected.median <= expected.upper and expected.median >= 0.25
    assert study.tell(trial, 0.5) is study.best and study.forecast(trial) is None


@pytest.mark.parametrize("step", [0, -1, 1.5, "2", None, True, math.nan])
def test_a_wrong_step_is_refused(step):
    study = new_study()
    with pytest.raises(ValueError, match="counts from 1"):
        study.report(study.ask(), step, 1.0)


def test_a_hundred_thousand_steps():
    study = new_study(max_steps=100_000, stopping="model")
    study.optimize(lambda params: (1 / step for step in range(1, 100_001)), 1, progress=False)
    assert (len(study.best.curve), study.best.step, study.best.value) == (100_000, 100_000, 1e-5)


@pytest.mark.parametrize(
    ("bad", "state"), [(math.nan, "failed"), (-math.inf, "failed"), (1e9, "stopped")]
)
def test_divergence_ends_a_run_at_once_even_in_its_grace_period(bad, state):
    study, values = new_study(grace_steps=5, stopping="model"), iter([1.0, bad, 0.5])
    study.optimize(lambda params: (value for value in values), 1)
    assert (study.trials[0].state, study.trials[0].curve[0], next(values)) == (state, (1, 1), 0.5)
    assert study.best_so_far is None


@pytest.mark.parametrize(
    ("settings", "steps"),
    [
        ({"grace_steps": 4}, 5),
        ({"stopping": "none"}, 6),
        ({"max_steps": None, "stopping": None}, 6),
    ],
)
def test_a_grace_period_or_no_stopping(settings, steps):
    study = new_study(**settings)
    study.optimize(curve, 2)
    assert len(study.trials[1].curve) == steps


def test_how_a_run_may_end():
    def early(params):
        yield from (3, 2)

    def endless(params):
        yield from range(100, 0, -1)

    def returns(params):
        yield from range(6, 0, -1)
        return 0.5

    def from_a_thread(params):
        thread = threading.Thread(target=lgp.report, args=[7, 4])
        thread.start(), thread.join()

    def empty(params):
        yield from ()

    study = new_study(stopping="none")
    for objective in (early, endless, returns, from_a_thread, empty):
        study.optimize(objective, 1)
    ends = [(trial.step, trial.value) for trial in study.trials]
    assert ends == [(2, 2), (6, 95), (6, 0.5), (4, 7), (None, None)]
    assert "yielded nothing" in study.trials[-1].reason
    assert lgp.report(1.0) is False


def test_a_budget_in_steps_holds_across_calls():
    study = new_study()
    study.optimize(curve, total_steps=16)
    check(study)
    study.optimize(curve, total_steps=18)
    with ThreadPoolExecutor(4) as pool:
        study.optimize(curve, total_steps=60, n_parallel=4, executor=pool)
    assert 60 <= study.steps_used < 66


def test_the_progress_bar_shows_the_step(capsys):
    def slow(params):
        for value in curve(params):
            threading.Event().wait(0.11 * (value == params["x"] + 1 / 2))
            yield value

    new_study().optimize(slow, 2)
    shown = capsys.readouterr().err
    assert "#1 step 2" in shown and "1 stopped" in shown


def test_a_faulty_rule_costs_no_trial():
    study = new_study(stopping=lambda curve, history: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        study.optimize(curve, 4)
    assert [(trial.state, trial.step) for trial in study.trials] == [("complete", 6)]


def test_stopping_needs_max_steps_which_a_stored_study_can_gain(tmp_path):
    with pytest.raises(ValueError, match="need max_steps"):
        lgp.Study(LINE, direction="minimize", stopping="median")
    lgp.Study(LINE, direction="minimize", directory=tmp_path).add({"x": 0.5}, 1.0)
    assert lgp.Study(LINE, direction="minimize", directory=tmp_path, max_steps=9).steps_used == 9
    with pytest.raises(ValueError, match="max_steps is 9"):
        lgp.Study(LINE, direction="minimize", directory=tmp_path, max_steps=10)


def returning(answer, values=(3, 2), style="yields"):
    def yields(params):
        yield from values
        return answer

    def reports(params):
        for value in values:
            lgp.report(value)
        return answer

    return {"yields": yields, "reports": reports}[style]


@pytest.mark.parametrize("style", ["yields", "reports"])
def test_a_finished_run_is_not_lost_to_what_it_returns(style):
    study = new_study(stopping="none")
    with pytest.warns(UserWarning, match="returned a Thread.*last report"):
        study.optimize(returning(threading.Thread(), style=style), 1)
    for answer in (False, None, 1.5, math.nan):
        study.optimize(returning(answer, style=style), 1)
    assert [trial.value for trial in study.trials] == [2, 2, 2, 1.5, None]


@pytest.mark.parametrize("style", ["yields", "reports"])
@pytest.mark.parametrize(
    ("values", "answer"),
    [
        ([3, 2], {"size": 5}),
        ([{"loss": 3, "size": 5}, {"loss": 2}], None),
        ([{"loss": 3, "size": 5}], 2),
        ([{"loss": 3, "size": 50}], {"loss": 2, "size": 5}),
    ],
)
def test_a_metric_counts_whenever_it_came(tmp_path, style, values, answer):
    study = new_study(direction={"loss": "minimize"}, constraints=["size < 9"], directory=tmp_path)
    study.optimize(returning(answer, values, style), 1)
    assert lgp.Study.load(tmp_path).best.metrics == {"loss": 2, "size": 5}


def test_a_trial_that_is_told_nothing_ends_with_its_last_report():
    study = new_study(direction={"loss": "maximize"}, constraints=["size < 9"])
    first, second, silent = study.ask(3)
    for trial in (first, second):
        study.report(trial, 1, {"loss": 3, "size": 5}), study.report(trial, 2, 4)
    assert (study.tell(first).value, study.tell(second, 6).value) == (4, 6) and second.feasible
    with pytest.raises(ValueError, match="must be one number"):
        study.tell(silent)


@pytest.mark.parametrize("numbered", [False, True])
def test_a_step_that_is_both_reported_and_yielded_counts_once(numbered):
    def both(params):
        for step, value in enumerate(curve(params), 1):
            lgp.report(value, step if numbered else None)
            yield value

    (study := new_study()).optimize(both, 4)
    check(study)


def test_any_iterator_is_a_curve():
    (study := new_study()).optimize(lambda params: iter(list(curve(params))), 4)
    check(study)


def test_steps_in_another_unit_are_pointed_out():
    study = new_study()
    with pytest.warns(UserWarning, match="beyond max_steps, 6"):
        assert not study.report(study.ask(), 500, 1.0)


def test_a_value_counts_as_it_was_when_it_was_yielded():
    def objective(params):
        total = np.zeros(())
        for loss in (3, 2):
            total += loss
            yield {"loss": total, "phase": "train"}, {"x": loss}
            total[...] = 0

    study = new_study(direction={"loss": "minimize"})
    with pytest.warns(UserWarning, match="'phase'.* dropped"):
        study.optimize(objective, 1)
    assert (study.best.value, study.best.grad) == (2, {"x": 2})


EPOCHS = np.arange(1, 31)
TURNING = {  # the runs that lead early on end worst
    "steadily": lambda x: 0.2 * x + 1 / EPOCHS + 0.02 * EPOCHS * (1 - x),
    "late": lambda x: 0.1 * x + 1 / EPOCHS + 0.002 * np.maximum(EPOCHS - 12, 0) ** 2 * (1 - x),
    "from the start": lambda x: 0.2 * x + 0.02 * EPOCHS * (1 - x),
}


@pytest.mark.parametrize("shape", TURNING)
def test_forecasts_hold_on_curves_that_rise(shape):
    rng = np.random.default_rng(0)
    held = []
    for seed in range(3):
        settings = {"strategy": "random", "max_steps": len(EPOCHS), "seed": seed}
        study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", **settings)
        ends = []

        def train(params, ends=ends):
            losses = TURNING[shape](params["x"]) + rng.normal(0, 0.01, len(EPOCHS))
            ends.append(losses[-1])
            yield from losses

        study.optimize(train, 25, progress=False)
        for trial in study.trials:
            if trial.state == "stopped":
                forecast = study.forecast(trial)
                held.append(forecast.lower <= ends[trial.id] <= forecast.upper)
    assert len(held) > 20 and np.mean(held) > 0.8


@pytest.mark.parametrize("direction", [{"loss": "minimize"}, {"loss": "minimize", "b": "minimize"}])
@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        ({}, {"loss": 0.5, "latency": 35}, "latency <= 20"),
        ({}, {"loss": 0.5, "size": 9}, "size < 5"),
        ({}, {"loss": 3}, None),
        ({"size": 6}, {"loss": 0.5, "size": 9}, "size < 5"),  # no run is feasible
    ],
)
def test_a_reason_names_what_sinks_the_run(direction, first, second, named):
    limits = ["latency <= 20", "size < 5"]
    study = lgp.Study({"x": lgp.Float(0, 1)}, direction=direction, constraints=limits, max_steps=10)

    def train(params):
        run = {"loss": 1, "latency": 10, "size": 1} | (second if lgp.current().id else first)
        for epoch in range(1, 11):
            loss = run["loss"] + 1 / epoch
            yield run | {"loss": loss, "b": loss}

    study.optimize(train, 2, progress=False)
    last = study.trials[1]
    assert last.state == "stopped" and "unlikely to" in last.reason
    assert [text for text in limits if text in last.reason] == ([named] if named else [])
