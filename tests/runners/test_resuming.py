"""Runs that are killed or paused go on under their ids, wherever they run."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import lazygp_jax as lgp
from tests.local_dask import dask_client
from tests.support import resuming
from tests.support.resuming import PAUSING, PROGRAM, WAIT, PauseOnce, check, new, train
from tests.support.shell import kill_group, wait_until


def test_on_workers(tmp_path):
    (study := new(tmp_path, stopping=PauseOnce())).optimize(train, total_trials=1, n_parallel=2)
    check(study, [0, 2, 14])


def test_on_a_process_pool_that_the_kill_breaks(tmp_path):
    def optimize():
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            study.optimize(train, total_trials=1, executor=pool)

    study = new(tmp_path, stopping=PauseOnce())
    with pytest.raises(concurrent.futures.BrokenExecutor):
        optimize()
    optimize()
    check(study, [0, 2, 14])


@pytest.mark.slow
@pytest.mark.parametrize("is_stored", [True, False])
def test_on_dask_which_runs_a_dead_workers_task_again(tmp_path, is_stored):

    study = new(tmp_path / "study" if is_stored else None, stopping=PauseOnce())
    with (
        dask_client(tmp_path, n_workers=1, threads_per_worker=1) as client,
    ):
        study.optimize(train, total_trials=1, executor=client)
    check(study, [0, 2, 14])


@pytest.mark.parametrize(
    "hook",
    [
        "kill -9 $$",
        "kill -9 0",  # the whole job
        "sh -c 'kill $$'; exit",  # the training below a wrapper
        # A warning to the job, after which the program exits with 0, or dies of it.
        f"trap 'exit 0' USR1; kill -USR1 $PPID; {WAIT}",
        f"kill -USR2 $PPID; {WAIT}",
    ],
)
def test_a_local_job_that_is_killed(lazygp, hook):
    program = lgp.Program([lazygp.script(PROGRAM.format(hook=hook))])
    (study := new(lazygp.study)).optimize(program, total_trials=1)
    check(study, [0, 14])


def test_a_local_job_that_fails_is_not_resumed(lazygp):
    lazygp.init("echo RESULT=1; exit 3", "--resumable", "--max_steps=9")
    lazygp.fails("run", "--n_iter=1")
    assert lazygp.states() == ["failed"]


def test_a_local_job_that_is_paused(lazygp):
    study = new(lazygp.study, stopping=PauseOnce())
    study.optimize(lgp.Program([lazygp.script(PAUSING)]), total_trials=1, n_parallel=2)
    check(study, [0, 2], repeated=())


def test_nobody_resumes_a_job_that_is_still_saving(lazygp):
    study = new(lazygp.study, stopping=PauseOnce())
    study.jobs.program = lgp.Program([lazygp.script(lazygp.gated())], workdir=str(lazygp.folder))
    assert study.report(study.jobs.submit(), 2, 1.0)
    study.enqueue({"x": 0})
    study.jobs.submit()
    with pytest.raises(lgp.SpaceExhausted):
        study.ask()


TUNER = """
import concurrent.futures, fcntl, os, sys, time
import lazygp_jax as lgp

def train(p):
    folder = lgp.current().directory
    with open(folder / "lock", "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            open("twice", "w").close()
        with open("workers", "a") as file:
            print(os.getpid(), file=file)
        done = max((int(path.suffix[1:]) for path in folder.glob("saved.*")), default=0)
        for step in range(done + 1, 10):
            time.sleep(0.03)
            should_end = lgp.report(p["x"] + 1 / step, step)
            time.sleep(0.01 + 0.1 * should_end)
            (folder / f"saved.{step}").touch()
            if should_end:
                break

pool = concurrent.futures.ProcessPoolExecutor(2) if sys.argv[2:] else None
lgp.Study.load("study").optimize(train, total_trials=int(sys.argv[1]), n_parallel=2, executor=pool)
"""


@pytest.fixture
def tuner(tmp_path):
    def start(*words):
        line = [sys.executable, "-c", TUNER, *map(str, words)]
        started.append(subprocess.Popen(line, cwd=tmp_path, start_new_session=True))
        return started[-1]

    started = []
    yield start
    for process in started:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # a pool outlives its tuner
        process.wait()


def halving(folder):
    settings = {"max_steps": 9, "stopping": "halving", "strategy": "random", "resumable": True}
    space = {"x": lgp.Float(0, 1)}
    return lgp.Study(space, direction="minimize", seed=0, directory=folder / "study", **settings)


def check_curves(study, folder):
    assert not (folder / "twice").exists()
    for trial in study.trials:
        assert trial.state in ("complete", "paused", "lost"), trial
        last = 9 if trial.state == "complete" else trial.step or 0
        assert trial.curve == [(s, trial.params["x"] + 1 / s) for s in range(1, last + 1)]


def test_a_run_that_outlives_its_tuner_leaves_no_gap_in_its_curve(tmp_path, tuner):
    study, first = halving(tmp_path), tuner(1, "pool")
    wait_until(lambda: study.trials and study.trials[0].step)
    first.kill()
    assert tuner(1).wait(90) == 0
    check_curves(study, tmp_path)
    assert [trial.state for trial in study.trials] == ["complete"]


def kill_a_worker(folder, rng):
    """One of the last two, by a handle that cannot come to mean another process."""
    pid = rng.choice(resuming.numbers(folder / "workers")[-2:])
    gone = ProcessLookupError, FileNotFoundError
    with contextlib.suppress(*gone), open(os.pidfd_open(pid)) as handle:
        if Path(f"/proc/{pid}/cwd").readlink() == folder:
            signal.pidfd_send_signal(handle.fileno(), signal.SIGKILL)


@pytest.mark.skipif(sys.platform != "linux", reason="it finds workers through /proc")
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_no_trial_runs_twice_at_once_whatever_is_killed(tmp_path, tuner, seed):
    study, rng, n_trials = halving(tmp_path), random.Random(seed), 150 if seed else 40
    tuners = [tuner(n_trials), tuner(n_trials)]
    wait_until(lambda: study.best_so_far and resuming.numbers(tmp_path / "workers"))
    for turn in range(24 if seed else 8):
        time.sleep(rng.uniform(0, 0.6))
        if turn % 2:
            kill_group(tuners[place := rng.randrange(2)])
            tuners[place] = tuner(n_trials)
        else:
            kill_a_worker(tmp_path, rng)
    assert [process.wait(120) for process in tuners] == [0, 0]
    check_curves(study, tmp_path)
    assert sum(trial.state != "lost" for trial in study.trials) == n_trials
    assert '"resume"' in (tmp_path / "study/journal.jsonl").read_text()
