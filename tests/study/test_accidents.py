"""Outages, odd return values and full disks."""

import datetime
import decimal
import fractions
import logging
import math
import resource
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

import lazygp_jax as lgp
from lazygp_jax.study.loop import disk
from tests.support.shell import wait_until

LINE = {"x": lgp.Float(0, 1)}


def new_study(**more):
    return lgp.Study(LINE, direction="minimize", seed=0, strategy="random", **more)


def states(study):
    return [trial.state for trial in study.trials]


def full_disk(params):
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize("objective", [full_disk, lambda params: math.nan])
@pytest.mark.parametrize("n_parallel", [1, 3])
def test_an_outage_does_not_burn_the_budget(objective, n_parallel):
    study = new_study()
    study.optimize(lambda params: params["x"], 2)
    with ThreadPoolExecutor(3) as pool, pytest.raises(lgp.ObjectiveError, match="worked before"):
        study.optimize(objective, 100, n_parallel=n_parallel, executor=pool)
    assert 7 <= states(study).count("failed") <= 9
    study.optimize(lambda params: params["x"], 3)
    assert states(study)[-3:] == ["complete"] * 3


def test_a_region_that_really_fails_never_stops_the_study():
    study = new_study()
    study.enqueue({"x": 0.01})
    study.optimize(lambda params: params["x"] if params["x"] < 0.05 else 1 / 0, 200)
    assert len(study.trials) == 200 and 1 <= [t.origin for t in study.trials].count("check") <= 12


def test_the_first_failure_of_each_kind_is_shown_and_all_are_counted(caplog, capsys):
    study, answers = new_study(), [1, 0, 0, "a", 1, math.nan, math.nan, 0]
    study.optimize(lambda params: 1 / answers.pop(0), 8)
    first, second, third, summary = caplog.messages
    assert "Traceback" in first and "1 / answers.pop(0)" in first and "ZeroDivisionError" in first
    assert "TypeError" in second and "nan" in third and summary.startswith("6 of 8 trials failed")
    assert (
        "ZeroDivisionError" in study.trials[-1].traceback and "6 failed" in capsys.readouterr().err
    )


def test_failures_show_and_can_be_silenced_and_the_bar_disturbs_nothing():
    code = (
        "import logging, multiprocessing, sys, lazygp_jax as lgp\n"
        "study = lgp.Study({'x': lgp.Float(0, 1)}, direction='minimize')\n"
        "study.optimize(lambda p: 1 / 0, 2, progress=False)\n"
        "logging.getLogger('lazygp_jax').setLevel('ERROR')\n"
        "study.optimize(lambda p: p['typo'], 2, progress=False)\n"
        "sys.stderr = open('/dev/full', 'w', 1)\n"
        "study.optimize(lambda p: multiprocessing.set_start_method('spawn') or 1, 1)\n"
        "sys.stderr = sys.__stderr__\n"
        "assert 'jax' not in sys.modules and study.best\n"
    )
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "ZeroDivisionError" in said.stderr and "typo" not in said.stderr


class Eager:
    """As TensorFlow's tensors are: no `item`."""

    shape = ()

    def __float__(self):
        return 0.5


@pytest.mark.parametrize(
    "value",
    [decimal.Decimal("0.5"), fractions.Fraction(1, 2), Eager(), np.float16(0.5), np.array([[0.5]])],
)
def test_any_scalar_is_a_result(value):
    study = new_study()
    study.optimize(lambda params: value, 1)
    study.tell(study.ask(), value)
    assert [(trial.value, type(trial.value)) for trial in study.trials] == [(0.5, float)] * 2


@pytest.mark.parametrize(
    "value",
    [
        np.ma.masked,
        np.timedelta64(3, "ns"),
        np.array("0.5"),
        np.complex64(1j),
        np.zeros(2),
        decimal.Decimal("sNaN"),
        mock.MagicMock(),
        "0.5",
        [0.5],
        10**400,
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_only_looks_like_a_number_is_a_failure(value):
    study = new_study()
    study.optimize(lambda params: value, 1)
    assert states(study) == ["failed"]


@pytest.mark.parametrize("echo", [lambda params: params, dict])
def test_params_in_the_place_of_a_gradient_are_pointed_out(echo):
    study = new_study()
    with pytest.warns(UserWarning, match="returned its params"):
        study.optimize(lambda params: (1.0, echo(params)), 1)
    assert (study.best.value, study.best.grad) == (1, {})


def test_an_exit_fails_one_trial_and_a_callback_can_ask_for_the_best():
    study, seen = new_study(), []
    study.optimize(
        lambda params: 1.0 if seen else sys.exit(1),
        2,
        callbacks=[lambda study, trial: seen.append(study.best_so_far)],
    )
    assert study.trials[0].reason == "SystemExit: 1" and seen == [None, study.trials[1]]


def test_total_trials_is_shared_by_processes_and_by_reruns(tmp_path):
    code = (
        "import sys, time, lazygp_jax as lgp\n"
        "study = lgp.Study.load(sys.argv[1])\n"
        "study.optimize(lambda p: time.sleep(0.05) or 1, total_trials=20, progress=False)\n"
        "assert sum(trial.state == 'complete' for trial in study.trials) == 20"
    )
    study = new_study(directory=tmp_path)
    study.tell(study.ask(), state="lost")
    for worker in [subprocess.Popen([sys.executable, "-c", code, tmp_path]) for _ in range(3)]:
        assert worker.wait() == 0
    study.optimize(lambda params: 1, total_trials=20)
    assert states(study) == ["lost"] + ["complete"] * 20


@pytest.fixture
def fill(monkeypatch):
    """Lets no file grow beyond a size, which fails a write as a full disk does."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    monkeypatch.setattr(disk, "_SECONDS_FOR_ROOM", 0.01)
    yield lambda size=before[0]: resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("n_parallel", [1, 3])
def test_results_wait_for_room_on_a_full_disk(tmp_path, fill, caplog, capsys, n_parallel):
    study, turn = new_study(directory=tmp_path), threading.Lock()

    def objective(params):
        if len(study.trials) >= 3 and turn.acquire(blocking=False):
            fill((tmp_path / "journal.jsonl").stat().st_size + 10)
        yield from (2, params["x"])

    def make_room():
        wait_until(lambda: "no room" in caplog.text)
        fill()

    with ThreadPoolExecutor(4) as pool, caplog.at_level(logging.WARNING):
        pool.submit(make_room)
        study.optimize(objective, 8, n_parallel=n_parallel, executor=pool)
    trials = lgp.Study.load(tmp_path).trials
    assert [(t.value, t.curve) for t in trials] == [
        (t.params["x"], [(1, 2), (2, t.params["x"])]) for t in trials
    ]
    assert len(trials) == 8 and str(tmp_path) in caplog.text and "room again" in caplog.text


def test_ctrl_c_on_a_full_disk_keeps_the_result_for_later(
    tmp_path, fill, monkeypatch, caplog, capsys
):
    study = new_study(directory=tmp_path)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(disk, "time", mock.Mock(wraps=disk.time))
        disk.time.sleep.side_effect = KeyboardInterrupt
        study.optimize(lambda params: fill(10) or 0.25, 2)
    fill()
    assert "0.25" in caplog.text
    assert study.best.value == lgp.Study.load(tmp_path).best.value == 0.25


@pytest.mark.parametrize("n_parallel", [1, 2])
def test_results_outlast_a_directory_that_goes_away(tmp_path, caplog, n_parallel):
    study = new_study(directory=(mounted := tmp_path / "mount") / "study")
    all_started = threading.Barrier(n_parallel, lambda: mounted.rename(tmp_path / "away"))

    def objective(params):
        all_started.wait(60)
        yield from (2, 0.25)

    with ThreadPoolExecutor(2) as pool, pytest.raises(OSError, match="mount"):
        study.optimize(objective, 4, n_parallel=n_parallel, executor=pool)
    assert "0: 0.25" in caplog.text
    (tmp_path / "away").rename(mounted)
    for each in (study, lgp.Study.load(study.directory)):
        assert [(t.value, t.curve) for t in each.trials] == [
            (0.25, [(1, 2), (2, 0.25)])
        ] * n_parallel


def test_ctrl_c_while_a_batch_is_chosen_leaves_no_trial_running(tmp_path):
    def suggest(history, rng):
        if history.pending:
            raise KeyboardInterrupt
        return {"x": 0.5}

    study = lgp.Study(LINE, direction="minimize", directory=tmp_path, strategy=suggest)
    with pytest.raises(KeyboardInterrupt):
        study.optimize(lambda params: 1, 4, n_parallel=2)
    assert states(study) == ["lost"]


def test_a_call_that_met_a_full_disk_can_be_repeated_under_the_same_lock(tmp_path, fill):
    study = new_study(directory=tmp_path)
    with study.locked():
        trial = study.ask()
        fill(10)
        with pytest.raises(OSError, match="make room"):
            study.tell(trial, 1.0)
        fill()
        assert study.tell(trial, 1.0) is study.best


def test_an_error_that_cannot_be_printed_fails_one_trial():
    class Odd(Exception):
        def __str__(self):
            return self.missing

    def objective(params):
        raise Odd

    (study := new_study()).optimize(objective, 1)
    assert study.trials[0].reason == "Odd" and "raise Odd" in study.trials[0].traceback


@pytest.mark.filterwarnings("ignore:coroutine")
def test_an_async_objective_is_told_what_to_do():
    async def objective(params):
        return 1.0

    (study := new_study()).optimize(objective, 1)
    assert "asyncio.run" in study.trials[0].reason


@pytest.mark.parametrize("wrong", [{"callbacks": [3]}, {"callbacks": "print"}, {"executor": 4}])
def test_a_wrong_argument_is_named_before_any_trial(wrong):
    study = new_study()
    with pytest.raises(ValueError, match=f"{next(iter(wrong))} must be"):
        study.optimize(len, 1, **wrong)
    assert not study.trials


@pytest.mark.parametrize("given", [lambda f: f, lambda f: iter([f])])
def test_callbacks_and_time_limits_may_come_in_other_forms(given):
    study, seen = new_study(), []
    callbacks = given(lambda study, trial: seen.append(trial.id))
    study.optimize(len, 2, callbacks=callbacks, timeout=datetime.timedelta(hours=1))
    study.optimize(len, 2, callbacks=None, timeout=datetime.timedelta(0))
    assert seen == [0, 1] == [trial.id for trial in study.trials]


@pytest.mark.parametrize("notes", ["text", {"model": object()}, {"loss": math.nan}])
def test_notes_that_cannot_be_stored_are_refused(tmp_path, notes):
    study = new_study(directory=tmp_path)
    with pytest.raises(ValueError, match="Result 0: .*notes.* Nothing was added"):
        study.add_all([{"params": {"x": 0.5}, "value": 1, "notes": notes}])
