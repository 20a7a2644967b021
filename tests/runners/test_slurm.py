"""Answers that the test cluster cannot give, for lack of accounts, cgroups and short limits."""

import os
import re
from pathlib import Path

import pytest

from lazygp_jax.runners import Job, Rejected, Unreachable
from lazygp_jax.runners.clusters.sge import GridEngine
from lazygp_jax.runners.clusters.slurm import Slurm

TIME = ("failed", "it reached Slurm's time limit")
MEMORY = ("failed", "it reached Slurm's memory limit")
OOM = "slurmstepd: error: Detected 1 oom_kill event in StepId=7.batch. Some of the step tasks have"
OLD_OOM = "slurmstepd: error: Detected 1 oom-kill event(s) in step 7.batch cgroup."


@pytest.mark.parametrize(
    ("squeue", "sacct", "log", "expected"),
    [
        ("7|TIMEOUT|TimeLimit|ours", None, "", TIME),
        ("7|OUT_OF_MEMORY|None|ours", None, "", MEMORY),
        ("7|PENDING|PartitionConfig|ours", None, "", ("queued", "PartitionConfig")),
        ("7|SUSPENDED|None|ours", None, "", ("running", "")),
        ("7|RUNNING|None|theirs", None, "", None),
        ("", None, "*** JOB 7 CANCELLED DUE TO TIME LIMIT ***", TIME),
        ("", None, OOM, MEMORY),
        ("", None, OLD_OOM, MEMORY),
        ("", None, f"{OOM}\n*** JOB 7 CANCELLED DUE TO JOB REQUEUE ***", None),
        ("", "7|OUT_OF_MEMORY|ours", "", MEMORY),
        ("", "7|FAILED|ours\n7.0|OUT_OF_MEMORY|python", "", MEMORY),
        ("", "7|TIMEOUT|ours\n7.batch|CANCELLED|batch", "", TIME),
        ("", "7|CANCELLED by 1000|ours", "", ("lost", "it was cancelled")),
        ("", "7|TIMEOUT|theirs", "", None),
    ],
)
def test_states(tmp_path, monkeypatch, squeue, sacct, log, expected):
    for name, listing in {"squeue": squeue, "sacct": sacct}.items():
        answer = "exit 1" if listing is None else f"[ $1 = --clusters=far ] && echo '{listing}'"
        (tmp_path / name).write_text(f"#!/bin/sh\n{answer}")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "log").write_text(log)
    job = Job("ours", tmp_path / "job.sh", tmp_path / "log", "me", "7")
    assert Slurm(["-M", "far", "--mem=1G"]).poll([job]).get("ours") == expected


@pytest.fixture
def job(tmp_path, monkeypatch):
    """With stand-ins that log their calls, and answer as $SAYS and $STATUS tell them to."""
    bodies = dict.fromkeys(["sbatch", "qsub"], 'env > env; echo "$SAYS"; exit ${STATUS:-0}')
    bodies |= {"squeue": "echo '7|PENDING|None|ours'", "scancel": ""}
    for name, body in bodies.items():
        (tmp_path / name).write_text(f'#!/bin/sh\necho "$SLURM_CLUSTERS$*" > {name}.call\n{body}')
        (tmp_path / name).chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "job.sh").write_text("#!/bin/sh\n")
    return Job("ours", tmp_path / "job.sh", tmp_path / "log", "me")


@pytest.mark.parametrize(
    ("variables", "options", "answer", "asked", "cancelled"),
    [
        ({"SBATCH_CLUSTERS": "a"}, [], "7", "--clusters=a", "7"),
        ({"SBATCH_CLUSTERS": "a", "SLURM_CLUSTERS": "b"}, [], "7", "--clusters=b", "7"),
        ({"SBATCH_CLUSTERS": "a"}, ["-Mb"], "7", "--clusters=b", "7"),
        ({"SBATCH_CLUSTERS": "a,b"}, [], "7;b", "--clusters=b", "7"),
        ({}, ["--clusters=all"], "7;b", "--clusters=b", "7"),
        ({"SBATCH_CLUSTERS": "all"}, [], "7", "--clusters=all", "--name=ours"),
        ({}, [], "7", "--all", "7"),
    ],
)
def test_a_job_is_sought_where_it_went(
    job, monkeypatch, variables, options, answer, asked, cancelled
):
    with monkeypatch.context() as submitting:
        for name, value in (variables | {"SAYS": answer}).items():
            submitting.setenv(name, value)
        assert Slurm(options).submit(job) == "7"
    monkeypatch.setenv("SLURM_CLUSTERS", "elsewhere")
    Slurm(options).cancel([job])
    assert Path("squeue.call").read_text().split()[0] == asked
    assert Path("scancel.call").read_text().split()[-1] == cancelled


def test_no_variable_makes_a_trial_an_array_or_waits_for_it(job, monkeypatch):
    for name in ("SBATCH_WAIT", "SBATCH_ARRAY_INX", "SBATCH_WAIT_ALL_NODES"):
        monkeypatch.setenv(name, "1")
    Slurm([]).submit(job)
    assert re.findall("(?m)^SBATCH_[AW].*", Path("env").read_text()) == ["SBATCH_WAIT_ALL_NODES=1"]


@pytest.mark.parametrize(
    ("runner", "said", "status", "error"),
    [
        (Slurm, "AssocGrpSubmitJobsLimit", 1, Unreachable),
        (Slurm, "QOSGrpSubmitJobsLimit", 1, Unreachable),
        (Slurm, "AssocMaxSubmitJobLimit", 1, Unreachable),
        (Slurm, "MaxSubmitJobsPerAccount", 1, Unreachable),
        (Slurm, "Unable to create job record, try again", 1, Unreachable),
        (Slurm, "QOSMaxWallDurationPerJobLimit (job submit limit, user's size", 1, Rejected),
        (GridEngine, "job rejected: only 5 jobs are allowed per cluster", 1, Unreachable),
        (GridEngine, "your group has too many jobs", 25, Unreachable),
        (GridEngine, "job rejected: no project assigned to job", 1, Rejected),
    ],
)
def test_a_full_quota_is_waited_for(job, monkeypatch, runner, said, status, error):
    monkeypatch.setenv("SAYS", said)
    monkeypatch.setenv("STATUS", str(status))
    with pytest.raises(error):
        runner([]).submit(job)
