"""Answers that the test cluster cannot give, for lack of accounts, cgroups and short limits."""

import os

import pytest

from lazygp_jax.runners import Job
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
