"""Looking changes nothing, and only the study that started a job acts on it."""

import contextlib
import json
import os
import shutil
import signal
import subprocess

import pytest

import lazygp_jax as lgp
from lazygp_jax.runners.jobs import ownership, protocol
from lazygp_jax.runners.jobs.protocol import Job, Status
from tests.support.shell import ECHO_X, is_running, wait_until


def contents(folder):
    return {p: (p.stat().st_mtime_ns, p.is_file() and p.read_bytes()) for p in folder.rglob("*")}


def test_looking_shows_the_news_and_changes_nothing(lazygp):
    lazygp.init(f"{ECHO_X}; {lazygp.gated()}", "--max_steps=9")
    for _ in range(3):
        lazygp("run-single")
    pids = [lazygp.pid_of(i) for i in range(3)]
    wait_until(lambda: all(trial["curve"] for trial in lazygp.trials()))
    os.kill(pids[0], signal.SIGUSR1)
    os.kill(int(lazygp.trials()[1]["notes"]["job_id"]), signal.SIGKILL)
    wait_until(lambda: len(list(lazygp.study.glob("jobs/*.report"))) == 2)
    wait_until(lambda: lazygp.states() == ["failed", "lost", "running"])
    before, shown = contents(lazygp.study), lazygp.trials()
    for command in ("exp", "export", "suggest", "space"):
        lazygp(command)
    study = lgp.Study.load(lazygp.study, read_only=True)
    for action in (lambda: study.delete(2), study.clear, lambda: study.jobs.wait(study.trials)):
        with pytest.raises(ValueError, match="read_only"):
            action()
    with pytest.warns(UserWarning, match="read_only"):
        study.jobs.collect()
    assert contents(lazygp.study) == before and is_running(pids[2])
    lgp.Study.load(lazygp.study).jobs.collect()
    assert lazygp.trials() == shown


ACTS = [("run", "--n_iter=0"), ("delete", "0"), ("clean", "--yes")]


def test_no_command_on_a_copy_ends_a_local_job_and_a_moved_study_does(lazygp):
    lazygp.init(lazygp.gated())
    lazygp("run-single")
    program, original = lazygp.pid_of(0), lazygp.study
    for i, left_out in enumerate([(), ("jobs", "locks")]):
        for act in ACTS:
            lazygp.study = lazygp.folder / f"{act[0]}{i}"
            shutil.copytree(original, lazygp.study, ignore=shutil.ignore_patterns(*left_out))
            assert "this copy" in lazygp.trials()[0]["reason"]
            lazygp(*act)
    lazygp.study = original.rename(lazygp.folder / "moved")
    assert lazygp.states() == ["running"] and is_running(program)
    lazygp("delete", 0)
    assert not is_running(program)


class Scheduler:
    cancelled = []

    def submit(self, job):
        return "1"

    def poll(self, jobs):
        return {job.name: Status("queued") for job in jobs}

    def cancel(self, jobs):
        self.cancelled += jobs


@pytest.mark.parametrize("is_released_job", [False, True])
def test_a_copy_cancels_nothing_on_a_scheduler(lazygp, monkeypatch, is_released_job):
    monkeypatch.setattr(protocol, "load", lambda *_: Scheduler())
    monkeypatch.setattr(Scheduler, "cancelled", [])
    lazygp.init(ECHO_X, "--runner=slurm")
    lazygp("run-single")
    original = lazygp.study
    if is_released_job:
        next(original.glob("jobs/*.home")).unlink()
    for flag in ("-r", "-a", "-al"):
        lazygp.study = lazygp.folder / flag[1:]
        subprocess.run(["cp", flag, original, lazygp.study], check=True)
        lazygp("clean", "--yes")
    assert not Scheduler.cancelled
    lazygp.study = lazygp.folder / "link"
    lazygp.study.symlink_to(original.rename(lazygp.folder / "moved"))
    lazygp("clean", "--yes")
    assert len(Scheduler.cancelled) == 1


@pytest.mark.parametrize(("shift", "is_ours"), [(0, True), (1, False)])
def test_on_another_host_with_another_mount_path_the_inode_decides(tmp_path, shift, is_ours):
    job = Job("lazygp-0-a", tmp_path / "lazygp-0-a.sh", tmp_path / "log", "me")
    job.script.write_text("#!/bin/sh\nexec python /not/here/jobs/lazygp-0-a.spec")
    ownership.mark(job)
    _, device, inode = json.loads((home := job.script.with_suffix(ownership.HOME)).read_text())
    home.write_text(json.dumps(["another host", device + 1, inode + shift]))
    assert ownership.is_ours(job, may_write=True) == is_ours


def test_a_job_that_was_killed_as_it_reported_keeps_its_result(lazygp):
    lazygp.init()
    lazygp("run-single")
    [report] = wait_until(lambda: list(lazygp.study.glob("jobs/*.report")))
    report.rename(report.with_suffix(".draft"))
    wait_until(lambda: lazygp.states() == ["complete"])
    lazygp("run", "--n_iter=0")
    assert lgp.Study.load(lazygp.study).best and not list(lazygp.study.glob("jobs/*"))


def test_a_signal_well_after_the_programs_end_does_not_cost_its_result(lazygp):
    lazygp.init(f"{ECHO_X}; (sleep 0.8; echo 1 > started-0; trap '' TERM; sleep 9) &")
    lazygp("run-single")
    job = int(lazygp.trials()[0]["notes"]["job_id"])
    lazygp.pid_of(0)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(job, signal.SIGTERM)
    lazygp("run", "--n_iter=0")
    assert lazygp.states() == ["complete"]
