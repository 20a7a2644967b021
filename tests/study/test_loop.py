import math
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import lazygp_jax as lgp
from tests.local_dask import dask_client

PLANE = {"x": lgp.Float(0, 1), "y": lgp.Float(0, 1)}


def new_study(**settings):
    return lgp.Study(PLANE, direction="minimize", seed=0, **settings)


def states(study):
    return [trial.state for trial in study.trials]


@pytest.mark.parametrize(
    ("failure", "reason"),
    [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: math.nan, "nan"), (lambda: -math.inf, "-inf")],
)
def test_a_failing_half_is_recorded_and_then_avoided(failure, reason):
    study = new_study()
    study.optimize(lambda p: failure() if p["x"] > 0.5 else math.dist(p.values(), (0.4, 0.7)), 60)
    failed = [trial for trial in study.trials if trial.state == "failed"]
    assert failed and all(reason in trial.reason and trial.value is None for trial in failed)
    assert states(study)[30:].count("failed") < 6 and 0 <= study.best.value < 0.01


@pytest.mark.parametrize(
    ("objective", "shown"),
    [(lambda p: p["typo"], "KeyError: 'typo'"), (lambda p: None, "one number")],
)
def test_a_broken_objective_stops_the_study_and_shows_why(objective, shown):
    study = new_study()
    with pytest.raises(lgp.ObjectiveError, match=shown):
        study.optimize(objective, 100)
    assert states(study) == ["failed"] * 5


def test_ctrl_c_keeps_what_is_done_and_the_trial_is_tried_again():
    study = new_study(strategy="random")

    def objective(params):
        if len(study.trials) == 3:
            signal.raise_signal(signal.SIGINT)
        return params["x"]

    with pytest.raises(KeyboardInterrupt):
        study.optimize(objective, 10)
    study.optimize(objective, 1)
    assert states(study) == ["complete", "complete", "lost", "complete"]
    assert study.trials[3].params == study.trials[2].params


def test_a_callback_or_the_time_limit_stops_the_study():
    study = new_study(strategy="random")
    study.optimize(lambda p: 0.0, 50, callbacks=[lambda study, trial: trial.id == 3])
    assert len(study.trials) == 4
    study.optimize(lambda p: time.sleep(0.3) or 0.0, timeout=0.5)
    assert states(study)[4:] in (["complete"], ["complete"] * 2)


def test_an_error_in_a_callback_costs_no_running_trial():
    study, broke = new_study(strategy="random"), threading.Event()

    def objective(params):
        return 0.0 if params == study.trials[0].params else float(broke.wait(60))

    with ThreadPoolExecutor(3) as pool, pytest.raises(ZeroDivisionError):
        callbacks = [lambda *_: broke.set() or 1 / 0]
        study.optimize(objective, 9, n_parallel=3, executor=pool, callbacks=callbacks)
    assert states(study) == ["complete"] * 3


def test_a_trial_that_is_ended_elsewhere_does_not_stop_the_others(tmp_path):
    study = new_study(strategy="random", directory=tmp_path)

    def objective(params):
        elsewhere = lgp.Study.load(tmp_path)
        if len(elsewhere.trials) == 2:
            elsewhere.tell(1, state="failed", reason="stopped by hand")
        return params["x"]

    study.optimize(objective, 4)
    assert states(study) == ["complete", "failed", "complete", "complete"]


def test_a_slow_trial_holds_up_no_other():
    study, others_done, running = new_study(), threading.Event(), []

    def objective(params):
        running.append(states(study).count("running"))
        return float(others_done.wait(120)) if params == study.trials[0].params else params["x"]

    with ThreadPoolExecutor(8) as pool:
        callbacks = [lambda _, trial: others_done.set() if trial.id == 11 else None]
        study.optimize(objective, 12, n_parallel=3, executor=pool, callbacks=callbacks)
    assert study.trials[0].value == 1 and max(running) == 3


def test_a_crashed_local_worker_loses_only_its_own_trial(tmp_path):
    study = new_study(strategy="random")
    study.enqueue({"x": 0.0, "y": 0.0})

    def objective(params):
        if params["x"] == 0 and not (tmp_path / "crashed").exists():
            (tmp_path / "crashed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        while not (tmp_path / "crashed").exists():
            time.sleep(0.01)
        time.sleep(0.3)
        return float("jax" in sys.modules)  # a fork would have inherited it

    study.optimize(objective, 6, n_parallel=2)
    assert states(study) == ["lost"] + ["complete"] * 5
    assert {trial.value for trial in study.trials[1:]} == {0}


def test_a_script_without_a_main_guard_runs_in_parallel_after_jax_has_started(tmp_path):
    (tmp_path / "script.py").write_text(
        "import jax, lazygp_jax as lgp\n"
        "shift = float(jax.numpy.ones(()))\n"
        "study = lgp.Study({'x': lgp.Float(0, 1)}, direction='minimize', strategy='random')\n"
        "study.optimize(lambda p: p['x'] + shift, 4, n_parallel=2)\n"
        "print(sum(t.value >= 1 for t in study.trials))\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert done.stdout == "4\n" and "fork" not in done.stderr


def test_an_objective_that_cannot_be_sent_is_refused_before_any_trial():
    study, lock = new_study(), threading.Lock()
    with pytest.raises(ValueError, match="ThreadPoolExecutor"):
        study.optimize(lambda p: lock.locked(), 4, n_parallel=2)
    assert not study.trials


def test_dask_with_a_worker_killed_mid_trial(tmp_path):
    def objective(params):
        if lgp.current().id == 0:
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        for _ in range(600):  # or a quick worker could use up the budget before a slow one starts
            time.sleep(0.1 * (not (tmp_path / "killed").exists()))
        return math.dist(params.values(), (0.4, 0.7))

    study = new_study()
    study.enqueue({"x": 0.0, "y": 0.0})
    with dask_client(tmp_path, n_workers=2, allowed_failures=0) as client:
        study.optimize(objective, 25, n_parallel=2, executor=client.get_executor())
    assert study.trials[0].state == "lost" and "KilledWorker" in study.trials[0].reason
    assert any(t.state == "complete" and t.params["x"] == 0 for t in study.trials)
    assert len(study.trials) == 25 and study.best.value < 0.1
